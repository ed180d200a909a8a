"""Vendors' downloads as they are delivered, in imitation."""

import shutil
import subprocess
import sys
import tarfile

import numpy as np
import psutil
import pytest

from napari_rpnn import formats
from tests.formats import builders, products
from tests.formats.checks import CUBE, PAN, WAVELENGTHS, assert_grid, assert_refused, assert_values, sample, save

GAINS, OFFSETS = np.array([1, 2, 3, 4, 5]) / 1000, np.array([-4, -3, -2, -1, 0]) / 100
COUNTS = CUBE.astype("u2")
COUNTS[:, -1, 0] = 0
RADIANCE = np.where(COUNTS, CUBE * GAINS[:, None, None] + OFFSETS[:, None, None], np.nan)


def enmap(folder, **options):
    return products.enmap(folder, COUNTS, WAVELENGTHS, GAINS, OFFSETS, **options)


@pytest.mark.parametrize("suffix", ["TIF", "BSQ", "JP2"])
def test_enmap_opens_by_any_of_its_parts_with_its_gains_applied_once(tmp_path, suffix):
    folder = enmap(tmp_path / "scene", suffix=suffix)
    parts = [file for file in folder.iterdir() if "QL_" not in file.name and ".aux" not in file.name]
    for path in (folder, *parts, products.packed(folder)):
        cube = formats.read(path).cube
        assert_values(cube, RADIANCE, 1e-7)
        assert_grid(cube)
        assert (cube.wavelengths.tolist(), cube.fwhm[0], cube.notes) == (WAVELENGTHS, 8, ())
        assert (cube.acquired, cube.mask.data[0].sum(1).tolist()) == ("2022-07-24T10:45:26Z", [22] + [0] * 13)
        assert formats.claims(path)


def test_enmap_as_a_zip_deep_in_a_tar(tmp_path):
    (inner := tmp_path / "order/dims_op/ENMAP.HSI.L1C/L1C-01").mkdir(parents=True)
    products.packed(enmap(tmp_path / "scene")).rename(inner / "ENMAP01-L1C.ZIP")
    (tmp_path / "order/dims_op/readme.html").touch()
    assert_values(formats.read(products.packed(tmp_path / "order", "gztar")).cube, RADIANCE, 1e-7)


def test_enmaps_defective_pixels_keep_the_values_that_dlr_gave_them(tmp_path):
    defects = np.zeros(CUBE.shape, "u1")
    defects[2, :, 7] = 1
    builders.geotiff(enmap(tmp_path) / "ENMAP01-____L1C-DT01_001-QL_PIXELMASK.TIF", defects)
    assert_values(formats.read(tmp_path).cube, RADIANCE, 1e-7)


def test_an_enmap_folder_is_refused_for_its_real_fault(tmp_path):
    image = next(enmap(tmp_path).glob("*SPECTRAL*"))
    image.rename(image.with_stem(f"{image.stem}_VNIR"))
    assert_refused(tmp_path, "level 1B")
    next(tmp_path.glob("*SPECTRAL*")).unlink()
    assert_refused(tmp_path, "SPECTRAL_IMAGE file is missing")
    enmap(tmp_path, scene="ENMAP01-other-")
    assert_refused(tmp_path, "2 EnMAP scenes")
    assert_values(formats.read(tmp_path / "ENMAP01-other-METADATA.XML").cube, RADIANCE, 1e-7)


def test_hyperion(tmp_path):
    folder = products.hyperion(tmp_path, CUBE, (8, 57, 77, 100, 224))
    for path in (folder, next(folder.glob("*.TXT")), products.packed(folder)):
        cube = formats.read(path).cube
        assert_values(cube, CUBE)
        assert cube.wavelengths == pytest.approx([426.82, 925.41, 912.45, 1144.48, 2395.5], abs=0.1)
    builders.geotiff(folder / "EO1A1990262002100110KZ_B01_L1T.TIF", PAN, pixel=10)
    product = formats.read(folder, calibrate=True)
    assert_values(product.cube, CUBE / np.array([40, 40, 80, 80, 80])[:, None, None], 1e-6)
    assert_values(product.pan, PAN)


def test_a_wildcard_over_a_products_files_gives_the_product(tmp_path):
    cube = formats.read_several(enmap(tmp_path / "enmap").iterdir()).cube
    assert_values(cube, RADIANCE, 1e-7)
    assert "ancillary layers are not taken as bands" in cube.notes[0]
    folder = products.hyperion(tmp_path, CUBE, (8, 57, 77, 100, 224))
    next(folder.glob("*.TXT")).write_text("ACQUISITION_DATE = 2002-04-10\nSTART_TIME = 2002 100 10:29:09\n")
    assert_values(formats.read_several(folder.iterdir()).cube, CUBE)
    cube = formats.read_several(folder.glob("*_B0*")).cube
    assert (cube.wavelengths.round().tolist(), cube.acquired) == ([427, 925, 912], "2002-04-10T10:29:09Z")


def test_a_wildcard_passes_over_sidecars(tmp_path):
    for name, bands in (("VNIR", slice(3)), ("SWIR", slice(3, 5))):
        builders.geotiff(tmp_path / f"main_st_{name}.tif", CUBE[bands])
        (tmp_path / f"main_st_{name}.wvl").write_text("\n".join(map(str, WAVELENGTHS[bands])))
    (tmp_path / "main_st_VNIR.tif.aux.xml").write_text("<PAMDataset/>")
    assert_values(formats.read_several(sorted(tmp_path.iterdir())).cube, CUBE)
    assert_refused(tmp_path / "main_st_VNIR.wvl", "give it as the list of wavelengths")


def test_enmaps_metadata_in_a_namespace(tmp_path):
    metadata = next(enmap(tmp_path).glob("*.XML"))
    metadata.write_text(metadata.read_text().replace("<level_X>", '<level_X xmlns="urn:enmap">'))
    assert_values(formats.read(tmp_path).cube, RADIANCE, 1e-7)


def test_erdas_in_a_folder_and_esris_bil_by_its_header(tmp_path):
    products.raster(tmp_path / "erdas/a.img", CUBE, "HFA")
    products.raster(tmp_path / "b.bil", CUBE, "EHdr")
    for name in ("erdas", "b.hdr"):
        assert_values(formats.read(tmp_path / name).cube, CUBE)


def test_a_file_for_each_band_does_not_use_up_the_open_files(tmp_path):
    values = builders.pattern((48, 6, 6))
    cube = formats.read(products.hyperion(tmp_path, values, range(1, 49))).cube
    np.testing.assert_array_equal(cube.data[:], values)
    assert sum(str(tmp_path) in file.path for file in psutil.Process().open_files()) < 40


def test_snap(tmp_path):
    (folder := tmp_path / "a.data").mkdir()
    entry = "<Spectral_Band_Info><BAND_NAME>{}</BAND_NAME><BAND_WAVELEN>{}</BAND_WAVELEN>{}</Spectral_Band_Info>"
    more = "<SCALING_FACTOR>0.5</SCALING_FACTOR><NO_DATA_VALUE_USED>true</NO_DATA_VALUE_USED>"
    text = entry.format("flags", 0.0, "") + entry.format("sum", 500, "<VIRTUAL_BAND>true</VIRTUAL_BAND>")
    for number, (band, centre) in enumerate(zip(COUNTS, WAVELENGTHS, strict=True), 8):
        builders.envi(
            folder / f"b{number}.img", band.astype(">u2"), corner=builders.UTM, fields={"data gain values": 0.5}
        )
        text += entry.format(f"b{number}", centre, more)
    text += "<PRODUCT_SCENE_RASTER_START_TIME>24-JUL-2022 10:45:26.500000</PRODUCT_SCENE_RASTER_START_TIME>"
    (tmp_path / "a.dim").write_text(f"<Dimap_Document>{text}</Dimap_Document>")
    for path in (tmp_path / "a.dim", folder):
        cube = formats.read(path).cube
        assert_values(cube, np.where(COUNTS, CUBE / 2, np.nan))
        assert_grid(cube)
        assert (cube.wavelengths.tolist(), cube.acquired) == (WAVELENGTHS, "2022-07-24T10:45:26Z")
    shutil.rmtree(folder)
    assert_refused(tmp_path / "a.dim", "a.data is not beside it")


@pytest.mark.parametrize(("quantity", "kind", "kept"), [("Rrs", "L2", 2), ("Ltoa", "SAT", 3)])
def test_snaps_prisma_is_the_product_that_snap_was_given(tmp_path, quantity, kind, kept):
    (folder := tmp_path / "a.data").mkdir()
    entries = []

    def add(name, values, centre=0):
        rows, cols = values.shape
        builders.envi(folder / f"{name}.img", values, corner=builders.UTM, pixel=30 * 14 / rows)
        fields = {"BAND_NAME": name, "BAND_WAVELEN": centre, "BAND_RASTER_WIDTH": cols}
        entries.append("".join(f"<{key}>{value}</{key}>" for key, value in fields.items()))

    def errors(image, is_faulty):
        codes = np.zeros(image.shape, "u1")
        codes[3, :4] = [1, 2, 3, 4] if is_faulty else 0
        return codes

    # Each detector runs from long to short, and the last band of the SWIR lies within the VNIR.
    slots = [("Vnir", "01", 970), ("Vnir", "02", 450)]
    slots += [("Swir", "001", 2200), ("Swir", "002", 1200), ("Swir", "003", 950)]
    for band, (detector, number, centre) in zip(CUBE, slots, strict=True):
        add(f"HCO_{detector}_{quantity}_{number}", band, centre)
        add(f"HCO_{detector.upper()}_PIXEL_{kind}_ERR_MATRIX_{number}", errors(band, is_faulty=centre == 1200))
        if kind == "SAT":  # Level 1 has each band again, unregistered.
            add(f"HRC_{detector}_{quantity}_{number}", band + 1, centre)
    add("PCO_Cube", PAN)
    add(f"PCO_PIXEL_{kind}_ERR_MATRIX", errors(PAN, is_faulty=True))
    add("HCO_Latitude", CUBE[0])
    text = "".join(f"<Spectral_Band_Info>{entry}</Spectral_Band_Info>" for entry in entries)
    (tmp_path / "a.dim").write_text(f"<Dimap_Document>{text}</Dimap_Document>")

    cube = CUBE[[1, 0, 3, 2]]
    pan = PAN.copy()
    lost = [code - 1 for code in (1, 2, 3, 4) if code != kept]
    cube[2, 3, lost] = pan[3, lost] = np.nan
    product = formats.read(tmp_path / "a.dim")
    assert_values(product.cube, cube)
    assert_values(product.pan, pan)
    assert_values(product.pan.flagged, np.isnan(pan))
    assert_grid(product.pan, (5, 0, 366_015, 0, -5, 5_807_085))
    assert (product.cube.wavelengths.tolist(), product.cube.sensor) == ([450, 970, 1200, 2200], "prisma")
    assert [said.code for said in product.cube.notes] == ["bands-left-out"]


@pytest.mark.parametrize("name", ["a.tif", "a.envi"])
def test_a_wvl_table_beside_its_cube(tmp_path, name):
    path = (builders.geotiff if name == "a.tif" else builders.envi)(tmp_path / name, CUBE)
    lines = ['"band" "orband" "wl" "fwhm"', *(f'{i} "{i}_v" {w} 10.5' for i, w in enumerate(WAVELENGTHS, 1))]
    (tmp_path / "a.wvl").write_text("\n".join(lines))
    assert formats.read(path).cube.wavelengths.tolist() == WAVELENGTHS
    (tmp_path / "a.wvl").write_text("\n".join(lines[:-1]))
    (said,) = formats.read(path).cube.notes
    assert said.doubt
    assert said.startswith("a.wvl lists 4 wavelengths for 5 bands, so it is ignored. Correct")


@pytest.mark.parametrize("source", ["header", "tags", "wvl"])
def test_empty_slots_are_dropped_and_the_other_wavelengths_kept(tmp_path, source):
    slots = [0, 0, 0.65, 0.45, 0]
    if source == "header":
        path = builders.envi(tmp_path / "a.img", CUBE, slots, fields={"fwhm": "{0, 0, 0.01, 0.02, 0}"})
    else:
        path = builders.geotiff(tmp_path / "a.tif", CUBE, slots if source == "tags" else None)
        (tmp_path / "a.wvl").write_text("\n".join(map(str, slots)))
    cube = formats.read(path).cube
    assert_values(cube, CUBE[2:4])
    assert cube.wavelengths.tolist() == [650, 450]
    assert source != "header" or cube.fwhm.tolist() == [10, 20]
    assert "3 bands of wavelength 0" in cube.notes[-1]


@pytest.mark.parametrize("title", ["band,name,wavelength,fwhm\n", ""])
@pytest.mark.parametrize("names", [("blue; noisy", "green"), ("red|edge", "red")])
def test_a_mark_inside_a_cell_is_no_delimiter(title, names):
    rows = "".join(f"{i},{name},{400.5 + i},10.5\n" for i, name in enumerate(names * 2, 1))
    assert formats.parse_wavelengths(title + rows).tolist() == [401.5, 402.5, 403.5, 404.5]


def test_a_folder_of_unrelated_images_names_them(tmp_path):
    for name in ("a.tif", "b.tif"):
        builders.geotiff(tmp_path / name, CUBE)
    assert_refused(tmp_path, r"2 images \(a.tif, b.tif\)")


def test_an_unpacked_copy_goes_with_its_last_raster_or_after_a_kill(tmp_path, monkeypatch):
    path = products.packed(enmap(tmp_path / "scene"))
    (temporary := tmp_path / "temporary").mkdir()
    monkeypatch.setenv("TMPDIR", str(temporary))
    monkeypatch.setattr("tempfile.tempdir", str(temporary))
    code = "import os, sys; from napari_rpnn import read; kept = read(sys.argv[1]); os._exit(0)"
    subprocess.run([sys.executable, "-c", code, path], check=True)
    (left,) = temporary.iterdir()
    data = formats.read(path).cube.data.select([0])
    assert [folder == left for folder in temporary.iterdir()] == [False]
    del data
    assert not list(temporary.iterdir())


@pytest.mark.parametrize("scene", ["", "ENMAP01-L1C-"])
def test_files_made_from_an_enmap_image_are_scaled_only_if_they_hold_its_counts(tmp_path, scene):
    enmap(tmp_path, scene=scene)
    clip = builders.envi(tmp_path / f"{scene}SPECTRAL_IMAGE_clip.img", COUNTS[:, :5])
    scaled = builders.geotiff(tmp_path / f"{scene}SPECTRAL_IMAGE_boa.tif", CUBE / 7)
    fused = save(tmp_path / f"{scene}SPECTRAL_IMAGE_fused.tif", sample(CUBE, wavelengths=WAVELENGTHS), dtype="uint16")
    for path, expected in ((tmp_path, RADIANCE), (clip, RADIANCE[:, :5]), (scaled, CUBE / 7), (fused, CUBE)):
        cube = formats.read(path).cube
        assert_values(cube, expected, 1e-7)
        assert cube.wavelengths.tolist() == WAVELENGTHS
        assert (cube.mask is None) == (path != tmp_path)


@pytest.mark.parametrize("ending", [".GEOTIFF", "_COG.tiff", ".JP2"])
def test_enmaps_image_and_quality_layers_under_any_suffix(tmp_path, ending):
    for file in list(enmap(tmp_path).glob("*.TIF")):
        values = np.nan_to_num(formats.read(file).cube.data[:]).astype("u1") if "QL_" in file.name else COUNTS
        file.unlink()
        products.raster(file.with_name(file.stem + ending), values, "JP2OpenJPEG" if ending == ".JP2" else "GTiff")
    cube = formats.read(tmp_path).cube
    assert_values(cube, RADIANCE, 1e-7)
    assert cube.mask.data[0].sum() == 22


def test_an_unpacked_order_opens_by_its_top_folder(tmp_path):
    enmap(tmp_path / "dims_op/ENMAP.HSI.L1C/L1C-01/scene")
    assert_values(formats.read(tmp_path).cube, RADIANCE, 1e-7)


@pytest.mark.parametrize("kind", ["bztar", "xztar"])
def test_other_compressions_of_a_tar(tmp_path, kind):
    assert_values(formats.read(products.packed(enmap(tmp_path / "scene"), kind)).cube, RADIANCE, 1e-7)


@pytest.mark.parametrize("name", ["PK_Lahore", "MATLAB export"])
def test_a_tar_is_not_taken_for_the_format_that_its_first_name_spells(tmp_path, name):
    folder = enmap(tmp_path / name)
    with tarfile.open(tmp_path / "a.tar", "w", format=tarfile.GNU_FORMAT) as archive:
        archive.add(folder, name)
    assert_values(formats.read(tmp_path / "a.tar").cube, RADIANCE, 1e-7)


def test_a_tar_of_other_files_is_left_to_other_plugins(tmp_path):
    (folder := tmp_path / "cells").mkdir()
    (folder / "notes.txt").write_text("none")
    assert not formats.claims(products.packed(folder, "tar", nested=False))  # Its names start with "./".


def test_an_ali_product_gives_its_pan(tmp_path):
    (folder := tmp_path / "EO1A1990262002100110KZ").mkdir()
    builders.geotiff(folder / f"{folder.name}_B01_L1T.TIF", PAN, pixel=10)
    for number in (2, 3):
        builders.geotiff(folder / f"{folder.name}_B{number:02}_L1T.TIF", CUBE[number])
    (metadata := folder / f"{folder.name}_MTL_L1T.TXT").write_text('SPACECRAFT_ID = "EO1"')
    for path in (folder, metadata, products.packed(folder)):
        assert_values(formats.read(path).cube, PAN)


@pytest.mark.parametrize("parts", ["VNIR SWIR", "FULL", "VNIR SWIR FULL LATLON"])
def test_an_export_of_prismaread_opens_by_its_folder_or_a_wildcard(tmp_path, parts):
    bands = {"VNIR": slice(3), "SWIR": slice(3, 5), "FULL": slice(5), "LATLON": slice(2)}
    for part in parts.split():
        builders.geotiff(tmp_path / f"PRS_L2D_HCO_{part}.tif", CUBE[bands[part]], WAVELENGTHS[bands[part]])
    builders.geotiff(tmp_path / "PRS_L2D_HCO_PAN.tif", PAN, pixel=5)
    for product in (formats.read(tmp_path), formats.read_several(tmp_path.iterdir())):
        assert_values(product.cube, CUBE)
        assert_values(product.pan, PAN)


def test_a_zip_of_a_cube_and_its_pan_opens_unless_it_holds_more(tmp_path):
    (folder := tmp_path / "scene").mkdir()
    builders.geotiff(folder / "japan.tif", CUBE)
    builders.envi(folder / "japan_pan.img", PAN, corner=builders.UTM, pixel=5)
    assert_values(formats.read(products.packed(folder)).pan, PAN)
    builders.geotiff(folder / "result.tif", PAN, pixel=5)
    assert_refused(folder, "3 images")


def test_numbered_band_files_are_stacked_by_number_and_not_by_spelling(tmp_path):
    values = builders.pattern((11, 6, 7))
    files = [builders.geotiff(tmp_path / f"2022_band{number}.tif", band) for number, band in enumerate(values, 1)]
    assert_values(formats.read(tmp_path).cube, values)
    cube = formats.read_several(sorted(files)).cube
    assert_values(cube, values)
    assert "order of their numbers" in cube.notes[0]
    assert_values(formats.read_several([files[10], files[3]]).cube, values[[10, 3]])
