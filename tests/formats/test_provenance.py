"""Exports say how they were made, in every format."""

from pathlib import Path

import pytest
import rasterio
import scipy.io

from napari_rpnn import formats
from napari_rpnn.errors import InputError
from napari_rpnn.formats.writers import mat
from tests.formats.checks import RECIPE, TRANSFORM, assert_grid, assert_values, sample, save

PROVENANCE = {
    "inputs": ["C:\\São Tomé\\{a}.tif", "/data/\udcff.img"],
    "notices": [RECIPE, "}\n; ENVI\r\n\0\t%7D </Item> ]]>"],
    "sensor_model": [{"band": 1, "shift": [0.1, -1e-17], "mtf_nyquist": None}],
}
LARGE = PROVENANCE | {"doubts": ['{"東京 🛰"},\n' * 15_000]}
NAMES = ["geotiff.tif", "stack.tif", "envi.img", "version5.mat", "version73.mat"]


def export(folder, name, monkeypatch, provenance):
    if name == "version73.mat":
        monkeypatch.setattr(mat, "SMALL_BYTES", 1)
    return save(folder / name, sample(provenance=provenance), format="stack" if name == "stack.tif" else None)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("provenance", [None, {}, LARGE], ids=["none", "empty", "large"])
def test_provenance_comes_back_and_other_software_opens_the_file(tmp_path, monkeypatch, name, provenance):
    path = export(tmp_path, name, monkeypatch, provenance)
    assert formats.read(path).cube.provenance == provenance
    assert set(tmp_path.iterdir()) == set(formats.Output(path).files)
    if name == "version5.mat":
        assert scipy.io.loadmat(path)["I_MS"].shape == (5, 7, 3)
    elif name != "version73.mat":
        with rasterio.open(path) as source:
            assert (source.transform[:6], source.read(1)[0, 0]) == (TRANSFORM, -2)


@pytest.mark.parametrize("name", NAMES)
def test_a_record_too_large_to_read_back_is_not_written(tmp_path, monkeypatch, name):
    with pytest.raises(InputError, match="provenance of sample"):
        export(tmp_path, name, monkeypatch, {"notices": ["{" * 9_000_000]})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", NAMES)
def test_the_largest_record_is_read_back(tmp_path, monkeypatch, name):
    provenance = {"notices": ["{" * 2_990_000]}
    path = export(tmp_path, name, monkeypatch, provenance)
    assert formats.read(path).cube.provenance == provenance
    if path.suffix != ".mat":
        with rasterio.open(path) as source:
            assert source.shape == (5, 7)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("folder", "provenance"), [("", None), ("version2", PROVENANCE)], ids=["1", "2"])
def test_files_of_each_format_version_still_open(name, folder, provenance):
    found = formats.read(Path(__file__).with_name("stored") / folder / name).cube
    assert_values(found, sample().data[:], 2e-4)
    assert_grid(found)
    assert (found.provenance, found.recipe) == (provenance, RECIPE)
    assert found.wavelengths.tolist() == sample().wavelengths.tolist()
