"""The sample pairs: Indian Pines, with a simulated sharp image. `data/ATTRIBUTION.md` has its credit."""

from importlib import resources

import numpy as np

from napari_rpnn.scene.geometry import blur_of
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Product, Raster

# Sentinel-2's 10 m bands B2, B3, B4 and B8: their centres and widths in nm.
_SHARP_CENTRES = (492.0, 560.0, 665.0, 833.0)
_SHARP_WIDTHS = (66.0, 36.0, 31.0, 106.0)
_SHARP_SNR = 200
_MULTIBAND_RATIO = 3
_MULTIBAND_MTF = 0.3


def load_sample(*, misaligned: bool = False, multiband: bool = False) -> Product:
    """Load AVIRIS Indian Pines: a simulated `cube` of 59 x 24 x 24, a simulated `pan` of 144 x 144, and their `truth`.

    Args:
        misaligned: Whether to take a cube that imitates a real sensor: 59 x 36 x 36, with a shift that varies over
            the scene and with the wavelength, and past 1000 nm a second detector with its own shift and blur.
        multiband: Whether `pan` is four simulated Sentinel-2 bands, 4 x 144 x 144 with their wavelengths. The cube
            is then 59 x 48 x 48, misaligned or not.
    """
    with (resources.files("napari_rpnn") / "data" / "indian_pines.npz").open("rb") as file, np.load(file) as stored:
        cube, pan, truth, wavelengths = (stored[name] for name in ("cube", "pan", "truth", "wavelengths"))
    name = "Indian Pines"
    if misaligned:
        cube = _misaligned(truth, wavelengths, _MULTIBAND_RATIO if multiband else 4)
        name = "Indian Pines, simulated misalignment"
    elif multiband:
        cube = _aligned(truth)
    return Product(
        Raster(LazyCube.wrap(cube), name, wavelengths=wavelengths, sensor=None if multiband else "prisma"),
        _sentinel2(truth, wavelengths)
        if multiband
        else Raster(LazyCube.wrap(pan[None]), "Indian Pines, simulated PAN"),
        Raster(LazyCube.wrap(truth), "Indian Pines, truth", wavelengths=wavelengths),
    )


def _sentinel2(truth: np.ndarray, wavelengths: np.ndarray) -> Raster:
    """Average the truth under a Gaussian response for each sharp band, and add seeded noise."""
    centres = np.array(_SHARP_CENTRES)
    widths = np.array(_SHARP_WIDTHS)
    responses = 0.5 ** ((2 * (wavelengths - centres[:, None]) / widths[:, None]) ** 2)
    bands = np.tensordot(responses / responses.sum(1, keepdims=True), truth, 1)
    bands += np.random.default_rng(0).normal(size=bands.shape) * bands.mean((1, 2), keepdims=True) / _SHARP_SNR
    data = LazyCube.wrap(bands.astype(np.float32))
    return Raster(data, "Indian Pines, simulated Sentinel-2", wavelengths=centres, fwhm=widths)


def _aligned(truth: np.ndarray) -> np.ndarray:
    """Blur each band and sample it at the centre of each cube pixel."""
    from scipy import ndimage

    blur = _MULTIBAND_RATIO * blur_of(_MULTIBAND_MTF)
    centres = slice(_MULTIBAND_RATIO // 2, None, _MULTIBAND_RATIO)
    return ndimage.gaussian_filter(truth.astype(np.float32), (0, blur, blur))[:, centres, centres]


def _misaligned(truth: np.ndarray, wavelengths: np.ndarray, ratio: int) -> np.ndarray:
    """Blur each band and sample it at a ratio, with shifts in cube pixels."""
    from scipy import ndimage

    side = truth.shape[1] // ratio
    rows, cols = pixels = np.indices((side, side))
    field = 0.6 * np.stack([np.sin(4.5 * cols / side - 1) + 0.3, np.cos(3.5 * rows / side) * (0.4 + cols / side)])
    bands = []
    for band, nm in zip(truth.astype(np.float32), wavelengths, strict=True):
        second = nm > 1000
        band_shift = (0.5, -0.4 + (nm - 1000) / 3000) if second else (0, (nm - 550) / 1200)
        blurred = ndimage.gaussian_filter(band, ratio * blur_of(0.2 if second else 0.35))
        places = ratio * (pixels + field + np.reshape(band_shift, (2, 1, 1)) + 0.5) - 0.5
        bands.append(ndimage.map_coordinates(blurred, places, mode="reflect"))
    return np.stack(bands)
