import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image
from rasterio.enums import ColorInterp

from napari_rpnn import formats
from tests.formats import builders
from tests.formats.checks import CUBE, WAVELENGTHS, assert_grid, assert_refused, assert_values, cut

LAST = np.moveaxis(CUBE, 0, -1)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


@pytest.mark.parametrize("interleave", ["band", "pixel"])
@pytest.mark.parametrize(
    "profile",
    [
        {},
        {"compress": "lzw"},
        {"tiled": True, "blockxsize": 16, "blockysize": 16},
        {"endianness": "big", "bigtiff": "yes"},
    ],
)
def test_geotiff_in_every_layout(path, interleave, profile):
    cube = formats.read(builders.geotiff(path, CUBE, WAVELENGTHS, interleave=interleave, **profile)).cube
    assert_values(cube, CUBE)
    assert_grid(cube)
    assert cube.wavelengths.tolist() == WAVELENGTHS


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize(
    ("array", "options"),
    [
        (CUBE, {}),
        (CUBE, {"metadata": None, "byteorder": ">"}),
        (CUBE, {"imagej": True}),
        (CUBE, {"ome": True, "metadata": {"axes": "CYX"}}),
        (CUBE, {"planarconfig": "separate"}),
        (CUBE[None], {}),
        (LAST, {}),
        (LAST, {"metadata": {"axes": "YXC"}}),
        (LAST, {"planarconfig": "contig"}),
    ],
)
def test_plain_stacks(path, array, options, compression):
    tifffile.imwrite(path, array, compression=compression, **options)
    cube = formats.read(path).cube
    assert_values(cube, CUBE)
    assert cube.grid is None


def test_pages_saved_one_by_one_with_lzw(path):
    first, *others = map(Image.fromarray, CUBE)
    first.save(path, save_all=True, append_images=others, compression="tiff_lzw")
    assert_values(formats.read(path).cube, CUBE)


def test_an_imagej_stack_with_one_directory(path):
    tifffile.imwrite(path, CUBE, imagej=True, truncate=True)
    assert_values(formats.read(path).cube, CUBE)
    assert_refused(cut(path, -8), "truncated")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("shape", [(20, 18, 24), (6, 12, 60), (40, 30, 8), (9, 3, 5), (9, 5, 3)])
@pytest.mark.parametrize("last", [False, True])
def test_the_pan_settles_the_order_of_axes(path, shape, last):
    cube = builders.pattern(shape)
    tifffile.imwrite(path, np.moveaxis(cube, 0, -1) if last else cube)
    assert_values(formats.read(path, pan_shape=(3 * shape[1], 3 * shape[2])).cube, cube)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
@pytest.mark.parametrize("array", [CUBE[:4], LAST[..., :4]])
def test_a_fourth_band_is_not_mistaken_for_alpha(path, array, dtype):
    tifffile.imwrite(path, array.astype(dtype))
    assert_values(formats.read(path).cube, CUBE[:4])


@pytest.mark.parametrize("kind", ["alpha", "internal", "external"])
def test_masks_become_nodata(path, kind):
    mask = np.full(CUBE.shape[1:], 255, np.uint8)
    mask[:3, :7] = 0
    stored = np.concatenate([CUBE, mask[None]]) if kind == "alpha" else CUBE
    builders.geotiff(path, stored.astype(np.uint16))
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=kind == "internal"), rasterio.open(path, "r+") as target:
        if kind == "alpha":
            target.colorinterp = [*target.colorinterp[:-1], ColorInterp.alpha]
        else:
            target.write_mask(mask)
        target.build_overviews([2])
    assert_values(formats.read(path).cube, np.where(mask, CUBE, np.nan))


@pytest.mark.parametrize(
    ("dtype", "nodata", "stored"),
    [
        ("i2", -9999, -9999),
        ("f4", np.nan, np.nan),
        ("f4", -3.4e38, -3.4028235e38),
        ("f8", -1.7e308, -1.7e308),
    ],
)
def test_no_data_and_scale(path, dtype, nodata, stored):
    values = (CUBE - 60).astype(dtype)
    values[:, 3] = stored
    with rasterio.open(builders.geotiff(path, values, nodata=nodata), "r+") as target:
        target.scales, target.offsets = [0.5] * 5, [1] * 5
    expected = (CUBE - 60) / 2 + 1
    expected[:, 3] = np.nan
    assert_values(formats.read(path).cube, expected)


def test_sources_of_wavelengths_in_their_order(path):
    def centres():
        return formats.read(path).cube.wavelengths.tolist()

    builders.geotiff(path, CUBE[:2])
    with rasterio.open(path, "r+") as target:
        target.descriptions = ("band 1 (0.41 Micrometers)", "band 2 (0.42 µm)")
    assert centres() == [410, 420]
    path.with_suffix(".hdr").write_text("ENVI\nbands = 7\nwavelength = {1, 2}\n")
    assert centres() == [410, 420]
    path.with_suffix(".hdr").write_text("ENVI\nbands = 2\nwavelength = {510, 520}\n")
    assert centres() == [510, 520]
    assert_values(formats.read(path.with_suffix(".hdr")).cube, CUBE[:2])
    with rasterio.open(path, "r+") as target:
        for band in (1, 2):
            target.update_tags(band, ns="IMAGERY", CENTRAL_WAVELENGTH_UM=f"0.6{band}")
    assert centres() == [610, 620]
    with rasterio.open(path, "r+") as target:
        for band in (1, 2):
            target.update_tags(band, wavelength=f"0.7{3 - band}", wavelength_units="Micrometers")
    assert centres() == [720, 710]


def test_the_metadata_of_an_enmap_product(tmp_path):
    path = builders.geotiff(tmp_path / "ENMAP01-L2A-SPECTRAL_IMAGE.TIF", CUBE[:2])
    band = "<bandID><wavelengthCenterOfBand>{}</wavelengthCenterOfBand><FWHMOfBand>6</FWHMOfBand></bandID>"
    text = f"<a><bandCharacterisation>{band.format(418)}{band.format(424)}</bandCharacterisation></a>"
    (tmp_path / "ENMAP01-L2A-METADATA.XML").write_text(text)
    assert formats.read(path).cube.wavelengths.tolist() == [418, 424]


def test_a_world_file_gives_a_grid_without_a_crs(path):
    tifffile.imwrite(path, CUBE[0])
    path.with_suffix(".tfw").write_text("30\n0\n0\n-30\n366030\n5807070\n")
    assert_grid(formats.read(path).cube, epsg=None)


def test_a_vrt_is_not_followed_as_the_image_or_as_its_mask(tmp_path, path):
    other = builders.geotiff(tmp_path / "other.tif", np.zeros((1, 14, 22), np.uint8))
    text = (
        '<VRTDataset rasterXSize="22" rasterYSize="14"><VRTRasterBand dataType="Byte" band="1"><SimpleSource>'
        f"<SourceFilename>{other}</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
    )
    path.write_text(text)
    assert_refused(path, "not a TIFF")
    (tmp_path / "b.tif.msk").write_text(text)
    assert_refused(builders.geotiff(tmp_path / "b.tif", CUBE), "damaged")


@pytest.mark.parametrize("options", [{}, {"metadata": None}, {"compression": "zlib"}, {"planarconfig": "contig"}])
@pytest.mark.parametrize("size", [6, 100, 3000, -200])
def test_truncated_files_are_refused_quietly(path, options, size, caplog):
    tifffile.imwrite(path, CUBE, **options)
    assert_refused(cut(path, size), "truncated")
    assert not caplog.records


def test_what_is_not_one_cube_is_refused(path):
    tifffile.imwrite(path, np.zeros((2, 5, 6, 7), np.uint8), imagej=True)
    assert_refused(path, "four or more axes")
    tifffile.imwrite(path, CUBE[0].astype(np.complex64))
    assert_refused(path, "complex")
    tifffile.imwrite(path, np.zeros((1, 40_001), np.uint8))
    assert_refused(path, "limit is 40,000")


def test_only_remote_sensing_is_claimed(path):
    for picture in (CUBE[0], CUBE, LAST[..., :3].astype(np.uint8)):
        tifffile.imwrite(path, picture)
        assert not formats.claims(path)
    tifffile.imwrite(path, CUBE, imagej=True, resolution=(2, 2), metadata={"Labels": ["488 nm"] * 5})
    assert not formats.claims(path)
    assert formats.claims(builders.geotiff(path, CUBE[0]))
    assert formats.claims(builders.geotiff(path, CUBE[:3], WAVELENGTHS[:3], corner=None))


def test_a_scale_is_not_silently_lost_with_a_damaged_tag(path):
    with rasterio.open(builders.geotiff(path, CUBE), "r+") as target:
        target.scales = [1e-4] * 5
    path.write_bytes(path.read_bytes().replace(b"</Item>", b"</It\xffm>"))
    assert_refused(path, "scale and wavelengths")
