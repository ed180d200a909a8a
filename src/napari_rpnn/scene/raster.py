"""An image with its metadata, as readers return it and writers take it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.scene.lazy import LazyCube

MAX_BANDS = 2_000
MAX_SIDE = 40_000


@dataclass(frozen=True)
class Grid:
    """A geotransform and its CRS.

    The outer corner of pixel (row, col) lies at x = a col + b row + c, y = d col + e row + f.
    """

    transform: tuple[float, float, float, float, float, float]  #: (a, b, c, d, e, f), in rasterio's order.
    crs: str | None = None  #: WKT.

    def window(self, row: float, col: float, step: float = 1) -> "Grid":
        """Return the grid that starts at pixel (row, col), with pixels `step` times as large."""
        a, b, c, d, e, f = self.transform
        x, y = a * col + b * row + c, d * col + e * row + f
        return Grid((a * step, b * step, x, d * step, e * step, y), self.crs)


@dataclass(frozen=True, eq=False)
class Raster:
    """A cube or a PAN, read only where it is indexed.

    Attributes:
        data: Values of shape (band, row, col), float32, scaled to the file's units, with NaN for nodata.
        name: What messages call it, such as the file's name.
        files: Every file that it is read from.
        wavelengths: Band centres in nm, in the order of `data`.
        fwhm: Band widths in nm.
        bad: True for each band that the file marks as bad.
        grid: The geotransform and CRS.
        sensor: The name of a sensor preset, where the file gives it.
        toolbox_phase: Whether pixel i is centred on PAN pixel R i + R // 2, as in the .mat files of the
            pansharpening toolboxes, and not on R i + (R - 1) / 2.
        notes: What was assumed or left out in reading it, each a `Notice`.
        recipe: The settings of the run that made it, as JSON.
        provenance: How an export was made: its `inputs`, the `notices` and `doubts` of its run, and the
            `sensor_model` that was used.
        mask: The product's own layer of clouds and shadows: one band on its own grid, above 0 where they lie.
        control_points: The (row, col, longitude, latitude) of some points, where there is no geotransform. Rows
            and columns count from the outer corner, and the degrees are of WGS 84.
        acquired: When the image was taken, in the words of its file.
        scale: The (scale, offset) from the file's integers to `data`, if all bands share them.
    """

    data: LazyCube
    name: str
    files: tuple[Path, ...] = ()
    wavelengths: np.ndarray | None = None
    fwhm: np.ndarray | None = None
    bad: np.ndarray | None = None
    grid: Grid | None = None
    sensor: str | None = None
    toolbox_phase: bool = False
    notes: tuple[str, ...] = ()
    recipe: str | None = None
    provenance: dict[str, Any] | None = None
    mask: "Raster | None" = None
    control_points: tuple[tuple[float, float, float, float], ...] = ()
    acquired: str | None = None
    scale: tuple[float, float] | None = None


@dataclass(frozen=True)
class Product:
    """What one file or folder holds. A lone image is the `cube`, even if it has a single band."""

    cube: Raster
    pan: Raster | None = None
    truth: Raster | None = None


def check_size(name: str, shape: tuple[int, int, int]) -> None:
    """Refuse a (band, row, col) shape that is empty or past the limits."""
    bands, rows, cols = shape
    if min(shape) < 1:
        raise InputError(f"{name} holds no image: it has {bands} bands of {rows} x {cols} pixels.")
    if bands > MAX_BANDS:
        raise InputError(f"{name} has {bands:,} bands, and the limit is {MAX_BANDS:,}.")
    if max(rows, cols) > MAX_SIDE:
        raise InputError(f"{name} has {rows:,} x {cols:,} pixels, and the limit is {MAX_SIDE:,} a side.")
