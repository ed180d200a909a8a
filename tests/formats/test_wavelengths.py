from random import Random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_rpnn import formats
from napari_rpnn.errors import InputError

CLEAN = [450.5, 550, 1650.25]
FORMS = [
    "450.5, 550, 1650.25",
    "450.5,550,1650.25,",
    "450.5 550 1650.25",
    "450.5 nm, 550nm, 1.65025 µm",
    "450.5 nm 550 nm 1650.25 nm",
    "[450.5, 550,\n 1650.25]",
    "wavelengths = [450.5; 550; 1650.25];",
    "450,5; 550; 1650,25",
    "450,5 550 1650,25",
    "450,5\n550\n1650,25\n\n",
    "450,5\n550,0\n1.650,25",
    "450.5\n550\n1,650.25",
    "450,5\n550\n1 650,25",
    '"450,5"\n"550"\n"1650,25"',
    "0.4505\n0.55\n1.65025",
    "0,4505\n0,55\n1,65025",
    "4.505e+02\n5.5e+02\n1.65025E3",
    "# centres, 2024\nWavelength (nm)\n450.5\n550 # green\n1650.25",
    "PRISMA 2020 bands\n450.5\n550\n1650.25",
    "1,450.5\n2,550\n3,1650.25",
    "8 450.5 10\n9 550 10\n14 1650.25 12",
    ",0\n0,450.5\n1,550\n2,1650.25",
    "0\n450.5\n550\n1650.25",
    "B1,450.5\nB2,550\nB3,1650.25",
    "Band 1: 450.5 nm\nBand 2: 550 nm\nBand 3: 1650.25 nm",
    "sep=;\nBand;Wellenlänge;FWHM\n1;450,5;10\n2;550;10\n3;1650,25;12\n;;",
    "fwhm,min,center_wavelength\n10,445,450.5\n10,545,550\n12,1644,1650.25",
    "band\twavelength (um)\n1\t0.4505\n2\t0.55\n3\t1.65025",
    "Band   Wavelength (nm)   FWHM (nm)\n1   450.5   10\n2   550   10\n3   1650.25   12",
    "1,2,3\n450.5,550,1650.25",
    "b1,b2,b3\n450.5,550,1650.25",
    "band,1,2,3\nwavelength,450.5,550,1650.25\nfwhm,10,10,12",
    '{"wavelengths": [450.5, 550, 1650.25]}',
    "ENVI\nwavelength units = Micrometers\nwavelength = {0.4505,\n0.55, 1.65025}",
]


@pytest.mark.parametrize("text", FORMS)
def test_lists_as_people_write_them(text):
    assert formats.parse_wavelengths(text, "list").tolist() == CLEAN


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("550", [550]),
        ("450,550", [450, 550]),
        ("450,550, 650", [450, 550, 650]),
        ("450,5", [450.5]),
        ("450,512\n550,734", [450.512, 550.734]),
        ("1,450\n2,550\n3,650", [450, 550, 650]),
        ("0,450\n0,550\n1,650", [450, 550, 1650]),
        ("950\n1,002\n2,200", [950, 1002, 2200]),
        ("650 450 450", [650, 450, 450]),
        ("400\n401\n402", [400, 401, 402]),
        ("400, 410,\n420, 430,", [400, 410, 420, 430]),
    ],
)
def test_commas_and_order(text, expected):
    assert formats.parse_wavelengths(text, "list").tolist() == expected


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings(tmp_path, encoding, newline):
    path = tmp_path / "longueurs d'onde é.csv"
    path.write_bytes(newline.join(["Länge (µm)", "0,4505", "0,55", "1,65025"]).encode(encoding))
    assert formats.read_wavelengths(path).tolist() == CLEAN


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "no wavelengths"),
        (b"red\ngreen", "no wavelengths"),
        (b"450\nn/a\n650", "'n/a' as wavelength 2"),
        (b"450\n55O\n650", "'55O' as wavelength 2"),
        (b"450\n550\n65O", "'65O' as wavelength 3"),
        (b"wavelength\nn/a\n550\n650", "'n/a' as wavelength 1"),
        (b"450\n-550", "positive"),
        (b"0.45\n550", "mixes units"),
        (b"1\n2\n3", "band numbers"),
        (b"450 470\n440 460\n430 450", "several columns"),
        (b"PK\3\4\x14\0\6\0", "not a text file"),
    ],
)
def test_refusals_name_the_file_and_the_cause(tmp_path, data, cause):
    (tmp_path / "list.txt").write_bytes(data)
    with pytest.raises(InputError, match=f"list.txt .*{cause}"):
        formats.read_wavelengths(tmp_path / "list.txt")


def test_arrays_in_any_unit():
    assert formats.to_nm([[0.45], [2.2]]).tolist() == [450, 2200]
    assert formats.to_nm([450, 2200], "Micrometers").tolist() == [450, 2200]
    assert formats.to_nm([10_000], "Wavenumber").tolist() == [1000]
    for values in ([], [np.nan], np.ones((2, 2)), ["red"], None):
        with pytest.raises(InputError):
            formats.to_nm(values)


@given(
    st.lists(st.integers(35_000, 250_000), min_size=3, max_size=30),
    st.sampled_from([("\n", "."), ("\n", ","), (", ", "."), (",", "."), (";", ","), ("\t", ","), (" ", ".")]),
    st.booleans(),
)
def test_any_list_comes_back(hundredths, style, micrometres):
    separator, point = style
    texts = [f"{value / 100_000:.5f}" if micrometres else f"{value / 100:.2f}" for value in hundredths]
    text = separator.join(text.replace(".", point) for text in texts)
    assert formats.parse_wavelengths(text, "list") == pytest.approx(np.array(hundredths) / 100)


@given(st.sampled_from(FORMS), st.integers(0, 10**6))
def test_a_mangled_list_is_read_or_refused(text, seed):
    random = Random(seed)
    for _ in range(20):
        at = random.randrange(len(text) + 1)
        text = (
            text[:at] + random.choice([*",;.\t\n \"'#e-9{}=\0²", "", "nm", "e999"]) + text[at + random.randrange(3) :]
        )
        try:
            values = formats.parse_wavelengths(text, "list")
        except InputError:
            continue
        assert values.ndim == 1
        assert ((values > 0) & np.isfinite(values)).all()


@pytest.mark.parametrize("title", ["", "band wavelength\n"])
@pytest.mark.parametrize("first", [0, 1, 8])
def test_a_band_number_before_a_space_is_not_taken_for_thousands(title, first):
    for centres in ([450.5, 550, 650.25], [450, 950, 1650, 2200]):
        rows = "".join(f"{number} {centre}\n" for number, centre in enumerate(centres, first))
        assert formats.parse_wavelengths(title + rows).tolist() == centres
    assert formats.parse_wavelengths("865\n1 610\n2 200").tolist() == [865, 1610, 2200]
