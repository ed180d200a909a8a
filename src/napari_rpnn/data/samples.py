"""The sample pairs: Indian Pines, with a simulated PAN. `data/ATTRIBUTION.md` has its credit."""

from importlib import resources

import numpy as np

from napari_rpnn.scene.geometry import blur_of
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Product, Raster


def load_sample(*, misaligned: bool = False) -> Product:
    """Load AVIRIS Indian Pines: a simulated `cube` of 59 x 24 x 24, a simulated `pan` of 144 x 144, and their `truth`.

    Args:
        misaligned: Whether to take a cube that imitates a real sensor: 59 x 36 x 36, with a shift that varies over
            the scene and with the wavelength, and past 1000 nm a second detector with its own shift and blur.
    """
    with (resources.files("napari_rpnn") / "data" / "indian_pines.npz").open("rb") as file, np.load(file) as stored:
        cube, pan, truth, wavelengths = (stored[name] for name in ("cube", "pan", "truth", "wavelengths"))
    name = "Indian Pines"
    if misaligned:
        cube, name = _misaligned(truth, wavelengths), "Indian Pines, simulated misalignment"
    return Product(
        Raster(LazyCube.wrap(cube), name, wavelengths=wavelengths, sensor="prisma"),
        Raster(LazyCube.wrap(pan[None]), "Indian Pines, simulated PAN"),
        Raster(LazyCube.wrap(truth), "Indian Pines, truth", wavelengths=wavelengths),
    )


def _misaligned(truth: np.ndarray, wavelengths: np.ndarray) -> np.ndarray:
    """Blur each band and sample it at a ratio of 4, with shifts in cube pixels."""
    from scipy import ndimage

    ratio, side = 4, truth.shape[1] // 4
    rows, cols = pixels = np.indices((side, side))
    field = 0.6 * np.stack([np.sin(4.5 * cols / side - 1) + 0.3, np.cos(3.5 * rows / side) * (0.4 + cols / side)])
    bands = []
    for band, nm in zip(truth.astype(np.float32), wavelengths, strict=True):
        second = nm > 1000
        own = (0.5, -0.4 + (nm - 1000) / 3000) if second else (0, (nm - 550) / 1200)
        blurred = ndimage.gaussian_filter(band, ratio * blur_of(0.2 if second else 0.35))
        places = ratio * (pixels + field + np.reshape(own, (2, 1, 1)) + 0.5) - 0.5
        bands.append(ndimage.map_coordinates(blurred, places, mode="reflect"))
    return np.stack(bands)
