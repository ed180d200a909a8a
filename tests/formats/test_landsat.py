import numpy as np
import pytest

from napari_rpnn import ResultWarning, formats, pansharpen
from napari_rpnn.errors import InputError
from tests.formats import builders, products
from tests.formats.checks import assert_grid, assert_refused, assert_values, cut

CUBE, PAN = builders.pattern((7, 9, 12)), builders.pattern((17, 23))
CUBE[:, 0, :2] = PAN[:2, :3] = np.nan


@pytest.mark.parametrize(("mission", "bands", "last"), [(7, 6, 2220), (8, 7, 2201), (9, 7, 2201)])
def test_a_folder_or_its_mtl_file(tmp_path, mission, bands, last):
    folder = builders.landsat(tmp_path / "scene", CUBE[:bands], PAN, mission=mission)
    for path in (folder, next(folder.glob("*MTL.txt"))):
        product = formats.read(path)
        assert_values(product.cube, CUBE[:bands])
        assert_values(product.pan, PAN)
        assert_grid(product.cube)
        assert_grid(product.pan, (15, 0, 366_022.5, 0, -15, 5_807_077.5))
        assert (product.cube.sensor, product.cube.wavelengths[-1]) == (f"landsat{mission}", last)
        assert formats.claims(path)


def test_renamed_bands_are_known_by_the_mtl_file(tmp_path):
    for file in builders.landsat(tmp_path, CUBE, PAN).glob("*_B*"):
        file.rename(tmp_path / file.name.split("_")[-1].lower())
    assert_values(formats.read(tmp_path).cube, CUBE)


def test_two_scenes_need_an_mtl_file(tmp_path):
    builders.landsat(tmp_path, CUBE, PAN)
    builders.landsat(tmp_path, CUBE + 1, PAN, mission=9)
    assert_refused(tmp_path, "2 Landsat scenes")
    assert_values(formats.read(next(tmp_path.glob("LC09*MTL.txt"))).cube, CUBE + 1)


def test_a_broken_band_is_named(tmp_path):
    band = next(builders.landsat(tmp_path, CUBE, PAN).glob("*_B3.TIF"))
    cut(band, -20)
    assert_refused(tmp_path, "truncated", band.name)
    builders.geotiff(band, PAN)
    assert_refused(tmp_path, "same grid", band.name)


def test_other_folders_are_left_alone(tmp_path):
    assert_refused(tmp_path, "no image")
    builders.geotiff(tmp_path / "well_B2.tif", PAN, corner=None)
    assert not formats.claims(tmp_path)


@pytest.mark.parametrize("kind", ["tar", "gztar", "zip"])
def test_a_download_opens_packed(tmp_path, kind):
    path = products.packed(builders.landsat(tmp_path / "scene", CUBE, PAN), kind, nested=False)
    product = formats.read(path)
    assert_values(product.cube, CUBE)
    assert_values(product.pan, PAN)
    assert formats.claims(path)
    assert_refused(cut(path, path.stat().st_size // 3), "truncated")


@pytest.mark.parametrize("line", ["{} = {}\n", '"{}": "{}",', "<{0}>{1}</{0}>"])
def test_level_2_with_the_pan_of_level_1(tmp_path, line):
    for file in list(builders.landsat(tmp_path, CUBE, PAN).iterdir()):
        if "B8" not in file.name:
            file.rename(tmp_path / file.name.replace("L1TP", "L2SP").replace("_B", "_SR_B"))
    assert_values(formats.read(tmp_path).pan, PAN)
    assert_values(formats.read(tmp_path).cube, CUBE)
    assert "stays in counts" in formats.read(tmp_path).cube.notes[0]
    with pytest.raises(InputError, match="no MTL file with the scale of B1"):
        formats.read(tmp_path, calibrate=True)

    def group(last, scale, offset):
        terms = (("MULT", scale), ("ADD", offset))
        return "".join(line.format(f"REFLECTANCE_{k}_BAND_{b}", v) for b in range(last, 0, -1) for k, v in terms)

    text = group(11, "2.0000E-05", -0.1) + "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS\n" + group(7, 2.75e-5, -0.2)
    next(tmp_path.glob("*MTL.txt")).write_text(text)
    product = formats.read(tmp_path, calibrate=True)
    assert_values(product.cube, CUBE * 2.75e-5 - 0.2, 1e-7)
    assert_values(product.pan, PAN * 2e-5 - 0.1, 1e-7)
    assert product.cube.notes == ()


def test_saturated_pixels_are_nodata_in_their_band_alone(tmp_path):
    cube, flags = CUBE[:6].copy(), np.zeros(CUBE.shape[1:], np.uint16)
    cube[1, 4, 4], flags[5, 5] = 65535, 0b1000001
    scene = next(builders.landsat(tmp_path, cube, PAN, mission=7).glob("*MTL.txt")).name.removesuffix("MTL.txt")
    builders.geotiff(tmp_path / f"{scene}QA_RADSAT.TIF", flags)
    cube[1, 4, 4] = cube[0, 5, 5] = cube[5, 5, 5] = np.nan
    assert_values(formats.read(tmp_path).cube, cube)


def test_a_wildcard_takes_in_neither_quality_nor_thermal_bands(tmp_path):
    folder = builders.landsat(tmp_path / "scene", CUBE, PAN)
    next(folder.glob("*MTL.txt")).write_text("DATE_ACQUIRED = 2022-07-24")
    for pattern in ("*", "*.TIF", "*_B*.TIF"):
        product = formats.read_several(folder.glob(pattern))
        assert_values(product.cube, CUBE)
        assert_values(product.pan, PAN)
        assert (product.cube.wavelengths[0], product.cube.acquired) == (443, "2022-07-24")
        assert "Cirrus and thermal bands are left out: B9, B10, B11." in product.cube.notes
    assert len(formats.read_several(folder.glob("*_B[1-4]*.TIF")).cube.data) == 6
    other = builders.geotiff(tmp_path / "sharp.tif", PAN + 1, pixel=15)
    product = formats.read_several([*folder.glob("*_B[23].TIF"), other])
    assert (product.cube.wavelengths.tolist(), product.pan.name) == ([482, 561], "sharp.tif")


def test_band_files_named_one_by_one_keep_their_metadata(tmp_path):
    builders.landsat(tmp_path, CUBE + 1, PAN, mission=9)
    product = formats.read_several(
        sorted(builders.landsat(tmp_path, CUBE, PAN).glob("LC08*_B[2348].TIF"), reverse=True)
    )
    assert_values(product.cube, CUBE[1:4])
    assert_values(product.pan, PAN)
    assert (product.cube.wavelengths.tolist(), product.cube.sensor) == ([482, 561, 655], "landsat8")
    assert len(product.cube.notes) == 1


def test_calibrating_a_file_that_has_no_such_scale_is_not_passed_over_in_silence(tmp_path, pair):
    with pytest.warns(ResultWarning, match="hs.tif is not calibrated"):
        pansharpen(*pair.files(tmp_path), method="exp", calibrate=True)


@pytest.mark.parametrize(
    ("scene", "clear", "water_or_snow", "cloud"),
    [("LC08_L1TP_041027_20150604_20170226_01_T1", 2720, 3744, 2800), ("LC80410272015155LGN00", 20480, 20528, 53248)],
)
def test_the_clouds_in_the_bqa_of_older_products(tmp_path, scene, clear, water_or_snow, cloud):
    flags = np.full(CUBE.shape[1:], clear, np.uint16)
    flags[0, 0], flags[2], flags[5, 3:6] = 1, water_or_snow, cloud
    for name, values in (("B2", CUBE[1]), ("B3", CUBE[2]), ("BQA", flags)):
        builders.geotiff(tmp_path / f"{scene}_{name}.TIF", values)
    for product in (formats.read(tmp_path), formats.read_several(tmp_path.iterdir())):
        assert_values(product.cube, CUBE[1:3])
        assert_values(product.cube.mask, flags == cloud)
