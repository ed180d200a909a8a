"""Flaws in a pair that must not pass for a shift, a field of shifts or a blur."""

import numpy as np
import pytest

from napari_rpnn.sensor.estimation import calibrate
from tests.misaligned import map_projected, observe, wavy_field
from tests.sensor.grounds import calibrated, cube_of, farmland, island, parcels, scene_of

RATIO = 4


def stripes(truth, rng):
    cube = cube_of(truth, RATIO)
    return cube * rng.normal(1, 0.03, cube.shape[2]), truth.mean(0)


def sharp_stripes(truth, rng):
    return cube_of(truth, RATIO), truth.mean(0) * rng.normal(1, 0.05, truth.shape[2])


def noisy_bands(truth, rng):
    return rng.normal(cube_of(truth, RATIO), np.reshape([0.01, 0.01, 0.1], (3, 1, 1))), truth.mean(0)


def noisy_sharp(truth, rng):
    return cube_of(truth, RATIO), rng.normal(truth.mean(0), 0.04)


def changed_parcels(truth, rng):
    parcel = parcels(truth.shape[1], rng, 250)
    changed = rng.random(parcel.max() + 1) < 0.1
    pan = np.where(changed[parcel], truth.mean(0)[::-1, ::-1], truth.mean(0))
    return cube_of(truth, RATIO), pan * rng.normal(1, 0.05, len(changed))[parcel]


def hot_pixels(truth, rng):
    pan = truth.mean(0)
    pan[*rng.integers(0, len(pan), (2, 10))] = 4
    return cube_of(truth, RATIO), pan


def regridded(truth, rng):
    return map_projected(truth, RATIO, 0, rng.uniform(0.2, 0.3)), truth.mean(0)


FLAWS = [stripes, sharp_stripes, noisy_bands, noisy_sharp, changed_parcels, hot_pixels, regridded]


@pytest.mark.parametrize("flaw", FLAWS)
def test_a_flaw_gives_no_field_and_no_shift(flaw):
    for seed in range(4):
        ground = farmland(96, seed)
        truth = island(ground, np.s_[:40, :]) if seed % 2 else ground
        found = calibrated(*flaw(truth, np.random.default_rng(seed)))
        assert found.field is None
        assert found.model.shift == pytest.approx((0, 0), abs=0.03 * RATIO)
        # Regridding does blur a cube on average, and a wider blur does average more of the sharp image's noise.
        assert found.model.mtf == pytest.approx((0.3, 0.3), abs={regridded: 0.15, noisy_sharp: 0.06}.get(flaw, 0.03))


@pytest.mark.parametrize("value", [0.6, 1])
def test_a_collar_is_left_out(value):
    truth = farmland(144)
    rows, cols = np.indices(truth.shape[1:])
    pan = np.where(np.abs(cols + 0.2 * rows - 86) < 45, truth.mean(0), value)
    found = calibrate(scene_of(cube_of(truth, 3, np.reshape([0.3, -0.2], (2, 1, 1)), 0.4), pan))
    assert found.field is None
    assert found.model.shift == pytest.approx((0.9, -0.6), abs=0.03)
    assert found.model.mtf == pytest.approx((0.4, 0.4), abs=0.02)
    assert found.misfit < 0.01
    assert not found.report.doubt


@pytest.mark.parametrize("common", [(0, 0), (0.8, -1.4)])
def test_bands_with_their_own_lenses_give_their_mean_shift(common):
    truth = farmland(128, bands=5, colour=0.06)
    lenses = np.array([(0.5, -0.3), (-0.4, -0.5), (0.15, 0.45), (-0.5, 0.25), (0.45, 0.4)]) + common
    cube = np.stack([observe(band, 2, (64, 64), own[:, None, None]) for band, own in zip(truth, lenses, strict=True)])
    found = calibrated(cube, np.average(truth, 0, [4, 3, 1, 1, 1]))
    assert found.field is None
    assert found.model.shift == pytest.approx(2 * lenses.mean(0), abs=0.1)
    assert found.model.mtf == pytest.approx((0.3, 0.3), abs=0.03)


def test_a_true_field_is_kept_under_stripes():
    rng = np.random.default_rng(0)
    truth, shifts = farmland(160), wavy_field((40, 40), 0.5, rng)
    found = calibrated(cube_of(truth, RATIO, shifts) * rng.normal(1, 0.02, 40), truth.mean(0))
    measured = found.field.on_lattice(np.arange(40), np.arange(40)) + np.reshape(found.model.shift, (2, 1, 1))
    assert np.hypot(*(measured / RATIO - shifts)).mean() < 0.06


def test_a_field_of_two_pixels_is_kept_on_a_small_scene():
    truth, shifts = farmland(144), wavy_field((24, 24), 2, np.random.default_rng(0))
    assert calibrated(cube_of(truth, 6, shifts), truth.mean(0)).misfit < 0.01


def test_a_blur_for_each_axis_is_found_where_there_is_one():
    truth = farmland(128)
    found = calibrated(cube_of(truth, RATIO, mtf=np.array([0.15, 0.45])), truth.mean(0))
    assert found.model.mtf == pytest.approx((0.15, 0.45), abs=0.02)
