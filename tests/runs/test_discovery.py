"""Scenes of several files, vendors' downloads, and lists with titles."""

import pytest

from napari_rpnn import InputError
from napari_rpnn.runs.batch.discovery import find_scenes


def found(source, root):
    return {
        job.name: [path and path.relative_to(root).as_posix() for path in (job.hs, job.pan, *job.more)]
        for job in find_scenes([source], root / "out")
    }


def test_downloads_and_scenes_of_several_files_are_found(tmp_path):
    safe, hyperion = "S2A_MSIL2A_X.SAFE", "EO1H1990262002100110KZ"
    names = (
        "a/VNIR.tif", "a/SWIR.tif", "a/PAN.tif", "b/P_HCO_VNIR.hdr", "b/P_HCO_SWIR.hdr", "b/P_HCO_FULL.hdr",
        "b/P_HCO_PAN.hdr", "b/P_HCO_LATLON.hdr", "c/en/ENMAP01-METADATA.XML", "c/en/ENMAP01-SPECTRAL_IMAGE.TIF",
        "c/en/ENMAP01-QL_VNIR.TIF", f"c/{safe}/MTD_MSIL2A.xml", "d/field_cube.nc", "d/field_rgb.jpg", "d/look.png",
        f"e/{hyperion}/{hyperion}_B008_L1T.TIF", "e/EO1A1990262002100110KZ_B01_L1T.TIF", "f/s.dim", "f/s.data/b.hdr",
        "g/IMG_MS_R1C1.JP2", "g/IMG_P_R1C1.JP2", "LC08_X.tar", "h/town_hs.tif", "h/T33UUB_20170527T102021_B02.jp2",
        "i/EO1H0010012003001/EO1H0010012003001_B008.TIF", "i/EO1A0010012003001/EO1A0010012003001_B01.TIF",
        "j/milan_hs.tif.gz", "j/milan_pan.tif",
    )  # fmt: skip
    for name in names:
        (tmp_path / name).parent.mkdir(exist_ok=True, parents=True)
        (tmp_path / name).touch()
    assert found(tmp_path, tmp_path) == {
        "milan": ["j/milan_hs.tif.gz", "j/milan_pan.tif"],
        "a": ["a/VNIR.tif", "a/PAN.tif", "a/SWIR.tif"],
        "P_HCO": ["b/P_HCO_FULL.hdr", "b/P_HCO_PAN.hdr"],
        "en": ["c/en", f"c/{safe}"],
        "field": ["d/field_cube.nc", "d/field_rgb.jpg"],
        hyperion: [f"e/{hyperion}", "e/EO1A1990262002100110KZ_B01_L1T.TIF"],
        "EO1H0010012003001": ["i/EO1H0010012003001", "i/EO1A0010012003001/EO1A0010012003001_B01.TIF"],
        "s": ["f/s.dim", None],
        "IMG_R1C1": ["g/IMG_MS_R1C1.JP2", "g/IMG_P_R1C1.JP2"],
        "town": ["h/town_hs.tif", "h"],
        "LC08_X": ["LC08_X.tar", None],
    }


@pytest.mark.parametrize(
    ("text", "more"),
    [
        ("hs,pan,note\nx.tif,p.tif,checked; twice, or more", []),
        ("No.;PAN file;Cube\n1;p.tif;x.tif", []),
        ("note\tpan\ths\n\tp.tif\tx.tif", []),
        ("scene,pan\nx.tif,p.tif", []),
        ("My scenes\n\nInputs,,Remarks\npan,hs,note\np.tif,x.tif,", []),
        ('hs,pan,note\nx.tif,p.tif,"two\nlines"', []),
        ("first second\nx.tif p.tif", []),
        ("vnir,swir,pan,date\nx.tif,y.tif,p.tif,2020.1", ["y.tif"]),
    ],
)
def test_a_list_goes_by_its_titles(tmp_path, text, more):
    (tmp_path / "list.csv").write_text(text)
    assert found(tmp_path / "list.csv", tmp_path) == {"x": ["x.tif", "p.tif", *more]}
    assert find_scenes([tmp_path / "list.csv"], tmp_path / "out")[0].wavelengths is None


@pytest.mark.parametrize(
    ("text", "cause"), [("pan,hs\n\np.tif,", "Line 3 .* no cube"), ("a.tif,b,c,d", "Line 1 .* titles")]
)
def test_a_faulty_line_is_named(tmp_path, text, cause):
    (tmp_path / "list.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        find_scenes([tmp_path / "list.csv"], tmp_path / "out")
