"""Vendors' deliveries, imitated: their bands, scales and clouds, as a folder, a wildcard and a zip."""

import json

import h5py
import numpy as np
import pytest
import rasterio

from napari_rpnn import formats
from tests.formats import builders, products
from tests.formats.checks import assert_grid, assert_refused, assert_values
from tests.scene.checks import scene_of

COUNTS = builders.pattern((8, 12, 16), "u2") * 20
CLOUD = np.zeros((12, 16), "u1")
CLOUD[2:5, 3:9] = 1


def layers(count, cloudy):
    """Flags of which one band marks the cloud, and another that means nothing to us marks the rest."""
    flags = np.zeros((count, 12, 16), "u1")
    flags[cloudy] = CLOUD
    flags[2 if count == 4 else 1] = 1 - CLOUD
    return flags


def planetscope(folder):
    scene = "20220724_095811_42_2424_3B"
    builders.geotiff(folder / f"{scene}_AnalyticMS_SR_8b_clip.tif", COUNTS)
    builders.geotiff(folder / f"{scene}_udm2_clip.tif", layers(8, cloudy=5))
    return COUNTS / 1e4, [441.5, 490, 531, 565, 610, 665, 705, 865]


def hls(folder):
    scene = "HLS.L30.T33UUU.2022205T100559.v2.0"
    for name, band in zip(("B02", "B03", "B04", "B05", "B09", "B10", "SZA", "VAA"), COUNTS, strict=True):
        builders.geotiff(folder / f"{scene}.{name}.tif", band.astype("i2"))
    builders.geotiff(folder / f"{scene}.Fmask.tif", 64 + 2 * CLOUD)
    return COUNTS[:4] / 1e4, [482, 561, 655, 865]


def stac(folder):
    centres = {"blue": 0.49, "green": 0.56, "red": 0.665, "nir": 0.842}
    assets = {}
    for (key, centre), band in zip(centres.items(), COUNTS, strict=False):
        builders.geotiff(folder / f"{key}.tif", band)
        coding = [{"scale": 1e-4, "offset": -0.1}]
        assets[key] = {"href": f"./{key}.tif", "eo:bands": [{"center_wavelength": centre}], "raster:bands": coding}
    builders.geotiff(folder / "scl.tif", 4 + 5 * CLOUD)
    (folder / "item.json").write_text(json.dumps({"type": "Feature", "assets": assets}))
    return COUNTS[:4] / 1e4 - 0.1, [490, 560, 665, 842]


def desis(folder):
    scene = "DESIS-HSI-L2A-DT0483531728_001-20200804T234520-V0213-"
    builders.geotiff(folder / f"{scene}SPECTRAL_IMAGE.tif", COUNTS[:3].astype("i2"))
    builders.geotiff(folder / f"{scene}QL_QUALITY-2.tif", layers(10, cloudy=5))
    band = "<band><wavelengthCenterOfBand>{}</wavelengthCenterOfBand><gainOfBand>0.0001</gainOfBand></band>"
    bands = "".join(map(band.format, (401.9, 404.1, 406.7)))
    (folder / f"{scene}METADATA.xml").write_text(f"<a><b><bandCharacterisation>{bands}</bandCharacterisation></b></a>")
    return COUNTS[:3] / 1e4, [401.9, 404.1, 406.7]


def wyvern(folder):
    scene = "wyvern_dragonette-001_20240703T171837_4c406dd3"
    with rasterio.open(builders.geotiff(folder / f"{scene}.tiff", COUNTS[:3].astype("f4")), "r+") as image:
        image.descriptions = "Band_503", "Band_510", "Band_519"
    builders.geotiff(folder / f"{scene}_data_mask.tiff", layers(4, cloudy=1))
    return COUNTS[:3], [503, 510, 519]


def tanager(folder):
    epsg, west, north = builders.UTM
    with h5py.File(folder / "20250511_074311_00_4001_ortho_sr_hdf5.h5", "w") as file:
        fields = file.create_group("HDFEOS/GRIDS/HYP/Data Fields")
        fields["surface_reflectance"] = COUNTS[:3].astype("f4")
        fields["surface_reflectance"].attrs["wavelengths"] = [376.4, 381.4, 386.4]
        fields["beta_cloud_mask"] = CLOUD
        corners = f"UpperLeftPointMtrs=({west},{north})\nLowerRightMtrs=({west + 480},{north - 360})"
        file["HDFEOS INFORMATION/StructMetadata.0"] = f"{corners}\nZoneCode={epsg - 32600}\n"
    return COUNTS[:3], [376.4, 381.4, 386.4]


def pixxel(folder):
    scene = "FF02_0000123456_20250301_L2A_20250303_01"
    builders.geotiff(folder / f"{scene}.tif", COUNTS[:3])
    header = "ENVI\nsamples = 16\nlines = 12\nbands = 3\nfile type = TIFF\nwavelength = {470, 475, 480}\n"
    (folder / f"{scene}.hdr").write_text(header)
    return COUNTS[:3] / 50_000, [470, 475, 480]


def halves(folder, name):
    """Write four bands as two tiles, one above the other, and return their names."""
    epsg, west, north = builders.UTM
    names = [name.format(row) for row in (1, 2)]
    for top, own in zip((0, 6), names, strict=True):
        builders.geotiff(folder / own, COUNTS[:4, top : top + 6], corner=(epsg, west, north - 30 * top))
    return names


def worldview(folder):
    names = halves(folder, "22JUL24101500-M2AS_R{}C1-050012345010_01_P001.TIF")
    stem = "22JUL24101500-M2AS-050012345010_01_P001"
    tile = 'BEGIN_GROUP = TILE_{0}\nfilename = "{1}";\nULColOffset = 0;\nULRowOffset = {0};\nEND_GROUP = TILE_{0}\n'
    (folder / f"{stem}.TIL").write_text("".join(map(tile.format, (0, 6), names)))
    (folder / f"{stem}.IMD").write_text(
        "".join(f"BEGIN_GROUP = BAND_{b}\nx = 1;\nEND_GROUP = BAND_{b}\n" for b in "BGRN")
    )
    return COUNTS[:4], [478, 546, 659, 831]


def pleiades(folder):
    scene = "PHR1A_MS_202207241015000_ORT_123"
    names = halves(folder, f"IMG_{scene}_R{{}}C1.TIF")
    tile = '<Data_File tile_R="{}" tile_C="1"><DATA_FILE_PATH href="{}"/></Data_File>'
    order = "<Raster_Index><BAND_ID>B{}</BAND_ID><BAND_INDEX>{}</BAND_INDEX></Raster_Index>"
    span = "<Band_Spectral_Range><BAND_ID>B{}</BAND_ID><MIN>{}</MIN><MAX>{}</MAX></Band_Spectral_Range>"
    (folder / f"DIM_{scene}.XML").write_text(
        f'<Dimap><NTILES_SIZE nrows="6" ncols="16"/><Data_Files>{"".join(map(tile.format, (1, 2), names))}</Data_Files>'
        + "".join(map(order.format, (2, 1, 0, 3), (1, 2, 3, 4)))
        + "".join(map(span.format, range(4), (0.43, 0.5, 0.59, 0.74), (0.55, 0.62, 0.71, 0.94)))
        + "</Dimap>"
    )
    return COUNTS[[2, 1, 0, 3]], [490, 560, 650, 840]


@pytest.mark.parametrize("way", ["folder", "wildcard", "zip"])
@pytest.mark.parametrize("vendor", [planetscope, hls, stac, desis, wyvern, tanager, pixxel, worldview, pleiades])
def test_a_delivery_is_read_as_it_comes(tmp_path, vendor, way):
    (folder := tmp_path / "order").mkdir()
    values, wavelengths = vendor(folder)
    if way == "wildcard":
        cube = formats.read_several(sorted(folder.iterdir())).cube
    else:
        cube = formats.read(products.packed(folder) if way == "zip" else folder).cube
    assert cube.product.lower() == vendor.__name__
    np.testing.assert_allclose(cube.data[:], values, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(cube.wavelengths, wavelengths)
    assert_grid(cube)
    if vendor not in (pixxel, worldview, pleiades):
        np.testing.assert_array_equal(cube.mask.data[0] > 0, CLOUD)


def test_an_archive_beside_its_unpacked_copy_counts_once(tmp_path):
    (folder := tmp_path / "order").mkdir()
    values, _ = planetscope(folder)
    products.packed(folder)
    np.testing.assert_allclose(formats.read(tmp_path).cube.data[:], values, rtol=1e-6)


def test_info_names_the_products_and_the_size_of_the_result(tmp_path, cli):
    (folder := tmp_path / "order").mkdir()
    hls(folder)
    pan = builders.geotiff(tmp_path / "pan.tif", builders.pattern((18, 48)), pixel=10)
    code, told, _ = cli("info", pan, folder)
    lines = {line[:13].strip(): line[13:] for line in told.splitlines()}
    assert (code, lines["Sharp image"], "Fmask" in told) == (0, "pan.tif", True)
    assert "HLS, 4 bands of 482 to 865 nm, 12 x 16 pixels of 30 m" in told
    assert lines["Overlap"] == "50% of the cube, at a ratio of 3"
    assert lines["Result"].startswith("4 bands of 18 x 48 pixels")


def test_a_stac_folder_of_cirrus_and_thermal_bands_alone_gives_those(tmp_path):
    for key, band in zip(("cirrus", "lwir11", "lwir12"), COUNTS, strict=False):
        builders.geotiff(tmp_path / f"{key}.tif", band)
    assert_values(formats.read(tmp_path).cube, COUNTS[:3])


RPC_NUMBERS = {"line": (5.5, 6), "samp": (7.5, 8), "lat": (52.4, 0.01), "long": (13.03, 0.02), "height": (40, 500)}
RPC_LISTS = {
    name: [first + term / 100 for term in range(20)]
    for first, name in enumerate(("lineNum", "lineDen", "sampNum", "sampDen"))
}


def rpb(path):
    """An .RPB file in Maxar's layout, with a list over 20 lines for each polynomial."""
    numbers = "".join(
        f"\t{term}Offset = {offset:+};\n\t{term}Scale = {scale:+};\n" for term, (offset, scale) in RPC_NUMBERS.items()
    )
    lists = "".join(
        f"\t{name}Coef = (" + ",".join(f"\n\t\t\t{term:+.6E}" for term in terms) + ");\n"
        for name, terms in RPC_LISTS.items()
    )
    start = 'satId = "WV02";\nSpecId = "RPC00B";\nBEGIN_GROUP = IMAGE\n\terrBias = 5.0;\n\terrRand = 0.1;\n'
    path.write_text(f"{start}{numbers}{lists}END_GROUP = IMAGE\nEND;\n")
    return path


def assert_rpcs(raster, top=0):
    """The model of `rpb`, for an image that starts at row `top` of the one that it describes."""
    expected = {f"{name[:4]}_{name[4:].lower()}_coeff": pytest.approx(terms) for name, terms in RPC_LISTS.items()}
    for term, (offset, scale) in RPC_NUMBERS.items():
        expected |= {f"{term}_off": offset - top if term == "line" else offset, f"{term}_scale": scale}
    assert {key: raster.geolocation.rpcs[key] for key in expected} == expected


def test_an_rpb_file_beside_a_plain_image_gives_its_rpcs(tmp_path):
    path = builders.geotiff(tmp_path / "a.tif", COUNTS, corner=None)
    model = rpb(tmp_path / "a.RPB")
    for cube in (formats.read(path).cube, formats.read_several([model, path]).cube):
        assert_rpcs(cube)
        assert "a.tif has RPCs and no geotransform" in cube.notes[0]


@pytest.mark.parametrize("on_map", [True, False])
def test_worldviews_rpb_file_holds_for_the_whole_image_and_for_each_tile(tmp_path, on_map):
    values, _ = worldview(tmp_path)
    tiles = sorted(tmp_path.glob("*.TIF"))
    if not on_map:  # As at level 1B.
        for tile, half in zip(tiles, np.split(values, 2, axis=1), strict=True):
            builders.geotiff(tile, half, corner=None)
    rpb(next(tmp_path.glob("*.TIL")).with_suffix(".RPB"))
    whole = formats.read(tmp_path).cube
    assert_values(whole, values)
    assert (whole.grid is not None) == on_map
    assert_rpcs(whole)
    assert_rpcs(formats.read(tiles[1]).cube, top=6)


@pytest.mark.parametrize("lost", ["\tlatScale = +0.01;\n", "\n\t\t\t+3.050000E+00,"])
def test_an_rpb_file_that_lacks_a_number_is_refused(tmp_path, lost):
    worldview(tmp_path)
    index = next(tmp_path.glob("*.TIL"))
    model = rpb(index.with_suffix(".RPB"))
    model.write_text(model.read_text().replace(lost, ""))
    assert_refused(index, "is damaged", index.stem)


def test_info_decodes_no_pixel_of_sentinel2_and_a_run_still_leaves_out_its_empty_band(tmp_path, cli, monkeypatch):
    product = products.sentinel2(tmp_path, "L1C")
    products.raster(next(product.rglob("T33*_B03.jp2")), np.zeros((24, 36), "u2"), "JP2OpenJPEG", 10)
    cube = builders.geotiff(tmp_path / "cube.tif", builders.pattern((3, 4, 6)), [500, 1600, 2200], pixel=60)
    with monkeypatch.context() as patch:
        patch.setattr(rasterio.io.DatasetReader, "read", lambda *_, **__: pytest.fail("it is read"), raising=False)
        code, told, _ = cli("info", cube, products.packed(product))
    assert (code, "3 bands of 24 x 36 pixels" in told) == (0, True)
    assert "B03" not in scene_of(cube, product, pan_bands="1-4").sharp_names
