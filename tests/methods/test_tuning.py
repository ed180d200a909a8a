import numpy as np
import pytest
import torch

import napari_rpnn
from napari_rpnn import Iteration, pansharpen
from napari_rpnn.backend import devices
from napari_rpnn.events import finish
from napari_rpnn.methods.optimiser import Adam
from tests.pairs import make_pair, plain_degrade, psnr, reference

pytestmark = pytest.mark.usefixtures("brief_tuning")
both = pytest.mark.parametrize("method", ["rpnn", "rpnn-paper"])


@both
def test_the_same_seed_gives_the_same_cube_and_leaves_torchs_own_alone(method):
    pair, before = make_pair((64, 70) if method == "rpnn" else (9, 12), bands=2), torch.get_rng_state()
    first, again, other = (pair.fused(method=method, weights="none", seed=seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)
    assert torch.equal(before, torch.get_rng_state())


@both
@pytest.mark.parametrize(("hs_by", "pan_by"), [(1e4, 1), (1, 1e4), (1e-12, 1e12)])
def test_units_change_nothing_else(pair, method, hs_by, pan_by):
    usual = reference(*pair.inputs, method=method, bands="1-2")
    scaled = pansharpen(pair.hs * hs_by, pair.pan * pan_by, pair.wavelengths, method=method, bands="1-2") / hs_by
    assert np.std(scaled - usual) < 2e-3 * usual.std()


@pytest.mark.parametrize(
    ("method", "slider"),
    [
        *((method, slider) for method in ("rpnn", "rpnn-paper") for slider in ({"sigma": 24}, {"beta": 4})),
        ("rpnn-paper", {"alpha": 5}),
        ("rpnn-paper", {"propagate": False}),
    ],
)
def test_each_setting_changes_the_picture(pair, method, slider):
    usual = reference(*pair.inputs, method=method, bands="3-5", alpha=0.5)
    assert np.std(pair.fused(method=method, bands="3-5", **{"alpha": 0.5} | slider) - usual) > 2e-4 * usual.std()


def test_rolling_starts_each_band_where_the_last_one_ended(pair):
    pair.hs[:] = pair.hs[0]

    def starts(**changes):
        events = napari_rpnn.pansharpen_stream(
            *pair.inputs, method="rpnn-paper", weights="none", bands="1-3", **changes
        )
        return {e.index: e.spatial for e in events if isinstance(e, Iteration) and e.step == 0}

    rolled, apart, backward = starts(), starts(propagate=False), starts(direction="backward")
    assert rolled[2] < rolled[1] < rolled[0]
    assert apart[2] == apart[1] == rolled[0]
    assert list(backward.items()) == [(2, rolled[0]), (1, rolled[1]), (0, rolled[2])]


def test_beta_is_halved_outside_the_pans_range(pair):
    fixed = {"method": "rpnn-paper", "bands": "5", "gain": 0.3, "shift": (0, 0)}
    np.testing.assert_array_equal(pair.fused(beta=1, **fixed), pair.fused(beta=0.5, pan_range=(400, 800), **fixed))


@both
def test_tiles_leave_no_seams(monkeypatch, method):
    pair = make_pair((20, 26), 6, 3, shift=(0.7, -1.2))
    pair.pan[:50, :60] = np.nan

    def fused(side):
        fusion = pair.fusion(method=method)
        fusion.workspace.tile = lambda _: side
        monkeypatch.setattr("napari_rpnn.methods.tiling.TILE", side)
        return finish(fusion.fuse_band(2, {}, {}, 3))

    whole, tiled = fused(640), fused(40)
    np.testing.assert_allclose(tiled.losses, whole.losses, rtol=1e-3)
    np.testing.assert_allclose(tiled.band.image, whole.band.image, atol=2e-4)


def test_an_iteration_sees_as_many_pixels_on_any_large_scene():
    samples = (make_pair((side, side), 6, 1).fusion().preparation.unprepared().sample for side in (125, 200))
    small, large = (sample.counted.numel() for sample in samples)
    assert large <= 1.4 * small <= 1.4 * 125**2


@pytest.mark.parametrize("factor", [float("nan"), 1e6])
def test_a_band_that_diverges_is_caught_and_does_not_spoil_the_next(monkeypatch, pair, factor):
    fusion, step = pair.fusion(method="rpnn-paper"), Adam.step
    state = finish(fusion.fuse_band(0, {}, {})).state
    with monkeypatch.context() as patch:
        patch.setattr(Adam, "step", lambda self, rate: step(self, rate * factor))
        spoilt = finish(fusion.fuse_band(1, {}, state))
    assert "diverged on band 2, 680 nm" in spoilt.notices[0].text
    np.testing.assert_array_equal(spoilt.band.image, finish(fusion.fuse_band(1, {}, state, 0)).band.image)
    np.testing.assert_equal(spoilt.state, state)


def test_a_dead_network_starts_afresh(pair):
    fusion = pair.fusion(method="rpnn-paper")
    fresh = finish(fusion.fuse_band(0, {}, {}))
    revived = finish(fusion.fuse_band(0, {}, fresh.state | {"weights": np.full_like(fresh.state["weights"], -1)}))
    assert "dead" in revived.notices[0].text
    np.testing.assert_array_equal(revived.band.image, fresh.band.image)


def test_bfloat16_costs_no_accuracy(monkeypatch, pair):
    monkeypatch.setattr(devices, "LARGE_SCENE", 0)
    monkeypatch.setattr(devices, "has_bfloat16", lambda: True)
    fast, exact = pair.fused(device="cpu"), pair.fused(precision="float32")
    assert not np.array_equal(fast, exact)
    assert psnr(fast, pair.truth) == pytest.approx(psnr(exact, pair.truth), abs=0.02)


def test_a_band_that_owes_the_pan_nothing_gets_none_of_its_texture():
    pair = make_pair((24, 30), 4)
    rows, cols = np.indices((24, 30))
    pair.hs[4] = 0.3 + 0.1 * np.sin(rows / 5) * np.cos(cols / 7)
    added = pair.fused() - pair.fused(method="exp")
    assert added[4].std() < 0.02 * pair.hs[4].std()
    assert added[0].std() > 0.3 * pair.hs[0].std()


def test_the_noise_of_a_band_is_not_sharpened(pair):
    clean = pair.hs[3].copy()
    pair.hs[3] += np.random.default_rng(0).normal(0, 0.05, clean.shape).astype("f4")
    fused = pair.fused()
    assert np.std(plain_degrade(fused[3], 3) - clean) < 0.6 * 0.05
    assert np.std(plain_degrade(fused[4], 3) - pair.hs[4]) < 0.05 * 0.05
