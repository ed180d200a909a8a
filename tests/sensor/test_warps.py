"""The operators under a turned grid and a field of shifts, against plain implementations."""

from dataclasses import replace

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from napari_rpnn.scene.field import ShiftField
from napari_rpnn.scene.geometry import BandModel, Sensor, SensorStack, blur_of, mtf_of
from napari_rpnn.sensor.resample import degrade, degrade_with_derivatives, nearest, round_trip, upsample

models = st.tuples(st.floats(1.5, 12), st.floats(-0.7, 0.7), st.floats(0.05, 0.5), st.integers(0, 9))


def warped(ratio, angle, mtf, seed):
    """A cube of 16 x 18 in the middle of its PAN."""
    matrix = ratio * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    side, zero = round(32 * ratio), ShiftField.zero((16, 18), 8, 4)
    field = zero.with_points(np.random.default_rng(seed).normal(0, 0.4 * ratio, zero.array.shape))
    offset = side / 2 - matrix @ [7.5, 8.5]
    return Sensor((16, 18), (side, side), tuple(map(tuple, matrix)), tuple(offset), (mtf, mtf), (field,))


def texture(sensor):
    image = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(sensor.fine), 1 + sensor.ratio / 4)
    return torch.from_numpy(image / image.std())


@given(models)
def test_degrade_equals_a_blur_and_a_sampling(model):
    sensor = warped(*model)
    image, places = texture(sensor), sensor.positions(np.arange(16), np.arange(18))
    expected = ndimage.map_coordinates(ndimage.gaussian_filter(image.numpy(), sensor.blur), places, order=5)
    np.testing.assert_allclose(degrade(image, sensor), expected, atol=0.03)


@given(models)
def test_upsample_puts_a_wave_in_its_place(model):
    sensor = warped(*model)

    def wave(places):
        return np.sin(0.5 * places[0] / sensor.ratio) + np.cos(0.4 * places[1] / sensor.ratio)

    coarse = torch.from_numpy(wave(sensor.positions(np.arange(16), np.arange(18))))
    interior = nearest(torch.nn.functional.pad(torch.ones(10, 12, dtype=torch.bool), (3,) * 4), sensor)
    np.testing.assert_allclose(upsample(coarse, sensor)[interior], wave(np.indices(sensor.fine))[interior], atol=0.04)
    there_and_back = degrade(upsample(coarse, sensor), sensor)
    np.testing.assert_allclose(round_trip(coarse, sensor)[3:-3, 3:-3], there_and_back[3:-3, 3:-3], atol=0.04)


def test_windows_and_stacks_equal_the_whole():
    first, second = warped(4, 0.3, 0.3, 0), warped(4, 0.3, 0.3, 1)
    image, window = degrade(texture(first), first), np.s_[40:90:3, 55:70]
    torch.testing.assert_close(upsample(image, first, window), upsample(image, first)[window], atol=0.01, rtol=0)
    stack = SensorStack((first, second))
    fine = upsample(torch.stack([image, -image]), stack)
    torch.testing.assert_close(fine[1], upsample(-image, second))
    torch.testing.assert_close(degrade(fine, stack)[1], degrade(fine[1], second))


def test_the_derivatives_equal_differences():
    sensor = warped(5, 0.2, 0.3, 0)
    image, step = texture(sensor), 1e-3
    softer = mtf_of(blur_of(0.3) * np.exp(step))
    moved = [sensor.adjusted(BandModel(shift, sensor.mtf)) for shift in ((step, 0), (0, step))]
    moved += [replace(sensor, mtf=mtf) for mtf in ((softer, 0.3), (0.3, softer))]
    value, *derivatives = degrade_with_derivatives(image, sensor)
    for derivative, other, tolerance in zip(derivatives, moved, (0.02, 0.02, 0.2, 0.2), strict=True):
        assert (derivative - (degrade(image, other) - value) / step).std() < tolerance * derivative.std()
