import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from napari_rpnn.scene.geometry import BandModel, Sensor
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.sensor.filters import box, gaussian
from napari_rpnn.sensor.resample import degrade, round_trip, upsample, upsample_channels
from tests.pairs import plain_degrade

shifts = st.tuples(st.floats(-2, 2), st.floats(-2, 2))
shapes = st.tuples(st.integers(1, 70), st.integers(1, 9))


def noise(*shape):
    return torch.from_numpy(np.random.default_rng(0).standard_normal(shape))


@given(shapes, st.integers(2, 12), st.floats(0.15, 0.5), shifts)
def test_degrade_equals_a_plain_weighted_sum(shape, ratio, gain, shift):
    sensor = Sensor.nested(shape, ratio, gain).adjusted(BandModel(shift, (gain, gain)))
    image = noise(*sensor.fine)
    np.testing.assert_allclose(degrade(image, sensor), plain_degrade(image.numpy(), ratio, gain, shift), atol=1e-3)


@pytest.mark.parametrize("gain", [0.2, 0.45])
def test_the_blur_has_its_gain_at_nyquist(gain):
    wave = torch.cos(torch.pi * (torch.arange(120) - 2.5) / 6).expand(12, -1)
    assert degrade(wave, Sensor.nested((2, 20), 6, gain))[0, 10] == pytest.approx(gain, abs=1e-3)


@given(st.integers(2, 12), shifts)
def test_interpolation_puts_a_wave_in_its_place(ratio, shift):
    sensor = Sensor.nested((20, 24), ratio, 0.3).adjusted(BandModel(shift, (0.3, 0.3)))

    def wave(rows, cols):
        return torch.sin(rows[:, None] / ratio) + torch.cos(0.7 * cols / ratio)

    coarse = wave(
        *(offset + ratio * torch.arange(size) for offset, size in zip(sensor.offset, sensor.coarse, strict=True))
    )
    inner = np.s_[5 * ratio : -5 * ratio, 5 * ratio : -5 * ratio]
    np.testing.assert_allclose(upsample(coarse, sensor)[inner], wave(*map(torch.arange, sensor.fine))[inner], atol=0.03)


@given(shapes, st.integers(2, 8), shifts)
def test_the_shortcuts_equal_the_long_ways(shape, ratio, shift):
    sensor = Sensor.nested(shape, ratio, 0.3).adjusted(BandModel(shift, (0.3, 0.3)))
    image, window = noise(2, 3, *shape), (slice(1, None, 3), slice(ratio - 1, None))
    whole = upsample(image, sensor)
    torch.testing.assert_close(round_trip(image, sensor), degrade(whole, sensor))
    torch.testing.assert_close(upsample(image, sensor, window), whole[..., *window])
    torch.testing.assert_close(upsample_channels(image, sensor), upsample(image, sensor, linear=True))


@pytest.mark.parametrize("side", [2, 3, 6, 7])
def test_smoothing_equals_scipy(side):
    image = noise(300, 41)
    np.testing.assert_allclose(box(image, side), ndimage.uniform_filter(image.numpy(), side), atol=1e-12)
    np.testing.assert_allclose(gaussian(image, side / 2), ndimage.gaussian_filter(image.numpy(), side / 2), atol=1e-12)


@given(st.tuples(*(st.slices(size) | st.integers(-size, size - 1) for size in (3, 7, 5))))
def test_a_lazy_cube_indexes_like_an_array(key):
    array = np.arange(105, dtype=np.float32).reshape(3, 7, 5)
    np.testing.assert_array_equal(LazyCube.wrap(array)[key], array[key], strict=True)
