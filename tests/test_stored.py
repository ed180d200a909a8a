"""One sample of each stored format, as it was first released. These files are never remade."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import napari_rpnn
from napari_rpnn import Band, Recipe, Run, Settings
from napari_rpnn.runs import cache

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


@pytest.mark.parametrize(("method", "options"), [("rpnn", {}), ("rpnn-paper", {"widths": (3, 2)})])
def test_weights_of_version_1_give_the_same_band(monkeypatch, inputs, method, options):
    monkeypatch.setattr("napari_rpnn.runs.fusion.restrain", lambda *_: None)  # It acts on the network's result.
    options |= {"weights": STORED / f"{method}-1.npz", "alpha": 0, "gain": 0.3, "shift": (0, 0)}
    with np.load(STORED / "pair.npz") as stored:
        np.testing.assert_allclose(
            napari_rpnn.pansharpen(*inputs, method=method, **options)[2], stored[method], atol=1e-4
        )
