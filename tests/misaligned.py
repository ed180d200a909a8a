"""Cubes that lie unevenly on their PAN, made from any truth by a plain implementation of the sensor model."""

import numpy as np
from scipy import ndimage


def observe(band, ratio, shape, shifts=0.0, mtf=0.3):
    """A sharp band blurred, and sampled at `shape` places, `shifts` (2, h, w) cube pixels from the block centres."""
    places = (np.indices(shape) + shifts + 0.5) * np.reshape(ratio, (-1, 1, 1)) - 0.5
    blurred = ndimage.gaussian_filter(np.asarray(band, float), np.multiply(ratio, np.sqrt(-2 * np.log(mtf)) / np.pi))
    return ndimage.map_coordinates(blurred, places, order=3, mode="reflect")


def wavy_field(shape, size, rng, waves=1.0):
    """Smooth shifts (2, h, w) of about `size` cube pixels at most, with up to so many `waves` across the scene."""
    rows, cols = np.indices(shape) / np.reshape(shape, (2, 1, 1))
    field = np.zeros((2, *shape))
    for plane in field:
        for _ in range(3):
            down, across = rng.uniform(-waves, waves, 2)
            plane += np.sin(2 * np.pi * (down * rows + across * cols + rng.random()))
        plane *= size / np.abs(plane).max()
    return field


def as_flown(truth, wavelengths, ratio, seed=0, field=0.6, jump=0.4, drift=0.0, mtfs=(0.35, 0.2), noise=0.003):
    """A cube with a varying shift, and past 1000 nm a second detector with its own shift and blur.

    `drift` is a keystone: a shift that grows with the wavelength. All shifts are in cube pixels.
    """
    rng = np.random.default_rng(seed)
    shape = (int(truth.shape[1] / ratio), int(truth.shape[2] / ratio))
    shifts, angle = wavy_field(shape, field, rng), rng.uniform(0, 2 * np.pi)
    step = jump * np.reshape([np.sin(angle), np.cos(angle)], (2, 1, 1))
    split = 1000 if wavelengths.max() > 1000 else wavelengths[-1]
    keystone = drift * (wavelengths - wavelengths.min()) / np.ptp(wavelengths)
    cube = np.stack(
        [
            observe(
                band,
                ratio,
                shape,
                shifts + step * (nm >= split) + np.reshape([0, own], (2, 1, 1)),
                mtfs[int(nm >= split)],
            )
            for band, nm, own in zip(truth, wavelengths, keystone, strict=True)
        ]
    )
    return (cube + noise * cube.mean((1, 2), keepdims=True) * rng.standard_normal(cube.shape)).astype(np.float32)


def map_projected(truth, ratio, order, angle=0.2):
    """A cube that was taken along a slanted track, and resampled onto the map's grid by splines of some `order`."""
    shape = np.floor_divide(truth.shape[1:], ratio).astype(int)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    native, pad = np.indices(3 * shape), shape[:, None, None]
    shifts = np.tensordot(turn, native - pad, 1) - native
    places = np.tensordot(turn.T, np.indices(shape), 1) + pad
    bands = (observe(band, ratio, 3 * shape, shifts) for band in truth)
    return np.float32([ndimage.map_coordinates(band, places, order=order) for band in bands])
