import gzip

import numpy as np
import pytest

from napari_rpnn import formats
from tests.formats import builders
from tests.formats.checks import CUBE, WAVELENGTHS, assert_grid, assert_refused, assert_values, cut


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize("dtype", ["u1", "<i2", ">u2", ">f4", "<f8", "<i8"])
def test_every_interleave_and_type(tmp_path, interleave, dtype):
    path = tmp_path / "a.img"
    builders.envi(path, CUBE.astype(dtype), WAVELENGTHS, interleave=interleave, offset=13, corner=builders.UTM)
    cube = formats.read(path).cube
    assert_values(cube, CUBE)
    assert_grid(cube)
    assert cube.wavelengths.tolist() == WAVELENGTHS
    assert cube.notes == ()


@pytest.mark.parametrize(
    ("data", "header"),
    [
        ("x", "x.hdr"),
        ("x.dat", "x.dat.hdr"),
        ("x.RAW", "x.HDR"),
        ("x.v1.bil", "x.v1.hdr"),
        ("x.v1", "x.v1.hdr"),
    ],
)
def test_either_file_opens_under_any_naming(tmp_path, data, header):
    builders.envi(tmp_path / "a.img", CUBE).rename(tmp_path / data)
    (tmp_path / "a.hdr").rename(tmp_path / header)
    for name in (data, header):
        cube = formats.read(tmp_path / name).cube
        assert_values(cube, CUBE)
        assert cube.files == (tmp_path / data, tmp_path / header)
        assert formats.claims(tmp_path / name)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "latin-1", "utf-16"])
def test_a_header_from_the_wild(tmp_path, encoding):
    path = builders.envi(tmp_path / "a.img", CUBE[:3].astype("<i2"))
    text = """ENVI
; made in Málaga = by hand {
description = {bands = 9;
 more}
SAMPLES=22
Lines   = 14 ; rows
bands = 3
Data  Type = 2
interleave = BSQ
sensor type =
wavelength units = Unknown
Wavelengths =
{, 0.45,
; the green one
 0.55, 0.65, }
fwhm = {0.01,0.01,0.02}
bbl = {1.0, 0.0, 1}
"""
    path.with_suffix(".hdr").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    cube = formats.read(path).cube
    assert_values(cube, CUBE[:3])
    assert (cube.wavelengths.tolist(), cube.fwhm.tolist()) == ([450, 550, 650], [10, 10, 20])
    assert cube.bad.tolist() == [False, True, False]
    assert cube.grid is None


def test_nodata_is_in_stored_units_and_negatives_stay(tmp_path):
    stored = (CUBE - 60).astype(np.int16)
    stored[:, :2] = -9999
    fields = {"data ignore value": "-9.99900000e+003", "reflectance scale factor": 100}
    cube = formats.read(builders.envi(tmp_path / "a.img", stored, fields=fields)).cube
    assert_values(cube, np.where(stored == -9999, np.nan, stored / 100), 1e-7)


def test_compressed_data(tmp_path):
    path = builders.envi(tmp_path / "a.img", CUBE, interleave="bil", fields={"file compression": 1})
    path.write_bytes(gzip.compress(path.read_bytes()))
    assert_values(formats.read(path).cube, CUBE)
    path.write_bytes(gzip.decompress(path.read_bytes()))
    assert_values(formats.read(path).cube, CUBE)


def test_wavelengths_that_gdal_kept_out_of_the_header(tmp_path):
    path = builders.envi(tmp_path / "a.img", CUBE[:2], fields={"band names": "{450.5 Nanometers,\n550 Nanometers}"})
    assert formats.read(path).cube.wavelengths.tolist() == [450.5, 550]
    (tmp_path / "a.img.aux.xml").write_text(
        '<PAMDataset><Metadata domain="ENVI"><MDI key="fwhm">{8, 9}</MDI><MDI key="bbl">{0, 1}</MDI>'
        "</Metadata></PAMDataset>"
    )
    cube = formats.read(path).cube
    assert (cube.wavelengths.tolist(), cube.fwhm.tolist(), cube.bad.tolist()) == (
        [450.5, 550],
        [8, 9],
        [1, 0],
    )


def test_a_list_of_the_wrong_length_is_set_aside_with_a_note(tmp_path):
    cube = formats.read(builders.envi(tmp_path / "a.img", CUBE, [450, 550])).cube
    assert cube.wavelengths is None
    assert "2 wavelengths for 5 bands" in cube.notes[0]


def test_an_arbitrary_grid_is_none(tmp_path):
    fields = {"map info": "{Arbitrary, 1, 1, 0, 0, 1, 1, 0, North}"}
    assert formats.read(builders.envi(tmp_path / "a.img", CUBE, fields=fields)).cube.grid is None


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"bands": 2001}, "limit is 2,000"),
        ({"lines": 10**12}, "limit is 40,000"),
        ({"samples": 0}, "no image"),
        ({"samples": None}, "lacks the field 'samples'"),
        ({"lines": "many"}, "number is needed"),
        ({"data type": 6}, "data type"),
        ({"interleave": "zigzag"}, "interleave"),
        ({"wavelength": "{450, 550"}, "closing brace"),
        ({"map info": "{UTM, 1, 1}"}, "map info"),
    ],
)
def test_faulty_headers_are_refused(tmp_path, fields, cause):
    assert_refused(builders.envi(tmp_path / "a.img", CUBE, fields=fields), cause, "a.")


def test_truncated_or_headless_data_is_refused(tmp_path):
    path = cut(builders.envi(tmp_path / "a.img", CUBE), -1)
    assert_refused(path, "truncated: it has 6,159 bytes")
    path.with_suffix(".hdr").unlink()
    assert_refused(path, "no ENVI header")
