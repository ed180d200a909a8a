"""The predicted error of the default, on the sample, which its weights have not seen."""

import dataclasses
import pickle

import numpy as np
import pytest
from scipy import ndimage

import napari_rpnn
from napari_rpnn import Band, Run
from napari_rpnn.methods.uncertainty import model as uncertainty
from napari_rpnn.runs.engine import error_maps
from tests.misaligned import as_flown
from tests.pairs import make_pair, plain_degrade, shipped_truth

TRUTH, WAVELENGTHS = (values[1::6] for values in shipped_truth())
RNG = np.random.default_rng(0)
PAN = RNG.normal(shipped_truth()[0][:9].mean(0), 20).astype("f4")
CUBE = RNG.normal(plain_degrade(TRUTH, 4), TRUTH.mean((1, 2), keepdims=True) / 200).astype("f4")
INSIDE, PATCH = np.s_[:, 6:-6, 6:-6], np.s_[48:96, 48:96]


def fused_with_error(cube=CUBE, pan=PAN, **changes):
    events = napari_rpnn.pansharpen_stream(cube, pan, WAVELENGTHS, **changes)
    bands = [event for event in events if isinstance(event, Band)]
    return np.stack([band.image for band in bands]), np.stack([band.error for band in bands])


def cover(fused, error, where=INSIDE):
    return (np.abs(fused - TRUTH) <= 1.645 * error)[where].mean()


@pytest.fixture(scope="module")
def usual():
    return fused_with_error()


def test_it_covers_most_values_and_tells_good_pixels_from_bad(usual):
    assert 0.8 < cover(*usual) < 0.97
    misses, errors = (own[INSIDE].reshape(len(own), -1) for own in (usual[0] - TRUTH, usual[1]))
    best, *_, worst = np.array_split(np.take_along_axis(misses, errors.argsort(1), 1), 5, 1)
    assert np.median(worst.std(1) / best.std(1)) > 1.8


@pytest.mark.parametrize("harm", ["a mask", "changed ground"])
def test_it_rises_where_the_sharp_image_is_of_no_use(usual, harm):
    mask, pan = np.zeros(PAN.shape, bool), PAN.copy()
    mask[PATCH], pan[PATCH] = True, PAN[:48, -48:][::-1]
    fused, error = fused_with_error(mask=mask) if harm == "a mask" else fused_with_error(pan=pan)
    assert error[1, *PATCH].mean() > 1.5 * usual[1][1, *PATCH].mean()
    assert error[1, :24].mean() < 1.3 * usual[1][1, :24].mean()
    assert cover(fused, error, (slice(None), *PATCH)) > 0.75


@pytest.mark.parametrize(
    "changes",
    [{"pan": ndimage.rotate(PAN, 135, reshape=False, mode="mirror")}, {"beta": 0}],
    ids=["unmatched", "no detail"],
)
def test_it_rises_all_over_and_stays_honest(usual, changes):
    fused, error = fused_with_error(**changes)
    assert error[1].mean() > 1.5 * usual[1][1].mean()
    assert 0.78 < cover(fused, error) < 0.97


@pytest.mark.parametrize("moved", ["the PAN, by half a pixel", "the cube, by half a pixel", "the cube, far"])
def test_it_is_honest_whichever_image_lay_out_of_place(moved):
    shift = (3, -3) if "far" in moved else (0.5, -0.5)
    if "PAN" in moved:
        inputs = CUBE, ndimage.shift(PAN, shift, mode="reflect")
    else:
        inputs = CUBE - plain_degrade(TRUTH, 4) + plain_degrade(TRUTH, 4, shift=shift), PAN
    fused, error = fused_with_error(*inputs)
    assert 0.8 < cover(fused, error) < 0.97
    assert cover(fused, error, (1, *INSIDE[1:])) > 0.8  # The band that the PAN explains best.


def test_a_region_has_about_the_error_that_it_has_in_the_whole(usual):
    shares = fused_with_error(region=(40, 40, 50, 50))[1] / usual[1][:, 40:90, 40:90]
    np.testing.assert_allclose(np.median(shares, (1, 2)), 1, atol=0.06)


def test_it_is_in_the_bands_units(usual):
    error = fused_with_error(CUBE * np.float32(1e-4), PAN * 7)[1]
    assert np.median(np.abs(error * 1e4 / usual[1] - 1)) < 0.01


@pytest.mark.parametrize("method", ["inject", "gsa"])
def test_other_methods_have_none(pair, method):
    with Run(*pair.inputs, method=method) as run:
        assert [event.error for event in run.work() if isinstance(event, Band)] == [None] * 5
        assert run.error is None


def test_it_is_computed_only_when_it_is_read_and_then_once(monkeypatch, pair):
    calls, gather = [], uncertainty.evidence_of
    monkeypatch.setattr(uncertainty, "evidence_of", lambda *arguments: calls.append(1) or gather(*arguments))
    first, *_ = (event for event in napari_rpnn.pansharpen_stream(*pair.inputs) if isinstance(event, Band))
    assert len(dataclasses.astuple(first)) == 6
    assert pickle.loads(pickle.dumps(first)).error is None
    assert not calls
    assert first.error is first.error
    assert (first.error.shape, first.error.dtype, len(calls)) == (first.image.shape, np.float32, 1)


def test_a_run_gives_any_window_of_it_without_seams(monkeypatch):
    pair = make_pair((50, 60), 3, 3, noise=0.005)
    pair.hs = as_flown(pair.truth, pair.wavelengths, 3)
    pair.pan[:9, :12] = np.nan
    with Run(*pair.inputs, region=(2, 3, 140, 170)) as run:
        first = next(event for event in run.work() if isinstance(event, Band))
        whole = first.error
        np.testing.assert_array_equal(np.isnan(whole), np.isnan(first.image))
        np.testing.assert_array_equal(run.error[0], whole)
        assert np.isnan(run.error[2]).all()
        monkeypatch.setattr(error_maps, "_TILE", 70)
        np.testing.assert_allclose(run.error[0], whole, rtol=0.06)
        np.testing.assert_allclose(run.error[0, 70:90:3, 101], whole[70:90:3, 101], rtol=0.06)
        list(run.retune(0, beta=0))
        assert np.nanmean(run.error[0]) > 1.5 * np.nanmean(whole)
