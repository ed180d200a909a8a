"""A band stays above 0 where its cube does, and what had to be raised is counted."""

import re

import numpy as np
import pytest
import torch
from scipy import ndimage

import napari_rpnn
from napari_rpnn.methods.rpnn.positivity import raised
from napari_rpnn.scene.windows import full_window, tiles
from tests.pairs import make_pair, notices

RNG = np.random.default_rng(0)
TRUTH = np.where(np.indices((60, 90))[1] < 40, 0.3, 10.0)
NOISY = RNG.normal(TRUTH, 1)


def test_a_shadow_keeps_its_mean_and_its_texture_and_is_nearer_the_truth_than_a_clipped_one():
    result, shadow = raised(torch.tensor(NOISY), 0, full_window(NOISY.shape), 6).numpy(), np.s_[:, :25]
    assert result.min() > 0
    assert result[shadow].mean() == pytest.approx(NOISY[shadow].mean(), abs=0.02)
    assert np.corrcoef(result[shadow].ravel(), NOISY[shadow].ravel())[0, 1] > 0.8
    assert np.square(result - TRUTH)[shadow].mean() < 0.5 * np.square(NOISY.clip(0) - TRUTH)[shadow].mean()
    np.testing.assert_allclose(result[:, 65:], NOISY[:, 65:], rtol=1e-10)


def test_tiles_of_it_meet():
    whole = raised(torch.tensor(NOISY + 2), 2, full_window(NOISY.shape), 3)
    for tile in tiles(NOISY.shape, 20):
        torch.testing.assert_close(raised(torch.tensor(NOISY), 0, tile, 3), whole[tile])


def test_the_notice_counts_the_values_that_were_below_0():
    pair = make_pair((20, 20), 4, noise=0.02)
    pair.hs -= pair.hs.min((1, 2), keepdims=True)
    given = {"method": "inject", "gain": 0.3, "shift": (0, 0)}
    unbounded = napari_rpnn.pansharpen(pair.hs - 1, pair.pan, pair.wavelengths, **given) + 1
    (count,) = re.findall(r"Clipped: ([\d,]+) values in bands 1-5", " ".join(notices(*pair.inputs, **given)))
    assert int(count.replace(",", "")) == pytest.approx((unbounded < 0).sum(), rel=0.01)
    assert pair.fused(**given).min() >= 0
    assert "Clipped" not in " ".join(notices(pair.hs + 1, pair.pan, pair.wavelengths, **given))


def test_a_canopy_has_no_black_patches(shared):
    fused = napari_rpnn.pansharpen(shared / "real/neon/cube.tif", shared / "real/neon/rgb.tif", bands="57")[0]
    assert not ndimage.binary_erosion(fused == 0).any()


def test_a_bright_roof_has_no_black_ring_in_the_short_wave_infrared(shared):
    events = napari_rpnn.pansharpen_stream(shared / "real/sentinel2", bands="5-6", region=(185, 245, 20, 20))
    for band in (event for event in events if isinstance(event, napari_rpnn.Band)):
        around = band.image
        assert band.mtf_nyquist > 0.15
        assert around.min() > 0.05 * np.median(around)
        assert (around < 0.2 * np.median(around)).mean() < 0.01
