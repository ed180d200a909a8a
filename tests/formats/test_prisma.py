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
    assert_refused(tmp_path / "a.zip", "holds no image")


@pytest.mark.parametrize(("level", "kind", "kept"), [("L2D", "L2", 2), ("L1", "SAT", 3)])
def test_flagged_pixels_are_nodata_in_their_band_alone(tmp_path, level, kind, kept):
    path, flags = build(tmp_path, level=level), np.array([1, 2, 3, 4])
    with h5py.File(path, "r+") as file:
        fields = file[f"HDFEOS/SWATHS/PRS_{level}_HCO/Data Fields"]
        for detector, slot in (("VNIR", 5), ("SWIR", 0)):
            shape = fields[f"{detector}_Cube"].shape
            fields.create_dataset(f"{detector}_PIXEL_{kind}_ERR_MATRIX", shape, "u1", fillvalue=0)[3, slot, :4] = flags
        key = f"HDFEOS/SWATHS/PRS_{level}_PCO/Data Fields/PIXEL_{kind}_ERR_MATRIX"
        file.create_dataset(key, PAN.shape, "u1", chunks=True)[2, :4] = flags
    cube, pan, lost = CUBE.copy(), PAN.copy(), np.flatnonzero(flags != kept)
    cube[0, 3, lost] = cube[4, 3, lost] = pan[2, lost] = np.nan
    product = formats.read(path)
    assert_values(product.cube, cube, STEP)
    assert_values(product.pan, pan, STEP)


@pytest.mark.parametrize(("level", "suffix"), [("L1", "_VNIR"), ("L2C", "")])
def test_a_product_without_a_grid_has_control_points(tmp_path, level, suffix):
    path = build(tmp_path, level=level)
    with h5py.File(path, "r+") as file:
        for swath, size, step, end in (("HCO", CUBE.shape[1:], 6e-4, suffix), ("PCO", PAN.shape, 1e-4, "")):
            rows, cols = (np.indices(size) + 0.5) * step
            group = file.create_group(f"HDFEOS/SWATHS/PRS_{level}_{swath}/Geolocation Fields")
            group[f"Longitude{end}"], group[f"Latitude{end}"] = 9 + cols, 45 - rows
    product = formats.read(path)
    for raster, step in ((product.cube, 6e-4), (product.pan, 1e-4)):
        rows, cols, east, north = np.array(raster.control_points).T
        assert (len(rows), rows.max(), cols.min()) == (121, raster.data.shape[1] - 0.5, 0.5)
        np.testing.assert_allclose([east, north], [9 + cols * step, 45 - rows * step], atol=1e-9)
