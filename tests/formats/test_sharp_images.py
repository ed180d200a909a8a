"""Sharp images of several bands: pictures, Sentinel-2, and several files of one scene."""

import numpy as np
import pytest
import rasterio.shutil
import tifffile
from PIL import ExifTags, Image, ImageOps
from rasterio.transform import Affine

from napari_rpnn import formats
from napari_rpnn.errors import InputError
from napari_rpnn.runs.inputs.loading import load_inputs
from tests.formats import builders, products
from tests.formats.checks import CUBE, PAN, WAVELENGTHS, assert_grid, assert_refused, assert_values, cut

RGB = CUBE[:3].astype(np.uint8)
SHARP, COARSE = ("02", "03", "04", "08"), ("05", "06", "07", "8A", "11", "12")


def picture(path, bands, **options):
    Image.fromarray(np.moveaxis(bands, 0, -1).squeeze()).save(path, **options)
    return path


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize(("name", "world"), [("a.png", "a.pgw"), ("a.jpg", "a.jgw"), ("a.JPEG", "a.wld")])
def test_a_picture_with_its_world_file(tmp_path, name, world, count):
    path = picture(tmp_path / name, RGB[:count], quality=100, subsampling=0)
    assert_values(formats.read(path).cube, RGB[:count], 0 if name == "a.png" else 4)
    assert not formats.claims(path)
    (tmp_path / world).write_text("30\n0\n0\n-30\n366030\n5807070\n")
    assert_grid(formats.read(path).cube, epsg=None)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize("count", [1, 3])
def test_alpha_is_a_mask(tmp_path, name, count):
    alpha = np.full((1, 14, 22), 255, np.uint8)
    alpha[:, :9] = 0
    path = picture(tmp_path / name, np.concatenate([RGB[:count], alpha]))
    assert_values(formats.read(path).cube, np.where(alpha, RGB[:count], np.nan))


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.vrt"])
def test_a_palette_gives_its_colours(tmp_path, name):
    indexed = Image.fromarray(np.moveaxis(RGB, 0, -1)).quantize(16)
    indexed.save(path := tmp_path / name.replace(".vrt", ".png"))
    if name == "a.vrt":
        rasterio.shutil.copy(path, tmp_path / name, "VRT")
    # A TIFF's palette has 16 bits, which older versions of GDAL round down.
    colours = np.moveaxis(np.array(indexed.convert("RGB")), -1, 0)
    assert_values(formats.read(tmp_path / name).cube, colours, tolerance=name == "a.tif")


def test_a_palette_that_only_displays_numbers_is_not_applied(tmp_path):
    def coloured(name, values):
        with rasterio.open(builders.geotiff(tmp_path / name, values), "r+") as target:
            target.write_colormap(1, {index: (255 - index, index, 9) for index in range(256)})
        return formats.read(tmp_path / name).cube

    assert len(coloured("picture.tif", RGB[0]).data) == 3
    assert_values(coloured("mask.tif", RGB[0] % 2), RGB[0] % 2)
    assert_values(coloured("counts.tif", CUBE[0].astype("u2")), CUBE[0])
    assert_values(coloured("S2A_B02.tif", RGB[0]), RGB[0])
    lut = np.arange(768).reshape(3, 256).astype("u1") // np.array([[1], [2], [3]], "u1")
    tifffile.imwrite(tmp_path / "fiji.tif", RGB[0], imagej=True, colormap=lut)
    assert_values(formats.read(tmp_path / "fiji.tif").cube, RGB[0])


@pytest.mark.parametrize("orientation", range(2, 9))
@pytest.mark.parametrize("name", ["a.jpg", "a.tif"])
def test_a_photograph_is_turned_upright_unless_a_world_file_places_it(tmp_path, name, orientation):
    stored = Image.fromarray(np.moveaxis(RGB, 0, -1))
    stored.getexif()[ExifTags.Base.Orientation] = orientation
    options = {"quality": 100, "subsampling": 0} if name == "a.jpg" else {}
    stored.save(tmp_path / name, exif=stored.getexif(), **options)
    cube = formats.read(tmp_path / name).cube
    assert_values(cube, np.moveaxis(np.array(ImageOps.exif_transpose(stored)), -1, 0), 4)
    assert "turned upright" in cube.notes[0]
    (tmp_path / "a.wld").write_text("30\n0\n0\n-30\n366030\n5807070\n")
    cube = formats.read(tmp_path / name).cube
    assert_values(cube, RGB, 4)
    assert "is not applied" in cube.notes[0]


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.jp2"])
def test_a_truncated_picture_is_refused(tmp_path, name):
    path = picture(tmp_path / name, builders.pattern((3, 90, 90), np.uint8))
    with pytest.raises(InputError, match=f"{name} is truncated"):
        formats.read(cut(path, -900)).cube.data[:]


@pytest.mark.parametrize("nodata", [0, 255])
def test_a_photograph_loses_only_pixels_that_are_nodata_in_every_band(tmp_path, nodata):
    stored = RGB.copy()
    stored[:, 0, 0] = stored[1, 5, 5] = nodata
    expected = stored.astype(float)
    expected[:, 0, 0] = np.nan
    assert_values(formats.read(builders.geotiff(tmp_path / "a.tif", stored, nodata=nodata)).cube, expected)


def test_jpeg_2000(tmp_path):
    path = products.raster(tmp_path / "a.JP2", CUBE.astype("u2"), "JP2OpenJPEG")
    assert_values(formats.read(path).cube, CUBE)
    assert_grid(formats.read(path).cube)
    assert formats.claims(path)


def reflectance(bands, scaled=True):
    counts = np.array([products.sentinel2_counts(band) for band in bands], float)
    counts[:, 0, :2] = np.nan
    offsets = np.array([1000 + products.S2_BANDS.index(band) for band in bands])[:, None, None]
    return (counts - offsets) / 10_000 if scaled else counts


@pytest.mark.parametrize("level", ["L1C", "L2A"])
def test_a_safe_folder_its_metadata_or_its_zip(tmp_path, level):
    folder = products.sentinel2(tmp_path, level)
    parts = (next(folder.glob(name)) for name in ("MTD*", "*.safe", "*/*/IMG_DATA"))
    for path in (folder, *parts, products.packed(folder)):
        product = formats.read(path)
        assert_values(product.cube, reflectance(COARSE), 1e-8)
        assert_values(product.pan, reflectance(SHARP), 1e-8)
        assert_grid(product.pan, (10, 0, 366_015, 0, -10, 5_807_085))
        assert product.cube.wavelengths.tolist() == [704.1, 740.5, 782.8, 864.7, 1613.7, 2185.7]
        assert product.pan.wavelengths.tolist() == [492.4, 559.8, 664.6, 832.8]
        assert formats.claims(path)
    band = formats.read(next(folder.rglob("T33*_B08*.jp2"))).cube
    assert_values(band, reflectance(["08"]), 1e-8)
    for raster in (product.cube, product.pan, band):
        assert np.flatnonzero(raster.mask.data[0, 0]).tolist() == ([1, 3, 8, 9] if level == "L2A" else [2])


def test_sentinel2_sharpens_with_its_10_m_bands_in_any_order_or_by_a_wildcard(tmp_path):
    folder = products.sentinel2(tmp_path, "L1C")
    cube, bands = builders.geotiff(tmp_path / "cube.tif", CUBE[:, :8, :12]), next(folder.glob("*/*/IMG_DATA"))
    products.raster(bands / "T33UUB_20220724T102021_TCI.jp2", builders.pattern((3, 24, 36), "u1"), "JP2OpenJPEG", 10)
    for hs, pan in ((cube, folder), (folder, cube), ([cube, *bands.iterdir()], None)):
        assert load_inputs(hs, pan, None, None, {}).scene.sharp.shape == (4, 24, 36)
    product = formats.read_several(bands.iterdir())
    assert_values(product.cube, reflectance(COARSE), 1e-8)
    assert "60 m bands are left out" in " ".join(product.cube.notes)
    assert len(formats.read_several([*bands.glob("*B0[12389]*")]).cube.data) == 2


@pytest.mark.parametrize("name", ["B{}.tif", "T33UUB_20170527T102021_B{}.tiff", "2023_Sentinel-2_L2A_B{}_(Raw).tiff"])
def test_a_folder_of_sentinel2_bands(tmp_path, name):
    for bands in (SHARP, ("01", *COARSE)):
        for band in bands:
            counts = products.sentinel2_counts(band)
            builders.geotiff(tmp_path / name.format(band), counts, pixel=products.S2_METRES[band])
        product = formats.read(tmp_path)
        assert_values(product.pan or product.cube, reflectance(SHARP, scaled=False))
    assert_values(product.cube, reflectance(COARSE, scaled=False))
    builders.geotiff(tmp_path / "T33UUB_20200101T102021_B02.tif", PAN)
    assert_refused(tmp_path, "2 Sentinel-2 scenes")


def test_several_files_are_sorted_by_pixel_size_and_wavelength(tmp_path):
    vnir = builders.envi(tmp_path / "vnir.img", CUBE[2::-1], WAVELENGTHS[2::-1], corner=builders.UTM)
    swir = builders.geotiff(tmp_path / "swir.tif", CUBE[3:], WAVELENGTHS[3:])
    degrees = {"crs": "EPSG:4326", "transform": Affine(7e-5, 0, 13, 0, -4.5e-5, 52)}
    red, blue = (builders.geotiff(tmp_path / f"{9 - i}.tif", PAN[:9, :9] + i, **degrees) for i in (0, 1))
    product = formats.read_several([red, swir, blue, vnir, vnir.with_suffix(".hdr")])
    assert_values(product.cube, CUBE)
    assert product.cube.wavelengths.tolist() == WAVELENGTHS
    assert_values(product.pan, np.stack([PAN[:9, :9], PAN[:9, :9] + 1]))
    assert {vnir, swir} < set(product.cube.files)
    assert formats.read_several([swir, vnir]).pan is None
    plain = formats.read_several([swir, builders.geotiff(tmp_path / "plain.tif", CUBE[:1])]).cube
    assert_values(plain, CUBE[[3, 4, 0]])
    assert plain.notes[0].doubt


def test_a_product_among_several_files_gives_the_part_that_is_needed(tmp_path):
    cube = builders.prisma(tmp_path / "a.he5", CUBE, PAN, WAVELENGTHS)
    product = formats.read_several([products.sentinel2(tmp_path, "L1C"), cube])
    assert (len(product.cube.data), len(product.pan.data)) == (5, 4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"pixel": 10}, "3 pixel sizes"), ({"corner": (32633, 0, 9)}, "on different grids"), ({}, "leave it out")],
)
def test_files_that_make_no_pair_are_refused(tmp_path, options, cause):
    paths = [
        builders.geotiff(tmp_path / "a.tif", CUBE, WAVELENGTHS),
        builders.geotiff(tmp_path / "p.tif", PAN, pixel=5),
    ]
    with pytest.raises(InputError, match=cause) as caught:
        formats.read_several([*paths, builders.geotiff(tmp_path / "b.tif", CUBE[:2], WAVELENGTHS[:2], **options)])
    assert "b.tif" in str(caught.value)


def test_the_real_sharp_images(shared):
    product = formats.read(shared / "real/sentinel2")
    assert (product.cube.data.shape, product.pan.data.shape) == ((6, 300, 300), (4, 600, 600))
    assert (product.pan.data[0].min(), product.cube.data[0].max()) == (720, 3175)
    assert np.isnan(formats.read(shared / "real/neon/rgb.tif").cube.data[:]).sum((1, 2)).tolist() == [6, 6, 6]
