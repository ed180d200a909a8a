"""Notices are typed, keep their codes, and are worded for someone who has not read the manual."""

import ast
import copy
import json
import pickle
from pathlib import Path

import pytest
from rasterio.crs import CRS

import napari_rpnn
from napari_rpnn import Notice
from napari_rpnn.scene.distances import describe_length, describe_shift
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Grid
from tests.pairs import make_pair

SOURCE = Path(napari_rpnn.__file__).parent
UTM = CRS.from_epsg(32633).to_wkt()


def stream(*inputs, **changes):
    events = napari_rpnn.pansharpen_stream(*inputs, **{"method": "inject", "bands": "1"} | changes)
    return {event.code: event for event in events if isinstance(event, Notice)}


def test_the_codes_and_their_levels_are_the_pinned_ones():
    calls = (node for path in SOURCE.rglob("*.py") for node in ast.walk(ast.parse(path.read_text("utf-8"))))
    found = {
        f"{call.args[0].value} {call.func.id}"
        for call in calls
        if isinstance(call, ast.Call) and getattr(call.func, "id", "") in ("warning", "note", "detail")
    }
    assert sorted(found) == Path(__file__).with_name("notice_codes.txt").read_text().splitlines()
    assert len({line.split()[0] for line in found}) == len(found)


def test_a_notice_is_its_text_and_survives_copying():
    notice = Notice("Look.", True, "kind")
    for same in (copy.deepcopy(notice), pickle.loads(pickle.dumps(notice))):
        assert (same.text, same.doubt, same.code, same.level) == ("Look.", True, "kind", "warning")
    assert (f"{notice}", json.dumps(notice), Notice("Look.").level) == ("Look.", '"Look."', "note")


@pytest.mark.parametrize(
    ("grid", "words"),
    [
        (Grid((10, 0, 0, 0, -10, 0), UTM), "5 m south-west"),
        (Grid((10, 0, 0, 0, 10, 0), UTM), "5 m north-west"),
        (Grid((0, 10, 0, 10, 0, 0), UTM), "5 m south-east"),
        (Grid((100, 0, 0, 0, -100, 0), CRS.from_epsg(2263).to_wkt()), "15 m south-west"),  # In feet.
        (Grid((0.002, 0, 10, 0, -0.001, 60), CRS.from_epsg(4326).to_wkt()), "56 m south-west"),
        (Grid((10, 0, 0, 0, -10, 0)), "0.5 PAN pixels down and left"),
        (None, "0.5 PAN pixels down and left"),
    ],
)
def test_a_shift_is_worded_on_the_ground(grid, words):
    assert describe_shift((0.3, -0.4), grid) == words
    assert words.startswith(describe_length(0.5, grid))


def test_the_match_is_said_in_metres_and_its_figures_wait_for_details(tmp_path, cli):
    files = make_pair((24, 24), shift=(1.2, -1.6)).files(tmp_path)
    said = stream(*files)
    assert said["matched"].text == "The images match well. The cube was moved 20 m south-west to lie on the PAN."
    assert (said["matched"].level, said["sensor-model"].level) == ("note", "detail")
    for flags in ((), ("--details",)):
        printed = cli("fuse", *files, "-o", tmp_path / "out.tif", "--method", "inject", "--overwrite", *flags)[2]
        assert ("The images match well" in printed, "MTF" in printed) == (True, bool(flags))
        assert "(--pan-range)" in printed
    assert said["sensor-model"] in napari_rpnn.read(tmp_path / "out.tif").cube.provenance["details"]


def test_a_warning_names_the_cause_and_what_to_do(pair):
    said = stream(pair.hs, make_pair(seed=5).pan, pair.wavelengths)["unmatched"]
    assert said.level == "warning"
    assert "could not be matched" in said
    assert "Check that both show the same area" in said


def test_a_users_own_notes_become_notices(pair):
    cube = napari_rpnn.Raster(LazyCube.wrap(pair.hs), "mine", wavelengths=pair.wavelengths, notes=("Taken at noon.",))
    assert stream(cube, pair.pan)["input"].text == "Taken at noon."
