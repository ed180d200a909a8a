import struct
import zipfile

import h5py
import numpy as np
import pytest

from napari_rpnn import formats
from tests.formats import builders
from tests.formats.checks import CUBE, PAN, WAVELENGTHS, assert_grid, assert_refused, assert_values, cut

STEP = 2e-3
VNIR = "HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields/VNIR_Cube"


def build(folder, **options):
    return builders.prisma(folder / "scene.he5", CUBE, PAN, WAVELENGTHS, **options)


@pytest.mark.parametrize("level", ["L1", "L2B", "L2C", "L2D"])
@pytest.mark.parametrize("zipped", [None, "stored", "deflated"])
@pytest.mark.parametrize("chunks", [None, (4, 30, 10)])
def test_every_level_and_packing_gives_the_scene(tmp_path, level, zipped, chunks):
    path = build(tmp_path, level=level, zipped=zipped, chunks=chunks)
    product = formats.read(path)
    assert_values(product.cube, CUBE, STEP)
    assert_values(product.pan, PAN, STEP)
    assert product.cube.wavelengths.tolist() == WAVELENGTHS
    assert product.cube.fwhm.tolist() == [10] * 5
    assert (product.cube.sensor, product.cube.files) == ("prisma", (path,))
    assert (product.cube.grid is not None) == (level == "L2D")
    assert formats.claims(path)
    assert list(tmp_path.iterdir()) == [path]


def test_the_corner_attributes_are_the_centre_of_the_first_pixel(tmp_path):
    product = formats.read(build(tmp_path))
    assert_grid(product.cube)
    assert_grid(product.pan, (5, 0, 366_015, 0, -5, 5_807_085))


def test_nodata_is_zero_in_every_band_and_a_lone_zero_is_a_value(tmp_path):
    fill = np.add.outer(np.arange(14), np.arange(22)) < 6
    path = build(tmp_path, fill=fill)
    with h5py.File(path, "r+") as file:
        file[VNIR][9, 5, 9] = 0
        lowest = file.attrs["L2ScaleVnirMin"]
    expected = np.where(fill, np.nan, CUBE)
    expected[0, 9, 9] = lowest
    product = formats.read(path)
    assert_values(product.cube, expected, STEP)
    assert_values(product.pan, np.where(fill.repeat(6, 0).repeat(6, 1), np.nan, PAN), STEP)


def test_one_side_of_the_overlap_is_kept(tmp_path):
    swir = [False, False, True, True, True]
    path = builders.prisma(tmp_path / "a.he5", CUBE, PAN, [940, 970, 945, 965, 980], swir_from=swir)
    cube = formats.read(path).cube
    assert cube.wavelengths.tolist() == [940, 970, 980]
    assert_values(cube, CUBE[[0, 1, 4]], STEP)
    assert "overlap" in cube.notes[0]


def test_an_offset_at_level_1_is_subtracted_and_noted(tmp_path):
    path = build(tmp_path, level="L1")
    with h5py.File(path, "r+") as file:
        file.attrs["Offset_Swir"] = [2.0]
    cube = formats.read(path).cube
    assert_values(cube, CUBE - np.array([0, 0, 0, 2, 2])[:, None, None], STEP)
    assert "offset" in cube.notes[0]


@pytest.mark.parametrize("zipped", [None, "stored", "deflated"])
def test_a_broken_download_is_refused(tmp_path, zipped):
    assert_refused(cut(build(tmp_path, zipped=zipped), -3000), "truncated")


def test_missing_parts_are_named(tmp_path):
    path = build(tmp_path)
    with h5py.File(path, "r+") as file:
        del file.attrs["L2ScaleSwirMax"]
    assert_refused(path, "L2ScaleSwirMax")
    with h5py.File(path, "r+") as file:
        del file[VNIR]
    assert_refused(path, "VNIR_Cube")


def test_a_pan_past_the_limit_is_refused_from_its_header(tmp_path):
    path, key = build(tmp_path), "HDFEOS/SWATHS/PRS_L2D_PCO/Data Fields/Cube"
    with h5py.File(path, "r+") as file:
        del file[key]
        file.create_dataset(key, (900_000, 900_000), np.uint16, chunks=(64, 64))
    assert_refused(path, "limit is 40,000")


def test_a_zip_that_claims_an_absurd_size_is_refused(tmp_path):
    path = build(tmp_path, zipped="deflated")
    data = bytearray(path.read_bytes())
    struct.pack_into("<I", data, data.rindex(b"PK\1\2") + 24, 4_000_000_000)
    path.write_bytes(data)
    assert_refused(path, "absurd size")


def test_other_zips_and_hdf5_files_are_left_to_others(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("notes.txt", "none")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["cells"] = CUBE
    for name in ("a.zip", "a.h5"):
        assert not formats.claims(tmp_path / name)
        assert_refused(tmp_path / name, "PRISMA")
