"""Synthetic scenes with a known truth, on which the shipped weights are trained.

Overlapping fields, roofs and roads of a few materials, whose values in the bands and in the PAN are randomly
related, with gradual mixtures, shading, blur and noise. No real image goes into them.
"""

import numpy as np
import torch
from PIL import Image, ImageDraw
from scipy import fft

from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.sensor.filters import gaussian
from napari_rpnn.sensor.resample import degrade

BANDS = 8
#: The first three bands make the PAN and are much alike, so one of them stands for all.
TRAINED_BANDS = (0, 3, 4, 5, 6, 7)
_OVERSAMPLING = 2


def generate(rng: np.random.Generator, sensor: Sensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a random scene for a square `sensor`: its truth (band, H, H), its cube (band, h, h) and its PAN (H, H)."""
    side, spectra = sensor.fine[0], int(rng.integers(3, 7))
    reflectance = _reflectance(rng, side, spectra)
    # The first component dominates the PAN. Some bands are nearly the PAN, and others are uncorrelated with it.
    mixing = rng.dirichlet(np.full(spectra, rng.uniform(0.2, 0.8)), BANDS)
    mixing[:3] = mixing[:3] * (share := 10 ** rng.uniform(-1.3, 0, (3, 1))) + (1 - share) * np.eye(spectra)[0]
    truth = torch.from_numpy(np.tensordot(mixing, reflectance, 1).astype(np.float32))
    pan, blur = truth[:3].mean(0), rng.uniform(0.2, 0.7)
    truth = gaussian(truth, blur)
    truth += _noise(rng, truth, -2.3, -0.9)
    if rng.random() < 0.5:
        pan = truth[:3].mean(0)
    else:  # A PAN of its own optics and detector.
        pan = gaussian(pan, max(blur + rng.uniform(-0.35, 0.1), 0.2))
        pan += _noise(rng, pan, -1.8, -0.8)
    cube = degrade(truth, sensor)
    if rng.random() < 0.4:
        cube += _noise(rng, cube, -2.3, -1)
    return truth.numpy(), cube.numpy(), pan.numpy()


def generate_multiband(
    rng: np.random.Generator, sensor: Sensor, most: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Make a random scene as `generate` does, with a sharp image of 2 to `most` bands: (K, H, H)."""
    count = int(min(rng.choice([2, 3, 3, 4, 4, 4, 6, 8]), most))
    spectra = count + int(rng.integers(1, 4))
    reflectance = _reflectance(rng, sensor.fine[0], spectra)
    # Each sharp band is mostly its own part of the spectrum, and shares some of the first, as neighbours do.
    response = np.eye(count, spectra) * rng.uniform(0.15, 1, (count, 1)) + 0.2 * rng.dirichlet(np.ones(spectra), count)
    response[:, 0] += rng.uniform(0, 1, count)
    # Some bands of the cube are nearly a mix of the sharp ones, and others are barely correlated with them.
    foreign = 10 ** rng.uniform(-1.5, 0, (BANDS, 1))
    near, far = (rng.dirichlet(np.full(size, 0.4), BANDS) for size in (count, spectra))
    mixing = (1 - foreign) * near @ response + foreign * far
    truth, sharp = (
        torch.from_numpy(np.tensordot(own, reflectance, 1).astype(np.float32)) for own in (mixing, response)
    )
    blur = rng.uniform(0.2, 0.7)
    truth, sharp = gaussian(truth, blur), gaussian(sharp, max(blur + rng.uniform(-0.2, 0.1) * rng.integers(2), 0.2))
    truth, sharp = truth + _noise(rng, truth, -2.3, -0.9), sharp + _noise(rng, sharp, -2.3, -0.9)
    cube = degrade(truth, sensor)
    if rng.random() < 0.4:
        cube += _noise(rng, cube, -2.3, -1)
    return truth.numpy(), cube.numpy(), sharp.numpy()


def _noise(rng: np.random.Generator, like: torch.Tensor, low: float, high: float) -> torch.Tensor:
    """Return white noise of 10^low to 10^high times each image's standard deviation."""
    level = 10 ** (rng.uniform(low, high) + rng.normal(0, 0.15, (*like.shape[:-2], 1, 1)))
    return torch.from_numpy(rng.standard_normal(like.shape) * level).float() * like.std((-2, -1), keepdim=True)


def _reflectance(rng: np.random.Generator, side: int, spectra: int) -> np.ndarray:
    """Return reflectance in a few independent parts of the spectrum: (spectra, side, side)."""
    count = rng.integers(2, 12)
    kinship = rng.uniform(0, 1, spectra) ** 0.7 * np.where(rng.random(spectra) < 0.25, -0.8, 1)
    kinship[0] = 1
    logs = kinship * rng.standard_normal((count, 1)) + np.sqrt(1 - kinship**2) * rng.standard_normal((count, spectra))
    materials = np.exp(logs * rng.uniform(0.2, 0.7))
    if rng.random() < 0.25:  # Water: dark, and darker still outside the PAN.
        materials[0] *= np.append(rng.uniform(0.3, 0.8), 10 ** rng.uniform(-1.5, -0.3, spectra - 1))

    labels, objects = _layout(rng, side)
    kinds = rng.choice(count, objects, p=rng.dirichlet(np.full(count, 1.5)))
    others = materials[rng.integers(count, size=objects)]
    blend = rng.random((objects, 1)) * rng.uniform(0, 0.6)
    colours = materials[kinds] * (1 - blend) + others * blend
    colours *= np.exp(rng.normal(0, rng.uniform(0, 0.25), (objects, 1)))
    colours *= np.exp(rng.normal(0, rng.uniform(0, 0.1), colours.shape))
    rough = rng.random(count)[kinds] ** 2
    fine = np.column_stack([colours, rough]).astype(np.float32)[labels]
    planes = fine.reshape(side, _OVERSAMPLING, side, _OVERSAMPLING, -1).mean(axis=(1, 3)).transpose(2, 0, 1)
    reflectance, rough = planes[:-1], planes[-1] + 0.1

    for material in materials[rng.integers(count, size=rng.integers(1, 4))]:
        cover = 1 / (1 + np.exp(-(_fractal(rng, side) * rng.uniform(0.5, 3) - rng.uniform(0, 3))))
        cover *= np.minimum(rough * rng.uniform(0, 2), 1)
        reflectance = reflectance * (1 - cover) + material[:, None, None] * cover
    shading = _fractal(rng, side) * rough * rng.uniform(0, 0.4)
    own = np.stack([_fractal(rng, side) for _ in range(spectra)]) * rng.uniform(0, 0.25) ** 2
    return reflectance * np.exp(shading + own)


def _layout(rng: np.random.Generator, side: int) -> tuple[np.ndarray, int]:
    """Return an oversampled map of which object lies on top, and the number of objects."""
    size = side * _OVERSAMPLING
    canvas = Image.new("I", (size, size))
    draw = ImageDraw.Draw(canvas)
    fields, details = int(rng.uniform(0.3, 2) * side**2 / 250), int(side**2 * 10 ** rng.uniform(-3, -1))
    radii = np.concatenate([np.exp(rng.uniform(1.2, 3.2, fields)), np.exp(rng.uniform(-0.7, 1.3, details))])
    heading, disorder = rng.uniform(0, np.pi) * (rng.random() < 0.8), rng.random() ** 2
    towns = _fractal(rng, side, 3.5) + rng.uniform(-0.7, 2)
    corners = np.array([1 + 1j, 1 - 1j, -1 - 1j, -1 + 1j])
    for label, radius in enumerate(np.sort(radii * _OVERSAMPLING)[::-1], 1):
        x, y = rng.uniform(0, size, 2)
        if label > fields and towns[int(y) // _OVERSAMPLING, int(x) // _OVERSAMPLING] < 0:
            continue
        kind, stretch = rng.random(), np.exp(rng.normal(0, 0.4))
        if kind < 0.15:
            outline = np.exp(2j * np.pi * np.arange(12) / 12) * radius * rng.uniform(0.7, 1.3, 12)
        elif kind < 0.25:  # A road or a hedge.
            outline = corners.real * radius * 5 + 1j * corners.imag * rng.uniform(0.5, 3)
        else:
            outline = (corners.real * stretch + 1j * corners.imag / stretch) * radius
        turn = rng.uniform(0, np.pi) if rng.random() < disorder else heading + np.pi / 2 * rng.integers(2)
        outline = outline * np.exp(1j * turn) + complex(x, y)
        draw.polygon([(point.real, point.imag) for point in outline], fill=label)
    return np.asarray(canvas), len(radii) + 1


def _fractal(rng: np.random.Generator, side: int, slope: float | None = None) -> np.ndarray:
    """Return a field of unit variance whose power falls as a power of frequency."""
    frequency = np.hypot(fft.fftfreq(side)[:, None], fft.rfftfreq(side)) + 1 / side
    spectrum = fft.rfft2(rng.standard_normal((side, side))) * frequency ** -((slope or rng.uniform(1.2, 3.2)) / 2)
    field = fft.irfft2(spectrum, (side, side))
    return (field - field.mean()) / field.std()
