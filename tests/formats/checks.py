"""What the tests of several formats share."""

import numpy as np
import pytest
from rasterio.crs import CRS

from napari_rpnn import formats
from napari_rpnn.errors import InputError
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Grid, Raster
from tests.formats.builders import pattern

CUBE = pattern((5, 14, 22))
PAN = pattern((84, 132), seed=1)
WAVELENGTHS = [450.5, 550.0, 650.25, 1200.0, 2200.0]
TRANSFORM = (30, 0, 366_015, 0, -30, 5_807_085)
RECIPE = '{"name": "Málaga {1}; 東京 🛰 &amp; <a> 100%41", "lines": "a\\n = b"}\n'


def sample(values=None, **changes):
    """A raster with every field set, and a hole."""
    if values is None:
        values = np.arange(3 * 5 * 7, dtype=np.float32).reshape(3, 5, 7) / 8 - 2
        values[:, 0, 1] = np.nan
    fields = {
        "wavelengths": 400.125 + 10 * np.arange(len(values)),
        "fwhm": 5.5 + np.arange(len(values)),
        "bad": np.arange(len(values)) == 1,
        "grid": Grid(TRANSFORM, CRS.from_epsg(32633).to_wkt()),
        "recipe": RECIPE,
    }
    return Raster(LazyCube.wrap(values), "sample", **fields | changes)


def save(path, raster, inputs=(), **options):
    for _ in formats.write(formats.Output(path, **options), raster, inputs):
        pass
    return path


def assert_values(raster, expected, tolerance=0.0):
    """The whole cube, and windows of it with and without steps."""
    expected = expected[None] if expected.ndim == 2 else expected
    assert raster.data.shape == expected.shape
    for key in (np.s_[-1, 1::3, 2::5], np.s_[:], np.s_[0, 2:5, 1:4], np.s_[:, -1, -1]):
        np.testing.assert_allclose(raster.data[key], expected[key], rtol=0, atol=tolerance)


def assert_grid(raster, transform=TRANSFORM, epsg=32633):
    assert raster.grid.transform == pytest.approx(transform, rel=1e-12, abs=1e-9)
    assert (CRS.from_wkt(raster.grid.crs).to_epsg() if raster.grid.crs else None) == epsg


def assert_refused(path, cause, named=None):
    with pytest.raises(InputError, match=cause) as caught:
        formats.read(path)
    message = str(caught.value)
    assert (named or path.name) in message
    assert message.endswith(".")
    assert "\n" not in message
    assert ". " not in message


def cut(path, size):
    """Keep the first bytes of a file, or with a negative size drop the last."""
    path.write_bytes(path.read_bytes()[:size])
    return path
