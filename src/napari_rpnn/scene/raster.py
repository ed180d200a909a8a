"""An image with its metadata, as readers return it and writers take it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine

from napari_rpnn.errors import InputError
from napari_rpnn.scene.geolocation import Geolocation
from napari_rpnn.scene.labelled import data_array
from napari_rpnn.scene.lazy import LazyCube

MAX_BANDS = 2_000
MAX_SIDE = 40_000
#: The fields of a `Raster` with an entry for each band, and those that are rasters of the same ground themselves.
PER_BAND = ("wavelengths", "fwhm", "bad", "band_names", "colours")
LAYERS = ("mask", "flagged", "coarser")
#: The `quantity` in the provenance of an exported error.
ERROR_QUANTITY = "standard error"


@dataclass(frozen=True)
class Grid:
    """A geotransform and its CRS.

    The outer corner of pixel (row, col) lies at x = a col + b row + c, y = d col + e row + f.
    """

    transform: tuple[float, float, float, float, float, float]  #: (a, b, c, d, e, f), in rasterio's order.
    crs: str | None = None  #: WKT.

    @classmethod
    def of(cls, transform: Affine, crs: str | None) -> "Grid":
        return cls((transform.a, transform.b, transform.c, transform.d, transform.e, transform.f), crs)

    @property
    def affine(self) -> Affine:
        """The map from (col, row) to (x, y)."""
        return Affine(*self.transform)

    def window(self, row: float, col: float, step: float = 1) -> "Grid":
        """Return the grid that starts at pixel (row, col), with pixels `step` times as large."""
        return Grid.of(self.affine @ Affine.translation(col, row) @ Affine.scale(step), self.crs)

    def on_map(self, rows: Any, cols: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the x and y of some places, whose rows and columns count from the outer corner."""
        a, b, c, d, e, f = self.transform
        rows = np.asarray(rows)
        cols = np.asarray(cols)
        return a * cols + b * rows + c, d * cols + e * rows + f

    def in_pixels(self, x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
        """Invert `on_map`."""
        inverse = Grid.of(~self.affine, None)
        cols, rows = inverse.on_map(rows=y, cols=x)
        return rows, cols

    def bounds(self, shape: tuple[int, ...]) -> tuple[float, float, float, float]:
        """Return the west, south, east and north of an image whose last two axes are (row, col)."""
        x, y = zip(*(self.affine @ (col, row) for row in (0, shape[-2]) for col in (0, shape[-1])), strict=True)
        return min(x), min(y), max(x), max(y)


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
        product: The vendor's product that it was recognised as, such as "EnMAP".
        band_names: What the file calls each band, apart from its wavelength.
        colours: The colour that the file shows each band in: "red", "green", "blue", or "" for none.
        geolocation: Its control `points` in their own `crs`, and its `rpcs`.
        flagged: One band on the same grid, above 0 where a pixel is nodata for being saturated or defective. Where
            that is so in a sharp image, the cube is interpolated.
        coarser: Further bands of a sharp image that have larger pixels: Sentinel-2's of 20 m.
        image: The number or name by which it was chosen from a file of several images.
        calibrated: Whether its product's counts were scaled to reflectance or radiance when it was opened.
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
    product: str | None = None
    band_names: tuple[str, ...] | None = None
    colours: tuple[str, ...] | None = None
    geolocation: Geolocation | None = None
    flagged: "Raster | None" = None
    coarser: "Raster | None" = None
    image: str | None = None
    calibrated: bool = False

    def to_xarray(self) -> Any:
        """Return a lazy `xarray.DataArray` of (wavelength, y, x), with a CRS and a transform that rioxarray reads.

        x and y are the centres of the pixels. Without wavelengths the first dimension is `band`, counted from 1.
        """
        return data_array(self)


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


def take_bands(raster: Raster, bands: Any) -> Raster:
    """Keep the bands with these indices, with their metadata."""
    bands = [int(band) for band in bands]
    lists: dict[str, Any] = {}
    for key in PER_BAND:
        values = getattr(raster, key)
        if isinstance(values, np.ndarray):
            lists[key] = values[bands]
        elif values is not None:
            lists[key] = tuple(values[band] for band in bands)
    return replace(raster, data=raster.data.select(bands), **lists)


def fused_places(raster: Raster) -> list[int]:
    """Return the indices of an export's bands that were fused, and not stacked with them from the sharp image."""
    sharp = (raster.provenance or {}).get("sharp_bands")
    return [index for index in range(len(raster.data)) if not (isinstance(sharp, list) and index in sharp)]


def with_notes(raster: Raster, *notes: str) -> Raster:
    return replace(raster, notes=(*raster.notes, *notes))


def with_layers(raster: Raster, change: Callable[[Raster], Raster]) -> Raster:
    """Apply a `change` to a raster, and to each of its `LAYERS`."""
    layers: dict[str, Any] = {key: with_layers(layer, change) for key in LAYERS if (layer := getattr(raster, key))}
    return replace(change(raster), **layers)


def with_geolocation(raster: Raster, geolocation: Geolocation | None) -> Raster:
    return replace(raster, geolocation=geolocation, control_points=geolocation.control_points if geolocation else ())


def geolocation_of(raster: Raster) -> Geolocation | None:
    """Return its control points and RPCs. A user's own raster may have `control_points` alone."""
    return raster.geolocation or Geolocation.in_degrees(raster.control_points)
