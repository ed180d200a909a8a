"""Any raster of GDAL's opens, and no file runs code, opens a connection or writes outside its temporary folder."""

import bz2
import gzip
import io
import lzma
import select
import socket
import tarfile
import zipfile

import numpy as np
import pytest
import rasterio.shutil
from rasterio.errors import RasterioIOError

from napari_rpnn import formats
from napari_rpnn.formats.io import archives, gdal
from tests.formats import builders, products
from tests.formats.checks import CUBE, PAN, WAVELENGTHS, assert_grid, assert_refused, assert_values, cut


@pytest.fixture
def url(monkeypatch):
    """The address of a port of the test's own, to which nothing may connect."""
    monkeypatch.setenv("GDAL_HTTP_TIMEOUT", "1")
    for key in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(key, raising=False)
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield f"http://127.0.0.1:{server.getsockname()[1]}/a.tif"
        assert not select.select([server], [], [], 0)[0]


def vrt(path, source, band="", more=""):
    path.write_text(
        f'<VRTDataset rasterXSize="22" rasterYSize="14"><VRTRasterBand dataType="Float32" band="1" {band}>{more}'
        f'<SimpleSource><SourceFilename relativeToVRT="1">{source}</SourceFilename></SimpleSource>'
        "</VRTRasterBand></VRTDataset>"
    )
    return path


@pytest.mark.parametrize(
    ("driver", "name"),
    [
        ("HFA", "a.img"),
        ("EHdr", "a.bil"),
        ("ERS", "a.ers"),
        ("PCIDSK", "a.pix"),
        ("RRASTER", "a.grd"),
        ("Zarr", "a.zarr"),
    ],
)
def test_other_formats_of_gdal(tmp_path, driver, name):
    cube = formats.read(products.raster(tmp_path / name, CUBE, driver)).cube
    assert_values(cube, CUBE)
    assert cube.grid.transform == (30, 0, 366_015, 0, -30, 5_807_085)


@pytest.mark.parametrize(("driver", "name"), [("NITF", "a.ntf"), ("PCIDSK", "a.pix")])
def test_the_header_of_an_envi_copy_does_not_make_raw_pixels_of_a_file(tmp_path, driver, name):
    builders.envi(tmp_path / "a.img", CUBE)
    rasterio.shutil.copy(builders.geotiff(tmp_path / "b.tif", CUBE), tmp_path / name, driver)
    assert_values(formats.read(tmp_path / name).cube, CUBE)


def test_a_vrt_of_local_files(tmp_path):
    source = builders.geotiff(tmp_path / "a.tif", CUBE, WAVELENGTHS)
    rasterio.shutil.copy(source, tmp_path / "a.vrt", "VRT")
    cube = formats.read(tmp_path / "a.vrt").cube
    assert_values(cube, CUBE)
    assert_grid(cube)
    assert (cube.wavelengths.tolist(), source in cube.files) == (WAVELENGTHS, True)
    assert source in formats.read(vrt(tmp_path / "b.vrt", "a.vrt")).cube.files
    builders.envi(tmp_path / "raw.img", CUBE)
    assert_values(formats.read(vrt(tmp_path / "c.vrt", "raw.img")).cube, CUBE[0])
    source.unlink()
    assert_refused(tmp_path / "a.vrt", "a.tif, which does not exist")
    assert_refused(vrt(tmp_path / "d.vrt", "d.vrt"), "names itself")


@pytest.mark.parametrize("form", ["{}", "/vsicurl/{}", "/vsizip//vsicurl/{}", 'NETCDF:"{}":a', "vrt://{}"])
def test_a_vrt_may_name_local_files_only(tmp_path, url, form):
    assert_refused(vrt(tmp_path / "inner.vrt", form.format(url)), "local files only")
    assert_refused(vrt(tmp_path / "outer.vrt", "inner.vrt"), "local files only", "inner.vrt")
    assert formats.claims(tmp_path / "outer.vrt")


def test_the_description_of_a_web_service_is_not_opened(tmp_path, url):
    path = tmp_path / "a.xml"
    path.write_text(f"<GDAL_WMTS><GetCapabilitiesUrl>{url}</GetCapabilitiesUrl></GDAL_WMTS>")
    assert_refused(path, "not an image")
    assert_refused(vrt(tmp_path / "a.vrt", "a.xml"), "not an image", "a.xml")


@pytest.mark.parametrize("form", ["{}", "/vsicurl/{}", "/vsicurl_streaming/{}"])
def test_gdal_itself_has_no_network_in_a_session(url, form):
    with gdal.session(), pytest.raises(RasterioIOError):
        gdal.GdalArray.open(form.format(url), ["GTiff", "HTTP"])


def test_a_python_function_in_a_vrt_is_not_run(tmp_path, monkeypatch):
    monkeypatch.setenv("GDAL_VRT_ENABLE_PYTHON", "YES")
    builders.geotiff(tmp_path / "a.tif", CUBE)
    code = "<PixelFunctionType>math.sqrt</PixelFunctionType><PixelFunctionLanguage>Python</PixelFunctionLanguage>"
    assert_refused(vrt(tmp_path / "a.vrt", "a.tif", 'subClass="VRTDerivedRasterBand"', code), "Python function")


@pytest.mark.parametrize("name", ["../a.tif", "b/../../a.tif", "..\\a.tif", "{}/a.tif"])
def test_an_archive_names_nothing_outside_its_folder(tmp_path, monkeypatch, name):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as packed:
        packed.writestr(name.format(tmp_path), "pixels")
    with tarfile.open(tmp_path / "a.tar", "w") as packed:
        packed.addfile(tarfile.TarInfo(name.format(tmp_path)), io.BytesIO())
    for path in (tmp_path / "a.zip", tmp_path / "a.tar"):
        assert_refused(path, "outside its folder")
    assert len(list(tmp_path.iterdir())) == 2


def test_a_link_in_a_tar_is_not_followed(tmp_path):
    link = tarfile.TarInfo("a.tif")
    link.type, link.linkname = tarfile.SYMTYPE, str(builders.geotiff(tmp_path / "b.tif", CUBE))
    with tarfile.open(tmp_path / "a.tar", "w") as packed:
        packed.addfile(link)
    assert_refused(tmp_path / "a.tar", "holds no image")


def test_the_limits_hold_inside_an_archive(tmp_path, monkeypatch):
    products.raster(tmp_path / "scene/a.tif", np.zeros((1, 40_001), "u1"), "GTiff")
    path = products.packed(tmp_path / "scene", "gztar")
    assert_refused(path, "limit is 40,000", "a.tif")
    monkeypatch.setattr(archives, "MAX_UNPACKED_BYTES", 1000)
    assert_refused(path, "unpacks to more than")


def test_archives_named_as_a_pair_are_not_unpacked_without_end(tmp_path):
    inner = products.packed(products.raster(tmp_path / "scene/a.tif", CUBE, "GTiff").parent)
    with zipfile.ZipFile(tmp_path / "both.zip", "w") as packed:
        for name in ("a.zip", "a_pan.zip"):
            packed.write(inner, name)
    assert_refused(tmp_path / "both.zip", "unpack it")


@pytest.mark.parametrize(("suffix", "module"), [(".gz", gzip), (".bz2", bz2), (".xz", lzma)])
@pytest.mark.parametrize("header", [None, "a.hdr", "a.img.hdr"])
def test_one_compressed_file_opens_within_the_limits(tmp_path, monkeypatch, suffix, module, header):
    build, plain = (builders.envi, tmp_path / "a.img") if header else (builders.geotiff, tmp_path / "a.tif")
    build(plain, CUBE, WAVELENGTHS, corner=builders.UTM)
    (path := tmp_path / (plain.name + suffix)).write_bytes(module.compress(plain.read_bytes()))
    plain.unlink()
    if header:
        (tmp_path / "a.hdr").rename(tmp_path / header)
    cube = formats.read(path).cube
    assert_values(cube, CUBE)
    assert_grid(cube)
    assert (cube.wavelengths.tolist(), cube.files) == (WAVELENGTHS, (path,))
    with monkeypatch.context() as patch:
        patch.setattr(archives, "MAX_UNPACKED_BYTES", 1000)
        assert_refused(path, "unpacks to more than")
    assert_refused(cut(path, -50), "truncated")


def test_a_folder_of_a_compressed_pair(tmp_path):
    for name, values, pixel in (("hs.tif", CUBE, 30), ("pan.tif", PAN, 5)):
        plain = builders.geotiff(tmp_path / name, values, pixel=pixel)
        (tmp_path / f"{name}.gz").write_bytes(gzip.compress(plain.read_bytes()))
    plain.unlink()
    product = formats.read(tmp_path)
    assert_values(product.cube, CUBE)
    assert_values(product.pan, PAN)
