"""Wald's protocol on the user's own scene, and its wording."""

import json

import numpy as np
import pytest

import napari_rpnn
from napari_rpnn import InputError, ResultWarning, Verdict
from napari_rpnn.quality import checking
from tests.pairs import ALIGNED, make_pair, plain_degrade, shipped_truth

TRUTH, WAVELENGTHS = (values[1::5] for values in shipped_truth())
PAN, CUBE = shipped_truth()[0][:9].mean(0), plain_degrade(TRUTH, 3).astype("f4")


def verdict_of(shares, wavelengths=None):
    errors = {"exp": np.full(len(shares), 8.0), "rpnn": 8 * np.array(shares)}
    return Verdict(np.arange(1, len(shares) + 1), wavelengths, errors, "rpnn", 3)


def test_the_sentence_follows_the_ranges_of_the_spectrum():
    verdict = verdict_of([0.24, 0.27, 0.25, 0.26, 0.9, 0.92, 0.88], np.array([400, 500, 600, 700, 750, 1000, 1300]))
    assert verdict.summary == (
        "From 400 to 700 nm the error is a quarter of interpolation's. "
        "From 750 to 1300 nm the sharp image helps little."
    )
    assert verdict.warnings == []
    assert verdict_of([0.5]).summary == "In band 1 the error is half of interpolation's."


def test_a_warning_names_the_bands_that_are_no_better():
    (said,) = verdict_of([0.5, 1.1, 1.0, 0.5, 0.99], np.array([400, 900, 950, 1000, 1400])).warnings
    assert said.doubt
    assert said.startswith("The result is no better than interpolation from 900 to 950 nm, at 1400 nm.")


def test_the_errors_are_those_of_the_protocol_by_hand_and_foretell_the_true_ones():
    verdict = napari_rpnn.check(CUBE, PAN, WAVELENGTHS, gain=0.3, shift=(0, 0))
    assert (verdict.ratio, list(verdict.errors)) == (3, ["exp", "gsa", "rpnn"])
    for method in ("exp", "gsa"):
        fused = napari_rpnn.pansharpen(plain_degrade(CUBE, 3), plain_degrade(PAN, 3), WAVELENGTHS, method=method)
        by_hand = np.sqrt(np.square(fused - CUBE)[:, 3:-3, 3:-3].mean((1, 2)))
        np.testing.assert_allclose(verdict.errors[method], by_hand, rtol=0.02)
    ours, exp = (napari_rpnn.pansharpen(CUBE, PAN, WAVELENGTHS, method=name) - TRUTH for name in ("rpnn", "exp"))
    assert np.corrcoef(np.log(verdict.shares), np.log(ours.std((1, 2)) / exp.std((1, 2))))[0, 1] > 0.7


def test_a_band_of_noise_is_warned_of():
    cube = CUBE.copy()
    cube[5] = np.random.default_rng(0).normal(1000, 50, cube.shape[1:])
    with pytest.warns(ResultWarning, match=f"no better than interpolation at {WAVELENGTHS[5]:.0f} nm"):
        napari_rpnn.check(cube, PAN, WAVELENGTHS)


def test_a_large_scene_is_checked_on_a_sample_of_windows_and_bands(monkeypatch):
    pair = make_pair((90, 100), 3, 9)
    whole = napari_rpnn.check(pair.hs, pair.truth[:3], pair.wavelengths, **ALIGNED)
    monkeypatch.setattr(checking, "_SIDE", 30)
    monkeypatch.setattr(checking, "_MOST_BANDS", 3)
    with napari_rpnn.Run(pair.hs, pair.truth[:3], pair.wavelengths, **ALIGNED) as run:
        sampled = napari_rpnn.check(run)
    assert (sampled.numbers.tolist(), list(sampled.errors)) == ([1, 5, 9], ["exp", "hypersharpening", "rpnn"])
    np.testing.assert_allclose(sampled.errors["exp"], whole.errors["exp"][::4], rtol=0.2)
    assert (sampled.shares < 0.7).all()


def test_a_small_cube_is_checked_at_a_smaller_ratio_and_a_tiny_one_is_refused():
    assert napari_rpnn.check(*make_pair((24, 26), 6).inputs).ratio == 2
    with pytest.raises(InputError, match="too small to be checked: it has 8 x 9 pixels"):
        napari_rpnn.check(*make_pair((8, 9), 6).inputs)


def test_a_small_region_is_checked_with_the_ground_around_it():
    small, around = (
        napari_rpnn.check(CUBE, PAN, WAVELENGTHS, region=region, bands="2,9", method="inject")
        for region in ((60, 60, 15, 15), (30, 30, 75, 75))
    )
    np.testing.assert_array_equal(small.shares, around.shares)


def test_the_command_prints_a_table_and_the_sentence_or_json(tmp_path, cli):
    files = make_pair((24, 26), bands=3).files(tmp_path)
    verdict = napari_rpnn.check(*files)
    code, table, _ = cli("check", *files)
    assert (code, table.splitlines()[-1]) == (0, verdict.summary)
    assert f"{verdict.errors['gsa'][2]:.4g}" in table
    printed = json.loads(cli("check", *files, "--json")[1])
    assert (printed["errors"]["rpnn"], printed["wavelengths"][0]) == (verdict.errors["rpnn"].tolist(), 670)
