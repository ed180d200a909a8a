"""One sample of each stored format, as it was first released. These files are never remade."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import napari_rpnn
from napari_rpnn import Band, Recipe, Run, Settings
from napari_rpnn.methods.rpnn import default
from napari_rpnn.methods.rpnn.network import KeyNetwork
from napari_rpnn.methods.rpnn.weights import load_weights
from napari_rpnn.runs.store import cache
from tests.formats.checks import sample

STORED = Path(__file__).with_name("stored")


@pytest.fixture
def inputs():
    with np.load(STORED / "pair.npz") as stored:
        return stored["hs"], stored["pan"], stored["wavelengths"]


def test_settings_of_version_1_open():
    assert Recipe.load(STORED / "settings-1.json") == Recipe(
        Settings(beta=1, seed=7, pan_range=(400, 695)),
        tuned={2: {"alpha": 2, "sigma": None, "beta": 1}},
        retuned={1: {"alpha": 2, "sigma": 5, "beta": 1}},
        wavelengths=(670, 680, 690),
        count=2,
    )


def test_a_run_of_version_1_is_found_and_resumes(inputs):
    shutil.copytree(STORED / "run-1", cache.cache_root() / "old")
    (left,) = cache.leftovers()
    with Run(*inputs, settings=left.recipe, folder=left.folder) as run:
        assert [event.index for event in run.work(resume=True) if isinstance(event, Band)] == [2]
        np.testing.assert_array_equal(run.fused[0], np.load(STORED / "run-1/0000-1.npy"))
        assert run.undo() == [0]


def test_settings_of_version_2_open_and_keep_to_their_inputs(inputs):
    recipe = Recipe.load(STORED / "settings-2.json")
    assert (recipe.settings.beta, recipe.count, recipe.retuned[1]["sigma"]) == (1, 2, 5)
    assert len(napari_rpnn.pansharpen(*inputs[:2], settings=recipe, method="exp")) == 2
    assert len(napari_rpnn.pansharpen(inputs[0] + 1, inputs[1], settings=recipe, method="exp")) == 3


def test_a_run_of_version_2_resumes_under_its_sensor_model_and_sliders(inputs):
    shutil.copytree(STORED / "run-2", cache.cache_root() / "old")
    (left,) = cache.leftovers()
    with Run(*inputs, settings=left.recipe, folder=left.folder) as run:
        (band,) = (event for event in run.work(resume=True) if isinstance(event, Band))
        assert (band.index, list(band.shift), run.settings.alpha) == (2, run.store.band_models()[0]["shift"], 2)
        np.testing.assert_array_equal(run.fused[0], np.load(STORED / "run-2/0000-1.npy"))


def test_the_papers_weights_of_version_1_give_the_same_band(inputs):
    options = {"weights": STORED / "rpnn-paper-1.npz", "widths": (3, 2), "alpha": 0, "gain": 0.3, "shift": (0, 0)}
    with np.load(STORED / "pair.npz") as stored:
        fused = napari_rpnn.pansharpen(*inputs, method="rpnn-paper", **options)
        np.testing.assert_allclose(fused[2], stored["rpnn-paper"], atol=1e-4)


@pytest.mark.parametrize(("version", "prefix"), [(1, "corrector."), (2, "")])
def test_the_defaults_weights_of_each_version_load_whole_and_are_used(inputs, version, prefix):
    path, network = STORED / f"rpnn-{version}.npz", KeyNetwork()
    load_weights(network, "rpnn", str(path))
    with np.load(path) as stored:
        for name in set(stored) - {"version", "method"}:
            np.testing.assert_array_equal(network.state_dict()[prefix + name], stored[name])
    fused, usual = (napari_rpnn.pansharpen(*inputs, weights=weights) for weights in (path, None))
    assert 1e-4 < np.std(fused - usual) / usual.std() < 0.1


def test_a_run_of_version_3_resumes_under_its_stored_scene_model(monkeypatch, inputs):
    shutil.copytree(STORED / "run-3", cache.cache_root() / "old")
    (left,) = cache.leftovers()
    afresh = napari_rpnn.pansharpen(*inputs)[2]
    monkeypatch.setattr(default, "measure_keys", lambda *_: pytest.fail("the model was measured again"))
    with Run(*inputs, settings=left.recipe, folder=left.folder) as run:
        assert [event.index for event in run.work(resume=True) if isinstance(event, Band)] == [2]
        np.testing.assert_array_equal(run.fused[0], np.load(STORED / "run-3/0000-1.npy"))
        assert np.std(run.fused[2] - afresh) < 0.05 * run.fused[2].std()


def test_settings_of_version_3_open_with_their_study_area():
    recipe = Recipe.load(STORED / "settings-3.json")
    assert (recipe.settings.area, recipe.mask_unsaved) == ("/data/field.gpkg", True)
    assert recipe.outline == ("/data/field.gpkg", "MULTIPOLYGON (((2 3, 2 9, 8.5 9, 2 3)))")


def test_a_compact_result_of_format_version_2_opens():
    found = napari_rpnn.read(Path(__file__).parent / "formats/stored/version2/compact.vrt").cube
    np.testing.assert_allclose(found.data[:], sample().data[:], atol=0.02)
    assert (found.recipe, found.wavelengths.tolist()) == (sample().recipe, sample().wavelengths.tolist())
