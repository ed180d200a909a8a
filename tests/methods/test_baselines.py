import numpy as np
import pytest

import napari_rpnn
from napari_rpnn import InputError
from napari_rpnn.methods.baselines import learned
from tests.pairs import LEARNED, make_pair, plain_degrade, psnr, real_scene, reference


def test_gsa_equals_its_equations(pair):
    exp = pair.fused(method="exp").astype(float)
    columns = np.column_stack([pair.hs.reshape(5, -1).T, np.ones(14 * 18)])
    weights = np.linalg.lstsq(columns, plain_degrade(pair.pan, 3).ravel(), rcond=1e-6)[0]
    intensity = columns @ weights
    gains = np.array([np.cov(band.ravel(), intensity)[0, 1] / intensity.var(ddof=1) for band in pair.hs])
    expected = exp + gains[:, None, None] * (pair.pan - np.tensordot(weights[:-1], exp, 1) - weights[-1])
    np.testing.assert_allclose(pair.fused(method="gsa"), expected, atol=1e-3)


def test_awlp_keeps_each_pixels_spectral_angle(pair):
    ratios = pair.fused(method="awlp") / pair.fused(method="exp")
    assert ratios.std(axis=0).max() < 1e-4 < ratios.std()


@pytest.mark.parametrize(
    ("method", "gain"),
    [("gs", 1), ("gsa", 2.8), ("awlp", 1), ("mtf-glp", 1), ("mf", 0.5), *((name, 0.5) for name in LEARNED)],
)
def test_each_baseline_has_its_published_strength(monkeypatch, shared, method, gain):
    monkeypatch.setattr(learned, "STEPS", 90)
    assert psnr_on_pamplona(shared, method) >= psnr_on_pamplona(shared, "exp") + gain


def psnr_on_pamplona(shared, method):
    hs, pan, truth = real_scene(shared, "pamplona-reduced")
    inside = np.s_[:, 6:-6, 6:-6]
    return psnr(reference(hs, pan, method=method)[inside], napari_rpnn.read(truth).cube.data[inside])


def test_a_scene_too_small_to_train_on_is_refused(pair):
    with pytest.raises(InputError, match="too small to train hspenet2 on: it has 14 x 18 pixels, and needs 16"):
        pair.fused(method="hspenet2")


def test_a_learned_baseline_gives_the_same_cube_in_groups_of_bands(monkeypatch):
    pair = make_pair((16, 60))
    monkeypatch.setattr(learned, "STEPS", 5)
    whole = pair.fused(method="hspenet2")
    monkeypatch.setattr(learned, "_HELD_BYTES", 8 * pair.pan.size)
    np.testing.assert_array_equal(pair.fused(method="hspenet2", direction="backward"), whole)
