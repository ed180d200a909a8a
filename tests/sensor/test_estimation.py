import numpy as np
import pytest

from napari_rpnn.runs.inputs import load_inputs
from napari_rpnn.sensor.estimation import calibrate
from tests.pairs import make_pair, notices, psnr, real_scene


@pytest.mark.parametrize(
    ("ratio", "gain", "shift"), [(6, 0.2, (2, -2)), (6, 0.45, (-0.4, 1.3)), (2, 0.3, (2, 1.5)), (3, 0.38, (0, 0))]
)
def test_gain_and_shift_are_recovered_and_used(ratio, gain, shift):
    pair = make_pair((24, 30), ratio, gain=gain, shift=shift, noise=0.01)
    found = pair.fusion().calibration
    assert found.gain == pytest.approx(gain, abs=0.02)
    assert found.shift == pytest.approx(shift, abs=0.05)
    assert psnr(pair.fused(), pair.truth) > psnr(pair.fused(method="gsa"), pair.truth)


def test_a_pan_of_other_ground_falls_back_with_a_notice(pair):
    pair.pan = make_pair(seed=5).pan
    found = pair.fusion().calibration
    assert (found.gain, found.shift) == (0.3, (0, 0))
    assert "nominal" in notices(*pair.inputs)[-1]


def test_what_is_given_is_not_measured():
    pair = make_pair(shift=(1, 0))
    found = pair.fusion(gain=0.4).calibration
    assert found.gain == 0.4
    assert found.shift[0] == pytest.approx(1, abs=0.1)
    assert pair.fusion(shift=(0.5, 0)).calibration.shift == (0.5, 0)


@pytest.mark.parametrize(
    ("name", "gain", "shift"), [("pines-shifted", 0.38, (1.7, -1.2)), ("paris", 0.3, (0.44, -0.48))]
)
def test_real_scenes_give_their_known_models(shared, name, gain, shift):
    found = calibrate(load_inputs(*real_scene(shared, name)[:2], None, None, {}).scene)
    np.testing.assert_allclose([found.gain, *found.shift], [gain, *shift], atol=0.04)
