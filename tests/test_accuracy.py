"""The accuracy that the manual promises, on the real scenes."""

from functools import cache

import numpy as np
import pytest

import napari_rpnn
from napari_rpnn.quality.indexes import against_truth
from napari_rpnn.scene.lazy import LazyCube
from tests.pairs import CLASSICAL, psnr, real_scene

pytestmark = pytest.mark.xdist_group("accuracy")  # So that the scores are computed once.
PROTOTYPE = {
    "pines-shifted": 32.58,
    "potsdam": 28.15,
    "paris-reduced": 28.91,
    "pamplona-reduced": 30.43,
}


@pytest.fixture(scope="module")
def scores(shared):
    def of_scene(name):
        hs, pan, truth = (napari_rpnn.read(file).cube for file in real_scene(shared, name))
        inside = np.s_[:, 6:-6, 6:-6]
        true = LazyCube.wrap(truth.data[inside])
        ratio = pan.data.shape[1] / hs.data.shape[1]
        cubes = {method: napari_rpnn.pansharpen(hs, pan, method=method) for method in ("rpnn", "inject", *CLASSICAL)}
        return {method: against_truth(LazyCube.wrap(cube[inside]), true, ratio) for method, cube in cubes.items()}

    return {name: of_scene(name) for name in PROTOTYPE}


@pytest.mark.parametrize("name", PROTOTYPE)
def test_the_default_beats_every_classical_method(scores, name):
    ours = scores[name]["rpnn"]
    for baseline in map(scores[name].get, CLASSICAL):
        assert ours["psnr"] >= baseline["psnr"] + 0.15
        assert ours["q2n"] >= baseline["q2n"] + 0.01
        assert ours["sam"] < baseline["sam"]
    assert PROTOTYPE[name] - 0.1 <= scores[name]["inject"]["psnr"] <= ours["psnr"] + 0.05


@pytest.mark.parametrize(("other", "lead"), [("gsa", 1.3), ("inject", 0.2)])
def test_the_mean_lead(scores, other, lead):
    assert np.mean([scene["rpnn"]["psnr"] - scene[other]["psnr"] for scene in scores.values()]) > lead


def test_paris_is_consistent_and_beta_trades_its_two_distortions(shared):
    hs, pan, _ = real_scene(shared, "paris")
    usual = napari_rpnn.compare(hs, pan, methods=["rpnn"])["rpnn"]
    low, high = (napari_rpnn.compare(hs, pan, methods=["rpnn"], bands="1-10", beta=beta)["rpnn"] for beta in (0.05, 4))
    assert usual["q_star"] >= 0.95
    assert usual["d_lambda"] <= 0.02
    assert low["d_s"] >= 1.3 * high["d_s"]
    assert low["d_lambda"] < high["d_lambda"]


def test_the_papers_method_beats_interpolation(shared):
    hs, pan, truth = real_scene(shared, "paris-reduced")
    scores = napari_rpnn.compare(hs, pan, methods=["exp", "rpnn-paper"], bands="1-6", truth=truth, border=6)
    assert scores["rpnn-paper"]["psnr"] >= scores["exp"]["psnr"] + 2


@pytest.mark.parametrize(
    ("hs", "pan", "loss"),
    [
        ("tilt/hs_turn6", "clean/pan", 0.6),
        ("detectors/hs_swir0.5", "clean/pan", 0.6),
        ("optics/hs_as_flown", "clean/pan", 1),
        ("optics/hs_soft", "clean/pan", 1),
        ("ratios/hs_1.2_0.31", "ratios/pan_1.2_0.31", -1),
    ],
)
def test_users_misaligned_pairs_fuse_nearly_as_well_as_the_clean_one(shared, hs, pan, loss):
    assert psnr_of_case(shared, hs, pan) > psnr_of_case(shared, "clean/hs", "clean/pan") - loss


@cache
def psnr_of_case(shared, hs, pan, bands=(1, 4, 8, 11, 15, 19, 23, 28)):
    files = (shared / f"cases/{name}.tif" for name in (hs, pan))
    fused = napari_rpnn.pansharpen(*files, bands=",".join(map(str, bands)), alpha=0.1)
    truth = napari_rpnn.read(shared / "cases/clean/truth.tif").cube.data[:][np.subtract(bands, 1)]
    return psnr(fused[:, 12:132, 12:108], truth[:, 12:132, 12:108])
