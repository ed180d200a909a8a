"""The README's claims, on the shipped sample and its truth, so that a clone without the real scenes guards them."""

import pytest

import napari_rpnn
from napari_rpnn.methods.baselines import learned
from tests.pairs import CLASSICAL, LEARNED, plain_degrade, psnr

SAMPLE = napari_rpnn.load_sample()
BANDS = "5,10,15,20,25,30,40,50"


def scores(methods, **changes):
    found = napari_rpnn.compare(
        SAMPLE.cube, SAMPLE.pan, methods=methods, truth=SAMPLE.truth, border=6, bands=BANDS, **changes
    )
    return {method: own["psnr"] for method, own in found.items()}


def test_the_default_leads_injection_and_every_classical_method():
    found = scores(["rpnn", "inject", "exp", *CLASSICAL])
    assert found["rpnn"] >= scores(["rpnn"], weights="none")["rpnn"] + 0.4
    assert found["rpnn"] >= found["inject"] + 0.2
    assert found["rpnn"] >= max(found[name] for name in CLASSICAL) + 1.5
    assert found["gsa"] >= found["exp"] + 2


def test_the_papers_shipped_weights_beat_interpolation_before_any_tuning():
    found = scores(["rpnn-paper", "exp"], alpha=0)
    assert found["rpnn-paper"] >= found["exp"] + 1.2


@pytest.mark.parametrize("method", LEARNED)
def test_a_learned_baseline_learns(monkeypatch, method):
    monkeypatch.setattr(learned, "STEPS", 120)
    truth = SAMPLE.truth.data[[3, 5, 7, 9], :96, :96]
    inputs = plain_degrade(truth, 3), SAMPLE.pan.data[0, :96, :96]
    fused, exp = (napari_rpnn.pansharpen(*inputs, method=name) for name in (method, "exp"))
    assert psnr(fused, truth) >= psnr(exp, truth) + 1
