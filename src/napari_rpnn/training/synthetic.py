"""Synthetic ground: overlapping fields, roofs and roads of a few materials, with gradual mixtures and shading."""

import numpy as np
from PIL import Image, ImageDraw
from scipy import fft, ndimage

_OVERSAMPLING = 2
# The wavelengths in nm at which the spectra are drawn. The first three are visible, and so much alike.
_KNOTS = np.array([450, 560, 680, 790, 1050, 1300, 1650, 2250])


def synthetic_ground(rng: np.random.Generator, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a random truth, (band, side, side), and its wavelengths in nm."""
    spectra = int(rng.integers(3, 9))
    wavelengths = np.linspace(410, 2400, 64)
    mixing = rng.dirichlet(np.full(spectra, rng.uniform(0.2, 0.8)), len(_KNOTS))
    strengths = 10 ** rng.uniform(-1.3, 0, (3, 1))
    mixing[:3] = strengths * mixing[:3] + (1 - strengths) * np.eye(spectra)[0]
    mixing = np.stack([np.interp(wavelengths, _KNOTS, column) for column in mixing.T], 1)
    blur = rng.uniform(0.2, 0.8)
    truth = np.tensordot(mixing, ndimage.gaussian_filter(_reflectance(rng, side, spectra), (0, blur, blur)), 1)
    noise = 10 ** rng.uniform(-2.3, -1) * truth.std((1, 2), keepdims=True)
    return (truth + noise * rng.standard_normal(truth.shape, np.float32)).astype(np.float32), wavelengths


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
    reflectance = planes[:-1]
    rough = planes[-1] + 0.1

    for material in materials[rng.integers(count, size=rng.integers(1, 4))]:
        cover = 1 / (1 + np.exp(-(fractal(rng, side) * rng.uniform(0.5, 3) - rng.uniform(0, 3))))
        cover *= np.minimum(rough * rng.uniform(0, 2), 1)
        reflectance = reflectance * (1 - cover) + material[:, None, None] * cover
    shading = fractal(rng, side) * rough * rng.uniform(0, 0.4)
    textures = np.stack([fractal(rng, side) for _ in range(spectra)]) * rng.uniform(0, 0.25) ** 2
    return reflectance * np.exp(shading + textures)


def _layout(rng: np.random.Generator, side: int) -> tuple[np.ndarray, int]:
    """Return an oversampled map of which object lies on top, and the number of objects."""
    size = side * _OVERSAMPLING
    canvas = Image.new("I", (size, size))
    draw = ImageDraw.Draw(canvas)
    fields = int(rng.uniform(0.3, 2) * side**2 / 250)
    details = int(side**2 * 10 ** rng.uniform(-3, -1))
    radii = np.concatenate([np.exp(rng.uniform(1.2, 3.2, fields)), np.exp(rng.uniform(-0.7, 1.3, details))])
    heading = rng.uniform(0, np.pi) * (rng.random() < 0.8)
    disorder = rng.random() ** 2
    towns = fractal(rng, side, 3.5) + rng.uniform(-0.7, 2)
    corners = np.array([1 + 1j, 1 - 1j, -1 - 1j, -1 + 1j])
    for label, radius in enumerate(np.sort(radii * _OVERSAMPLING)[::-1], 1):
        x, y = rng.uniform(0, size, 2)
        if label > fields and towns[int(y) // _OVERSAMPLING, int(x) // _OVERSAMPLING] < 0:
            continue
        kind = rng.random()
        stretch = np.exp(rng.normal(0, 0.4))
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


def fractal(rng: np.random.Generator, side: int, slope: float | None = None) -> np.ndarray:
    """Return a field of unit variance whose power falls as a power of frequency."""
    frequency = np.hypot(fft.fftfreq(side)[:, None], fft.rfftfreq(side)) + 1 / side
    spectrum = fft.rfft2(rng.standard_normal((side, side))) * frequency ** -((slope or rng.uniform(1.2, 3.2)) / 2)
    field = fft.irfft2(spectrum, (side, side))
    return (field - field.mean()) / field.std()
