"""The spectra of field plots, from any file of them."""

import csv
import shutil

import numpy as np
import pytest
import shapely

import napari_rpnn
from napari_rpnn import InputError, ResultWarning, Run
from tests.formats import builders
from tests.pairs import ALIGNED, make_pair
from tests.vectors import on_ground, vector_file

CUBE = builders.pattern((3, 20, 30))
CUBE[:, 15, 25] = np.nan
PLACE = shapely.Point(7.5, 4.5)
LON, LAT = on_ground(PLACE).coords[0]
X, Y = on_ground(PLACE, builders.UTM[0]).coords[0]


@pytest.fixture
def image(tmp_path):
    return builders.geotiff(tmp_path / "cube.tif", CUBE, [500, 600, 700], pixel=10)


def table_in(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def column(rows, key):
    return np.array([row[key] for row in rows], float)


def sexagesimal(degrees):
    return f"{int(degrees)}°{int(degrees * 60 % 60)}'{degrees * 3600 % 60:.3f}\""


TABLES = {
    "plain": f"name,lon,lat\n007,{LON},{LAT}\n".encode(),
    "german": f"sep=;\r\nBreite;Länge;Plot ID\r\n{LAT};{LON};007\r\n;;\r\n".replace(".", ",").encode("cp1252"),
    "unicode text": f"Site\tLatitude (°)\tLongitude (°)\n007\t{LAT}\t{LON}".encode("utf-16"),
    "title": f'Field work 2024,,\n\nid,Easting [m],Northing [m]\n007,"{X:,.1f}","{Y:,.1f}"\n'.encode("utf-8-sig"),
    "whole metres": f'id,x,y\n007,"{X:,.0f}","{Y:,.0f}"\n'.encode(),
    "whole metres, german": f"id;x;y\n007;{X:,.0f};{Y:,.0f}\n".replace(",", ".").encode(),
    "x is longitude": f"X,Y,name\n{LON},{LAT},007".encode(),
    "own crs": "name,x,y,epsg\n007,{},{},3857".format(*on_ground(PLACE, 3857).coords[0]).encode(),
    "minutes": f"name;lat;lon\n007;{sexagesimal(LAT)}N;{sexagesimal(LON)} E".encode(),
    "wkt": f'WKT,name\n"POINT ({X} {Y})",007'.encode(),
    "pixels": b"name,row,col\n007,4,7",
}


@pytest.mark.parametrize("form", TABLES)
def test_a_table_is_read_however_it_was_saved(tmp_path, cli, image, form):
    (tmp_path / "plots.csv").write_bytes(TABLES[form])
    code, _, said = cli("spectra", image, "--points", tmp_path / "plots.csv", "-o", tmp_path / "out.csv")
    rows = table_in(tmp_path / "out.csv")
    assert (code, said, [row["name"] for row in rows]) == (0, "", ["007"] * 3)
    assert column(rows, "value").tolist() == CUBE[:, 4, 7].tolist()
    assert column(rows, "wavelength").tolist() == [500, 600, 700]
    assert [float(rows[0][key]) for key in ("longitude", "latitude")] == pytest.approx([LON, LAT], abs=1e-6)
    assert [float(rows[0][key]) for key in "xy"] == pytest.approx([X, Y], abs=0.1)


@pytest.mark.parametrize(("name", "epsg"), [("a.geojson", 4326), ("a.gpkg", 3035), ("a.kml", 4326)])
def test_a_polygon_gives_its_mean_and_a_radius_that_of_a_disc(tmp_path, image, name, epsg):
    plots = {"Wiese ä": shapely.box(2, 3, 6, 5), "tree": PLACE, "tiny": shapely.box(9.1, 9.1, 9.3, 9.3)}
    rows = napari_rpnn.spectra(image, vector_file(tmp_path / name, plots, epsg), radius=12)
    disc = CUBE[:, [3, 4, 4, 4, 5], [7, 6, 7, 8, 7]]
    assert [(row["name"], row["pixels"]) for row in rows[::3]] == [("Wiese ä", 8), ("tree", 5), ("tiny", 1)]
    expected = [CUBE[:, 3:5, 2:6].mean((1, 2)), disc.mean(1), CUBE[:, 9, 9]]
    np.testing.assert_allclose(column(rows, "value"), np.ravel(expected), rtol=1e-6)


@pytest.mark.parametrize(("corner", "pixel", "count"), [((4326, 10, 60), 1e-4, 7), ((3857, 1e6, 8.4e6), 20, 5)])
def test_a_radius_is_in_metres_on_the_ground(tmp_path, corner, pixel, count):
    """At 60 degrees north the first has pixels of 5.6 x 11.1 m, and the second of 10 m."""
    image = builders.geotiff(tmp_path / "cube.tif", CUBE, corner=corner, pixel=pixel)
    (tmp_path / "plots.csv").write_text("row,col\n4,7")
    assert napari_rpnn.spectra(image, tmp_path / "plots.csv", radius=12)[0]["pixels"] == count


def test_plots_without_values_keep_their_rows_and_names_stay_text(tmp_path, image):
    lines = ["name,x,y", f"=1+1,{X},{Y}", "far,0,9000000", f"hole,{X + 180},{Y - 110}", '"lost,\nfound",,']
    (tmp_path / "plots.csv").write_text("\n".join(lines))
    with pytest.warns(ResultWarning) as caught:
        napari_rpnn.spectra(image, tmp_path / "plots.csv", output=tmp_path / "out.csv")
    rows = table_in(tmp_path / "out.csv")[::3]
    assert [(row["name"], bool(row["value"]), row["notice"]) for row in rows] == [
        ("'=1+1", True, ""),
        ("far", False, "off the scene"),
        ("hole", False, "on nodata"),
        ("lost, found", False, "without a position"),
    ]
    assert "Plots off the scene: far." in str(caught[0].message)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a,13.0,52.3", "needs a row of titles"),
        ("name,lon,lat\na,13.0,north", "line 2: lat 'north' is not a number"),
        ("name,lon,lat\na,13,03,52,39", "line 2, has more cells"),
        ("name,lon,lat\n", "holds no plots"),
    ],
)
def test_a_table_that_cannot_be_understood_is_refused(tmp_path, image, text, words):
    (tmp_path / "plots.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        napari_rpnn.spectra(image, tmp_path / "plots.csv", output=tmp_path / "out.csv")
    assert not (tmp_path / "out.csv").exists()


def test_plots_that_are_no_file_are_refused_in_a_sentence(image):
    with pytest.raises(InputError, match="points must name a file"):
        napari_rpnn.spectra(image, [(LON, LAT)])


def test_a_latitude_past_the_pole_is_a_plot_without_a_position(tmp_path, image):
    (tmp_path / "plots.csv").write_text("name,lon,lat\nTotal,39.2,157.2")
    with pytest.warns(ResultWarning) as caught:
        napari_rpnn.spectra(image, tmp_path / "plots.csv")
    assert [str(one.message) for one in caught] == ["Plots without a position: Total. Their rows have no values."]


def test_the_plots_own_file_is_never_overwritten(tmp_path, image):
    (plots := tmp_path / "plots.csv").write_bytes(TABLES["plain"])
    with pytest.raises(InputError, match="is an input"):
        napari_rpnn.spectra(image, plots, output=plots, overwrite=True)
    assert plots.read_bytes() == TABLES["plain"]


def test_the_error_comes_from_the_run_the_pair_or_its_own_file(tmp_path):
    files = make_pair(bands=3).files(tmp_path / "pair")
    (plots := tmp_path / "plots.csv").write_bytes(TABLES["plain"])
    with Run(*files, **ALIGNED) as run:
        run.save(tmp_path / "plain.tif")
        expected = run.error[:, 4, 7]
        found = [napari_rpnn.spectra(run, plots), napari_rpnn.spectra(tmp_path / "plain.tif", plots)]
    (other := tmp_path / "other").mkdir()
    napari_rpnn.fuse(*files, output=other / "out.tif", error=other / "error.tif", **ALIGNED)
    napari_rpnn.fuse(*files, output=tmp_path / "sharper.tif", beta=2, **ALIGNED)
    with pytest.raises(InputError, match="another run wrote it"):
        napari_rpnn.spectra(tmp_path / "sharper.tif", plots, error=other / "error.tif")
    with pytest.raises(InputError, match="holds a result, and no error"):
        napari_rpnn.spectra(other / "out.tif", plots, error=tmp_path / "plain.tif")
    shutil.rmtree(tmp_path / "pair")
    for rows in (*found, napari_rpnn.spectra(other / "out.tif", plots)):
        np.testing.assert_allclose(column(rows, "error"), expected, rtol=0.02)
    assert np.isnan(column(napari_rpnn.spectra(tmp_path / "plain.tif", plots), "error")).all()
