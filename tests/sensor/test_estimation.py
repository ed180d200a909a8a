"""What is measured once for a pair: its offset, its field of shifts and its blur."""

import numpy as np
import pytest

import napari_rpnn
from napari_rpnn.runs.inputs.loading import load_inputs
from napari_rpnn.sensor.calibration import Calibration
from napari_rpnn.sensor.estimation import calibrate
from tests.misaligned import observe, wavy_field
from tests.pairs import make_pair, notices, psnr, real_scene
from tests.sensor.grounds import farmland

SAMPLE = napari_rpnn.load_sample().truth.data[[1, 5, 9]]


def measured(truth, ratio, shifts=0.0, mtf=0.3, pan=None, hole=None):
    """The scene and its calibration, for a cube that is made of `truth` under a known model."""
    shape = tuple(int(size / ratio) for size in truth.shape[1:])
    cube = np.stack([observe(band, ratio, shape, shifts, mtf) for band in truth])
    cube += np.random.default_rng(0).normal(0, 0.005 * cube.std(), cube.shape)
    if hole:
        cube[:, *hole] = np.nan
    scene = load_inputs(cube, truth.mean(0) if pan is None else pan, None, None, {}).scene
    return scene, calibrate(scene)


def field_error(scene, found, shifts):
    """How far each cube pixel is put from its true place, in cube pixels."""
    lattice = [np.arange(size) for size in scene.sensor.coarse]
    moved = found.sensor(scene.sensor).positions(*lattice) - scene.sensor.positions(*lattice)
    return np.hypot(*(moved / scene.sensor.ratio - shifts))


@pytest.fixture(scope="module")
def large():
    return farmland(480, seed=3)


@pytest.mark.parametrize(
    ("ratio", "gain", "shift"), [(6, 0.2, (2, -2)), (6, 0.45, (-0.4, 1.3)), (2, 0.3, (2, 1.5)), (3, 0.38, (0, 0))]
)
def test_one_blur_and_shift_are_recovered_with_no_field(ratio, gain, shift):
    pair = make_pair((24, 30), ratio, gain=gain, shift=shift, noise=0.01)
    found = pair.fusion().calibration
    assert found.model.mtf == pytest.approx((gain, gain), abs=0.02)
    assert found.model.shift == pytest.approx(shift, abs=0.05)
    assert found.field is None
    assert psnr(pair.fused(), pair.truth) > psnr(pair.fused(method="gsa"), pair.truth)


@pytest.mark.parametrize("mtf", [0.03, 0.07, 0.6, 0.9])
def test_any_blur_is_found_along_with_the_shift(mtf):
    _, found = measured(SAMPLE, 6, np.reshape([0.3, -0.2], (2, 1, 1)), mtf)
    assert found.model.mtf_nyquist == pytest.approx(mtf, abs=0.01 + 0.03 * mtf)
    assert found.model.shift == pytest.approx((1.8, -1.2), abs=0.1)
    assert not found.report.doubt


@pytest.mark.parametrize("offset", [(15, 0), (-9.5, 14.3), (0.5, -4.5)])
def test_a_large_offset_is_found(offset):
    _, found = measured(SAMPLE, 3, np.reshape(offset, (2, 1, 1)))
    assert found.model.shift == pytest.approx(np.multiply(offset, 3), abs=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_a_smooth_field_is_found_on_a_small_scene(seed):
    shifts = wavy_field((24, 24), 0.8, np.random.default_rng(seed))
    assert field_error(*measured(SAMPLE, 6, shifts), shifts)[2:-2, 2:-2].mean() < 0.04


def test_an_uneven_offset_is_carried_across_water_cloud_and_nodata(large):
    shifts = wavy_field((160, 160), 2.5, np.random.default_rng(1)) + np.reshape([6, -4], (2, 1, 1))
    truth = large.copy()
    truth[:, 300:420, 60:180] = truth.min()
    pan = truth.mean(0)
    pan[60:150, 280:400] = 2 * pan.max()
    error = field_error(*measured(truth, 3, shifts, pan=pan, hole=np.s_[95:125, 95:125]), shifts)[10:-10, 10:-10]
    assert error.mean() < 0.05
    assert error.max() < 0.4


def test_a_model_survives_its_stored_form():
    _, found = measured(SAMPLE, 6, wavy_field((24, 24), 0.8, np.random.default_rng(0)))
    assert found.field
    assert Calibration.from_dict(found.to_dict()) == found


@pytest.mark.parametrize("seed", range(1, 7))
def test_a_pan_of_other_ground_falls_back_and_says_what_to_check(pair, seed):
    pair.pan = make_pair(seed=seed).pan
    found = pair.fusion().calibration
    assert (found.model.mtf, found.model.shift, found.field) == ((0.3, 0.3), (0, 0), None)
    assert found.report.doubt
    assert any("could not be matched" in text and "Check that" in text for text in notices(*pair.inputs))


def test_what_is_given_is_not_measured():
    pair = make_pair(shift=(1, 0))
    found = pair.fusion(gain=0.4).calibration.model
    assert found.mtf == (0.4, 0.4)
    assert found.shift[0] == pytest.approx(1, abs=0.1)
    assert pair.fusion(shift=(0.5, 0)).calibration.model.shift == (0.5, 0)


@pytest.mark.parametrize(
    ("name", "gain", "shift"), [("pines-shifted", 0.38, (1.7, -1.2)), ("paris", 0.3, (0.44, -0.48))]
)
def test_real_scenes_give_their_known_models(shared, name, gain, shift):
    found = calibrate(load_inputs(*real_scene(shared, name)[:2], None, None, {}).scene).model
    np.testing.assert_allclose([found.mtf_nyquist, *found.shift], [gain, *shift], atol=0.04)
