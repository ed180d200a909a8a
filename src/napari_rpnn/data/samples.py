"""The sample pair: Indian Pines, with a simulated PAN. `data/ATTRIBUTION.md` has its credit."""

from importlib import resources

import numpy as np

from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Product, Raster


def load_sample() -> Product:
    """AVIRIS Indian Pines: a `cube` of 59 x 24 x 24, a simulated `pan` of 144 x 144, and their `truth`."""
    with (
        (resources.files("napari_rpnn") / "data" / "indian_pines.npz").open("rb") as file,
        np.load(file) as stored,
    ):
        cube, pan, truth, wavelengths = (stored[name] for name in ("cube", "pan", "truth", "wavelengths"))
    return Product(
        Raster(LazyCube.wrap(cube), "Indian Pines", wavelengths=wavelengths, sensor="prisma"),
        Raster(LazyCube.wrap(pan[None]), "Indian Pines, simulated PAN"),
        Raster(LazyCube.wrap(truth), "Indian Pines, truth", wavelengths=wavelengths),
    )
