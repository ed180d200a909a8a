"""The accuracy that the manual promises, on the real scenes."""

import numpy as np
import pytest

import napari_rpnn
from tests.pairs import CLASSICAL, real_scene

pytestmark = pytest.mark.xdist_group("accuracy")  # So that the scores are computed once.
PROTOTYPE = {
    "pines": 33.02,
    "pines-shifted": 32.58,
    "potsdam": 28.15,
    "paris-reduced": 28.91,
    "pamplona-reduced": 30.43,
}


@pytest.fixture(scope="module")
def scores(shared, tmp_path_factory):
    results = {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NAPARI_RPNN_WORK", str(tmp_path_factory.mktemp("work")))
        for name in PROTOTYPE:
            hs, pan, truth = real_scene(shared, name)
            results[name] = napari_rpnn.compare(hs, pan, truth=truth, border=6)
            results[name]["untuned"] = napari_rpnn.compare(hs, pan, methods=["rpnn"], alpha=0, truth=truth, border=6)[
                "rpnn"
            ]
    return results


@pytest.mark.parametrize("name", PROTOTYPE)
def test_the_default_beats_every_classical_method(scores, name):
    ours = scores[name]["rpnn"]
    for rival in map(scores[name].get, CLASSICAL):
        assert ours["psnr"] >= rival["psnr"] + 0.15
        assert ours["q2n"] >= rival["q2n"] + 0.01
        assert ours["sam"] < rival["sam"]
    assert PROTOTYPE[name] - 0.1 <= scores[name]["inject"]["psnr"] <= ours["psnr"] + 0.05


@pytest.mark.parametrize(("other", "lead"), [("gsa", 1.3), ("inject", 0.2), ("untuned", 0)])
def test_the_mean_lead(scores, other, lead):
    assert np.mean([scene["rpnn"]["psnr"] - scene[other]["psnr"] for scene in scores.values()]) > lead


def test_paris_is_consistent_and_beta_trades_its_two_distortions(shared):
    hs, pan, _ = real_scene(shared, "paris")
    usual = napari_rpnn.compare(hs, pan, methods=["rpnn"])["rpnn"]
    low, high = (napari_rpnn.compare(hs, pan, methods=["rpnn"], bands="1-28", beta=beta)["rpnn"] for beta in (0.05, 4))
    assert usual["q_star"] >= 0.95
    assert usual["d_lambda"] <= 0.02
    assert low["d_s"] >= 1.3 * high["d_s"]
    assert low["d_lambda"] < high["d_lambda"]


@pytest.mark.parametrize(("name", "bands"), [("potsdam", "1-30"), ("paris-reduced", "1-30")])
def test_the_papers_method_beats_interpolation(shared, name, bands):
    hs, pan, truth = real_scene(shared, name)
    scores = napari_rpnn.compare(hs, pan, methods=["exp", "rpnn-paper"], bands=bands, truth=truth, border=6)
    assert scores["rpnn-paper"]["psnr"] >= scores["exp"]["psnr"] + 2
