"""Products of any size with real spectra: the shipped Indian Pines mirrored outward, as a sensor might see it."""

import common  # noqa: F401, since it lets the tests' builders be imported.
import numpy as np
from scipy.interpolate import make_interp_spline

from tests.formats import builders
from tests.misaligned import observe, wavy_field
from tests.pairs import shipped_truth

TRUTH, WAVELENGTHS = shipped_truth()
SNR = 200


def noisy(image, rng):
    return image + np.float32(image.mean() / SNR) * rng.standard_normal(image.shape, np.float32)


def observed(side, ratio, bands):
    """A cube with noise, a varying shift and past 1000 nm a second detector, and its wavelengths."""
    rng, shape = np.random.default_rng(0), (side // ratio,) * 2
    places, shifts = np.linspace(0, len(TRUTH) - 1, bands), wavy_field(shape, 1.5, rng, 2)
    truth, wavelengths = (make_interp_spline(range(len(x)), x, 1)(places) for x in (TRUTH, WAVELENGTHS))
    cube = [
        noisy(observe(band, ratio, shape, shifts + 0.3 * (nm > 1000), 0.2 if nm > 1000 else 0.3).astype("f4"), rng)
        for band, nm in zip(truth, wavelengths, strict=True)
    ]
    return np.stack(cube), wavelengths


def sharp_band(side, low=400, high=700):
    band = TRUTH[(low <= WAVELENGTHS) & (high > WAVELENGTHS)].mean(0)
    return noisy(np.pad(band, (0, side - len(band)), "symmetric"), np.random.default_rng(low))


def prisma(path, side, bands):
    cube, wavelengths = observed(side, 6, bands)
    return builders.prisma(path, cube, sharp_band(side), wavelengths, swir_from=880.0)


def landsat(folder, side):
    cube = observed(side, 2, 14)[0][[0, 1, 2, 3, 5, 8, 12]]
    return builders.landsat(folder, cube, sharp_band(side))


def sentinel2(folder, side, bands):
    """A cube of 30 m, and a stack of four bands of 10 m."""
    ranges = ((460, 525), (540, 580), (650, 680), (780, 885))
    sharp = np.stack([sharp_band(side, *span).astype(np.uint16) for span in ranges])
    return (
        builders.geotiff(folder / "cube.tif", *observed(side, 3, bands), tiled=True, interleave="band"),
        builders.geotiff(folder / "sharp.tif", sharp, pixel=10.0, tiled=True, interleave="band"),
    )
