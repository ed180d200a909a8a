"""A result says what it was made from and what is in doubt, and one run's history stays with its own inputs."""

import shutil
import threading

import numpy as np
import pytest
import torch

import napari_rpnn
from napari_rpnn import ResultWarning, Run
from napari_rpnn.backend.threads import one_thread
from napari_rpnn.cli.failures import explain
from napari_rpnn.formats import Output
from napari_rpnn.formats.io.atomic import file_stamp
from napari_rpnn.runs.batch import plan as batch
from napari_rpnn.runs.batch.scenes import BatchScene
from napari_rpnn.runs.engine.fusion import Fusion
from napari_rpnn.runs.inputs.recipe import as_recipe
from tests.pairs import ALIGNED, make_pair
from tests.runs.test_resume import cube_in, work_until
from tests.test_stored import STORED


@pytest.fixture
def unrelated(pair):
    """A pair whose PAN shows other ground."""
    pair.pan = np.random.default_rng(0).random(pair.pan.shape, np.float32)
    return pair


def test_a_fall_back_is_a_warning_at_the_callers_line_and_is_recorded(tmp_path, unrelated):
    with pytest.warns(ResultWarning, match="not aligned") as caught:
        unrelated.fused(method="inject")
    assert caught[0].filename.endswith("pairs.py")
    files = unrelated.files(tmp_path)
    with pytest.warns(ResultWarning, match="not aligned") as caught:
        napari_rpnn.fuse(*files, output=tmp_path / "out.tif", method="inject")
    provenance = napari_rpnn.read(tmp_path / "out.tif").cube.provenance
    assert provenance["inputs"] == list(map(str, files))
    assert provenance["doubts"] == [str(caught[0].message)]
    assert any("No sensor is named" in notice for notice in provenance["notices"])


def test_an_export_records_the_sensor_model_that_was_used(tmp_path):
    pair = make_pair((24, 24), gain=0.2, shift=(0.6, -0.9))
    napari_rpnn.fuse(*pair.inputs, output=tmp_path / "out.tif", method="inject")
    model = napari_rpnn.read(tmp_path / "out.tif").cube.provenance["sensor_model"]
    assert [model["mtf_nyquist"], *model["shift"]] == pytest.approx([0.2, 0.6, -0.9], abs=0.02)


def test_a_runs_history_applies_to_its_own_inputs_alone(tmp_path, pair):
    with Run(*pair.inputs, method="inject", beta=2, **ALIGNED) as run:
        work_until(run, 2)
        list(run.retune(0, beta=4))
        list(run.export(tmp_path / "first.tif"))
    again = napari_rpnn.pansharpen(pair.hs, pair.pan, settings=tmp_path / "first.tif")
    np.testing.assert_array_equal(again, cube_in(tmp_path / "first.tif"))

    other = make_pair(seed=1, noise=0.01)
    other.wavelengths = other.wavelengths - 100
    napari_rpnn.fuse(*other.files(tmp_path), output=tmp_path / "second.tif", settings=tmp_path / "first.tif")
    second = napari_rpnn.read(tmp_path / "second.tif").cube
    np.testing.assert_allclose(second.wavelengths, other.wavelengths)
    np.testing.assert_allclose(second.data[:], other.fused(method="inject", beta=2, **ALIGNED), atol=1e-6)


def test_a_history_that_names_no_inputs_is_applied_with_a_warning():
    with np.load(STORED / "pair.npz") as stored, pytest.warns(ResultWarning, match="may be for another scene"):
        fused = napari_rpnn.pansharpen(stored["hs"], stored["pan"], settings=STORED / "settings-1.json", method="exp")
    assert len(fused) == 2


@pytest.mark.parametrize(
    "changes", [{}, {"gain": 0.2}, {"shift": (1, 0.5)}, {"bands": "1-2,5", "region": (3, 3, 36, 45)}]
)
def test_a_run_and_its_export_get_the_same_scores(tmp_path, pair, changes):
    with Run(*pair.inputs, method="inject", **changes) as run:
        list(run.work())
        list(run.export(tmp_path / "out.tif"))
        expected = napari_rpnn.assess(run, truth=pair.truth)
    assert napari_rpnn.assess(tmp_path / "out.tif", pair.hs, pair.pan, truth=pair.truth) == pytest.approx(expected)


def process(folder, before="now", wavelengths=None, format=None, dtype="float32", overwrite=False):
    """One scene of a batch, as a worker takes it."""
    plan = batch.BatchPlan(
        Output(folder, format, dtype, overwrite), as_recipe(None, {"method": "exp"}), wavelengths, explain
    )
    scene = BatchScene("out", folder / "hs.tif", folder / "pan.tif")
    return batch.process_scene(scene, plan, file_stamp(plan.target("out").path) if before == "now" else before, 99)


@pytest.mark.parametrize("change", ["cube", "pan", "wavelengths", "dtype", "format"])
def test_a_batch_skips_only_an_output_of_the_same_inputs(tmp_path, pair, change):
    pair.files(tmp_path)
    assert [process(tmp_path).status for _ in range(2)] == ["done", "skipped"]
    options = {"dtype": {"dtype": "uint16"}, "format": {"format": "stack"}}.get(change, {})
    if change == "wavelengths":
        np.savetxt(tmp_path / "list.txt", pair.wavelengths + 1)
        options = {"wavelengths": tmp_path / "list.txt"}
    elif not options:
        (pair.hs[3] if change == "cube" else pair.pan)[5, 5] += 0.01
        pair.files(tmp_path)
    old = (tmp_path / "out.tif").read_bytes()
    outcome = process(tmp_path, **options)
    assert (outcome.status, "--overwrite" in outcome.message) == ("failed", True)
    assert (tmp_path / "out.tif").read_bytes() == old
    assert [process(tmp_path, overwrite=again, **options).status for again in (True, False)] == ["done", "skipped"]


def test_overwriting_after_a_workers_death_redoes_nothing(tmp_path, monkeypatch, pair):
    files = pair.files(tmp_path)
    shutil.copy(files[0], tmp_path / "out.tif")
    before = file_stamp(tmp_path / "out.tif")
    with Run(*files, method="exp", folder=tmp_path / "out.tif.rpnn-run") as run:
        work_until(run, 2)
    fused = []
    fuse_band = Fusion.fuse_band
    monkeypatch.setattr(Fusion, "fuse_band", lambda *given: fused.append(given[1]) or fuse_band(*given))
    assert process(tmp_path, before, overwrite=True).status == "done"
    assert fused == [2, 3, 4]  # The dead worker had stored the first two.
    stamp = file_stamp(tmp_path / "out.tif")
    assert process(tmp_path, before, overwrite=True).status == "done"
    assert file_stamp(tmp_path / "out.tif") == stamp


def test_a_bug_is_named_and_its_traceback_can_be_seen(tmp_path, cli, pair, monkeypatch):
    monkeypatch.setattr("napari_rpnn.runs.inputs.loading.make_scenes", None)
    command = ("fuse", *pair.files(tmp_path), "-o", tmp_path / "out.tif")
    code, _, said = cli(*command)
    assert (code, said.count("\n"), "Unexpected TypeError" in said, "--debug" in said) == (1, 1, True, True)
    assert "in load_inputs" in cli(*command, "--debug")[2]


def test_limiting_one_thread_leaves_a_new_thread_all_its_cores():
    before, seen = torch.get_num_threads(), []
    torch.set_num_threads(2)
    try:
        with one_thread():
            other = threading.Thread(target=lambda: seen.append(torch.get_num_threads()))
            other.start()
            other.join()
            seen.append(torch.get_num_threads())
        assert [*seen, torch.get_num_threads()] == [2, 1, 2]
    finally:
        torch.set_num_threads(before)
