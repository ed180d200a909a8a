"""The network fuses a few key bands, and each band is a mix of those with a remainder of its own."""

import numpy as np
import pytest
from scipy import ndimage

import napari_rpnn
from napari_rpnn import pansharpen
from napari_rpnn.methods.rpnn import default
from tests.pairs import make_pair, plain_degrade, reference, shipped_truth

TRUTH, WAVELENGTHS = shipped_truth()
TRUTH = TRUTH[:, :96, :96]
PAN = TRUTH[WAVELENGTHS < 700].mean(0)


def seen(truth, snr=200):
    cube = plain_degrade(truth, 4)
    return np.random.default_rng(0).normal(cube, cube.mean((1, 2), keepdims=True) / snr).astype("f4")


@pytest.fixture
def network_runs(monkeypatch):
    """Grows by one each time that the network is run."""
    runs, fuse_key = [], default.fuse_key
    monkeypatch.setattr(default, "fuse_key", lambda *arguments: runs.append(1) or fuse_key(*arguments))
    return runs


def test_the_first_band_needs_the_network_once_and_all_bands_a_few_times(network_runs):
    events = napari_rpnn.pansharpen_stream(seen(TRUTH), PAN, WAVELENGTHS)
    runs = [len(network_runs) for event in events if isinstance(event, napari_rpnn.Band)]
    assert runs[0] == 1
    assert 3 <= runs[-1] <= 12 < len(runs) / 4


def test_a_band_does_not_depend_on_which_others_are_chosen():
    whole, some = (pansharpen(seen(TRUTH), PAN, WAVELENGTHS, propagate=False, bands=own) for own in (None, "20,41"))
    np.testing.assert_allclose(some, whole[[19, 40]], rtol=1e-5)


@pytest.mark.parametrize("snr", [30, 300])
def test_spectra_are_no_more_jagged_than_exps(snr):
    fused, exp = (pansharpen(seen(TRUTH, snr), PAN, WAVELENGTHS, method=method) for method in ("rpnn", "exp"))
    errors = [np.diff(own - TRUTH, axis=0).std((1, 2)) for own in (fused, exp)]
    assert np.mean(errors[0] / errors[1]) < 0.9


@pytest.mark.parametrize(
    ("bands", "width", "strength"),
    [([33], 8, -0.1), ([50, 51, 52], 5, -0.08), (range(42, 59), 2, 3)],
    ids=["a narrow absorption", "a plume", "a fire"],
)
def test_what_only_the_cube_shows_keeps_its_strength(bands, width, strength):
    spot = np.zeros(PAN.shape)
    spot[40, 57] = 1
    spot = ndimage.gaussian_filter(spot, width)
    spot, bands, truth = spot / spot.max(), list(bands), TRUTH.copy()
    truth[bands] *= 1 + strength * spot

    def kept(method):
        added = np.subtract(*(reference(seen(own), PAN, WAVELENGTHS, method=method) for own in (truth, TRUTH)))
        return (added * spot).sum((1, 2)) / ((truth - TRUTH)[bands] * spot).sum((1, 2)).mean()

    ours, exp = kept("rpnn"), kept("exp")
    assert 0.97 * exp[bands].mean() < ours[bands].mean() < 1.1
    assert np.abs(np.delete(ours, bands)).max() < 0.1


def test_a_resumed_run_takes_its_stored_model_and_makes_the_key_bands_again(monkeypatch, tmp_path):
    pair = make_pair((20, 24), 3, 9)
    whole = pair.fused()
    with napari_rpnn.Run(*pair.inputs, folder=tmp_path / "run") as run:
        next(event for event in run.work() if isinstance(event, napari_rpnn.Band) and event.index == 5)
    monkeypatch.setattr(default, "measure_keys", lambda *_: pytest.fail("the model was measured again"))
    with napari_rpnn.Run(*pair.inputs, folder=tmp_path / "run") as run:
        work = run.work(resume=True)
        next(event for event in work if isinstance(event, napari_rpnn.Notice))
        np.testing.assert_allclose(napari_rpnn.preview(run, 6, (9, 12, 30, 30)).image, whole[6, 9:39, 12:42], atol=1e-4)
        list(work)
        np.testing.assert_array_equal(run.fused[:], whole)
