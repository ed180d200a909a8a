"""A study area gives the whole scene's pixels inside it, and nodata outside."""

import json
import zipfile

import numpy as np
import pytest
import shapely
from matplotlib.path import Path as Outline

import napari_rpnn
from napari_rpnn import InputError, Recipe, Run
from napari_rpnn.runs.engine import blocks
from tests.formats.builders import UTM
from tests.pairs import make_pair
from tests.vectors import geojson_text, on_ground, vector_file

CORNERS = [(8.2, 6.1), (40.3, 11.7), (31.4, 33.2), (20.1, 19.3), (10.6, 30.8)]
FIELD = shapely.Polygon(CORNERS)


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    """Two files, and the field as the quickest method gives it."""
    files = make_pair(bands=3).files(tmp_path_factory.mktemp("scene"))
    return files, napari_rpnn.pansharpen(*files, area=on_ground(FIELD), method="exp")


def inside(whole):
    """The whole result, cut to the pixels whose centres lie in the field."""
    rows, cols = np.indices(whole.shape[1:]) + 0.5
    within = Outline(CORNERS).contains_points(np.c_[cols.ravel(), rows.ravel()]).reshape(rows.shape)
    return np.where(within, whole, np.nan)[:, 6:33, 8:40]


def test_a_shapely_polygon_gives_the_whole_scenes_pixels_in_memory_and_in_a_file(tmp_path, scene):
    files, _ = scene
    expected = inside(napari_rpnn.pansharpen(*files))
    np.testing.assert_allclose(napari_rpnn.pansharpen(*files, area=on_ground(FIELD)), expected, atol=2e-4)
    napari_rpnn.fuse(*files, output=tmp_path / "out.tif", area=on_ground(FIELD))
    np.testing.assert_allclose(napari_rpnn.read(tmp_path / "out.tif").cube.data[:], expected, atol=2e-4)


@pytest.mark.parametrize(
    ("name", "epsg"), [("a.geojson", 4326), ("b.geojson", 3857), ("a.shp", 3035), ("a.gpkg", 32632), ("a.kml", 4326)]
)
def test_any_file_in_any_crs_gives_the_same_ground(tmp_path, cli, scene, name, epsg):
    files, field = scene
    area = vector_file(tmp_path / name, {"field": FIELD}, epsg)
    assert cli("fuse", *files, "-o", tmp_path / "out.tif", "--area", area, "--method", "exp")[0] == 0
    result = napari_rpnn.read(tmp_path / "out.tif").cube
    np.testing.assert_allclose(result.data[:], field, atol=2e-4)
    assert result.grid.transform == pytest.approx((10, 0, UTM[1] + 80, 0, -10, UTM[2] - 60))


def test_a_zipped_shapefile_and_geojson_text_are_taken(tmp_path, scene):
    files, field = scene
    vector_file(tmp_path / "a.shp", {"field": FIELD})
    with zipfile.ZipFile(tmp_path / "area.zip", "w") as archive:
        for part in tmp_path.glob("a.*"):
            archive.write(part, f"folder/{part.name}")
    for area in (tmp_path / "area.zip", geojson_text(FIELD)):
        np.testing.assert_allclose(napari_rpnn.pansharpen(*files, area=area, method="exp"), field, atol=2e-4)


@pytest.mark.parametrize("epsg", [4326, UTM[0]])
def test_a_box_is_in_degrees_or_in_map_units(scene, epsg):
    files, _ = scene
    box = on_ground(shapely.box(10, 12, 30, 24), epsg).bounds
    with Run(*files, area=",".join(map(str, box))) as run:
        assert (run.scene.origin, run.scene.shape[1:]) == (
            pytest.approx((12, 10), abs=1),
            pytest.approx((12, 20), abs=2),
        )


def test_an_area_off_the_scene_is_refused_with_both_extents(tmp_path, cli, scene):
    code, _, said = cli("fuse", *scene[0], "-o", tmp_path / "out.tif", "--area", "2.25,48.8,2.4,48.9")
    assert (code, said.count("\n"), list(tmp_path.iterdir())) == (2, 1, [])
    assert "longitude 2.25 to 2.4" in said
    assert "longitude 13.03" in said


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (geojson_text(shapely.Point(5, 5)), "needs polygons"),
        ('{"type": "Polygon"}', "damaged"),
        ('<OGRVRTDataSource><OGRVRTLayer name="a"/></OGRVRTDataSource>', "is not a GeoJSON"),
        (json.dumps({"type": "Point", "coordinates": [0, 0], "crs": {"properties": {"href": "x"}}}), "CRS"),
    ],
)
def test_a_file_without_an_area_is_refused(tmp_path, scene, text, words):
    (tmp_path / "a.geojson").write_text(text)
    with pytest.raises(InputError, match=words):
        Run(*scene[0], area=tmp_path / "a.geojson")


def test_an_export_is_reproduced_after_its_areas_file_is_gone(tmp_path, scene):
    area = vector_file(tmp_path / "a.geojson", {"field": FIELD})
    napari_rpnn.fuse(*scene[0], output=tmp_path / "out.tif", area=area, method="gsa")
    area.unlink()
    again = napari_rpnn.pansharpen(*scene[0], settings=Recipe.load(tmp_path / "out.tif"))
    np.testing.assert_array_equal(again, napari_rpnn.read(tmp_path / "out.tif").cube.data[:])


def test_only_the_ground_near_the_polygons_is_fused(tmp_path, monkeypatch):
    files = make_pair((120, 120), ratio=2, bands=2).files(tmp_path)
    far_apart = shapely.MultiPolygon([shapely.box(4, 4, 14, 14), shapely.box(224, 224, 234, 234)])
    covered = []
    each = blocks.Blocks.__iter__

    def spy(self):
        for block in each(self):
            covered.append(np.prod([span.stop - span.start for span in block.window]))
            yield block

    monkeypatch.setattr(blocks.Blocks, "__iter__", spy)
    fused = napari_rpnn.pansharpen(*files, area=on_ground(far_apart, pixel=15), bands="1")
    assert (fused.shape, np.isfinite(fused).sum(), sum(covered)) == ((1, 230, 230), 200, 200)


@pytest.mark.filterwarnings("error::rasterio.errors.NotGeoreferencedWarning")
def test_an_area_at_the_scenes_corner_gives_no_stray_warning(scene):
    fused = napari_rpnn.pansharpen(*scene[0], method="exp", area=on_ground(shapely.box(-5, -5, 9, 7)))
    assert fused.shape == (3, 7, 9)
