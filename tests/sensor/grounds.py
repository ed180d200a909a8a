"""Ground to measure sensor models on, and the measurement of a pair of arrays."""

import numpy as np
from scipy import ndimage

from napari_rpnn.runs.inputs.loading import load_inputs
from napari_rpnn.sensor.estimation import calibrate
from tests.misaligned import observe


def parcels(side, rng, area=150):
    """A map of numbered parcels, of `area` pixels on average."""
    nearest = ndimage.distance_transform_edt(rng.random((side, side)) > 1 / area, return_indices=True)[1]
    return np.unique(nearest[0] * side + nearest[1], return_inverse=True)[1].reshape(side, side)


def farmland(side, seed=0, bands=3, colour=0.03):
    """Textured parcels, (bands, side, side), each with a brightness and some `colour` of its own."""
    rng = np.random.default_rng(seed)
    parcel = parcels(side, rng)
    spectra = rng.uniform(0.2, 0.5, parcel.max() + 1) + rng.normal(0, colour, (bands, parcel.max() + 1))
    return spectra[:, parcel] * (1 + 0.1 * ndimage.gaussian_filter(rng.standard_normal(parcel.shape), 0.8))


def island(ground, window):
    """The same ground inside a window, and an even sea around it."""
    sea = np.full_like(ground, 0.1)
    sea[:, *window] = ground[:, *window]
    return sea


def cube_of(truth, ratio, shifts=0.0, mtf=0.3):
    shape = tuple(int(size / ratio) for size in truth.shape[1:])
    return np.stack([observe(band, ratio, shape, shifts, mtf) for band in truth])


def scene_of(cube, sharp):
    return load_inputs(cube, sharp, None, None, {}).scene


def calibrated(cube, sharp, noise=0.001):
    """The calibration of a pair, after some noise is added to both images."""
    rng = np.random.default_rng(0)
    return calibrate(scene_of(rng.normal(cube, noise), rng.normal(sharp, noise)))
