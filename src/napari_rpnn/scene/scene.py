"""A cube and its PAN, checked against each other, with the window of the PAN that is to be fused."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import shapely

from napari_rpnn.scene.features import pixels_inside
from napari_rpnn.scene.geolocation import Geolocation
from napari_rpnn.scene.geometry import Sensor, window_shape
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.raster import Grid
from napari_rpnn.scene.windows import shifted

# Without wavelengths, bands are taken to be as far apart as PRISMA's.
ASSUMED_SPACING_NM = 10.0


@dataclass(frozen=True, eq=False)
class Scene:
    """What a method is given. Nodata is NaN, and bands ascend in wavelength.

    Only `window`, `grid` and `outline` depend on the ground that was asked for. All that is estimated comes from the
    whole pair, so that neighbouring regions agree.

    Attributes:
        cube: Shape (band, h, w), unread: the selected bands, over and around the PAN.
        sharp: Shape (K, H, W), unread: the whole sharp image. A PAN has one band.
        window: The part of `sharp` that the result covers.
        sensor: The nominal model of `cube` on `sharp`, from the geotransforms and the preset.
        numbers: Each band's number in the input, from 1.
        valid: Shape (h, w): False where the cube as a whole is nodata.
        usable: False for a band that is marked bad, empty or constant, and so is only interpolated.
        wavelengths: In nm, if known.
        fwhm: In nm, if known.
        pan_range: The wavelengths that the PAN covers, in nm.
        reference: The bands that are matched against the sharp image, whether selected or not: those inside its
            range, and those beside it. Each is (band, h, w) and unread. By default all usable bands are inside.
        spectrum: Shape (band, h, w), unread: bands from across the whole spectrum, whether selected or not.
        spectrum_centres: Their `centres`.
        grid: The geotransform and CRS of the result.
        files: The files that it is read from.
        notes: What was assumed or left out.
        masked: Shape (h, w): True for each pixel of `cube` that the user's mask or a product's cloud layer touches.
            Such a pixel is not nodata, and takes no part in any estimate.
        masked_sharp: Shape (1, H, W), unread: 1 where `sharp` lies under those. That ground is only interpolated.
        sharp_wavelengths: Those of the bands of `sharp` in nm, if known.
        sharp_fwhm: Their widths in nm, if known.
        sharp_names: What their file calls them.
        acquired: When the cube was taken, in the words of its file.
        scale: The (scale, offset) from the integers of the cube's file to its values, if all bands share them.
        geolocation: The control points and RPCs of the whole sharp image.
        flagged: Shape (1, H, W), unread: 1 where `sharp` is nodata for being saturated or defective. That ground is
            only interpolated.
        band_names: What the input calls each band.
        colours: The colour that the input shows each band in.
        outline: The study area, in the (col, row) of `sharp` from its outer corner. The result is nodata outside it.
    """

    cube: LazyCube
    sharp: LazyCube
    window: Window
    sensor: Sensor
    numbers: np.ndarray
    valid: np.ndarray
    usable: np.ndarray
    wavelengths: np.ndarray | None
    fwhm: np.ndarray | None
    pan_range: tuple[float, float]
    reference: tuple[LazyCube, LazyCube]
    spectrum: LazyCube
    spectrum_centres: np.ndarray
    grid: Grid | None = None
    files: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()
    masked: np.ndarray | None = None
    masked_sharp: LazyCube | None = None
    sharp_wavelengths: np.ndarray | None = None
    sharp_fwhm: np.ndarray | None = None
    sharp_names: tuple[str, ...] | None = None
    acquired: str | None = None
    scale: tuple[float, float] | None = None
    geolocation: Geolocation | None = None
    flagged: LazyCube | None = None
    band_names: tuple[str, ...] | None = None
    colours: tuple[str, ...] | None = None
    outline: shapely.Geometry | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        """The result's shape: (band, row, col)."""
        return (len(self.cube), *window_shape(self.window))

    @property
    def origin(self) -> tuple[int, int]:
        """The row and column of the input PAN at which the result starts."""
        return self.window[0].start, self.window[1].start

    @cached_property
    def pan(self) -> np.ndarray:
        """The PAN under the result, (row, col): for a sharp image of several bands, their mean."""
        if len(self.sharp) == 1:
            return self.sharp.read_window(0, *self.window)
        return self.sharp[:, *self.window].mean(axis=0)

    @cached_property
    def outside(self) -> np.ndarray | None:
        """Which pixels of the result, (row, col), have their centre outside the study area. None without an area."""
        if self.outline is None:
            return None
        return ~pixels_inside(self.outline, self.window)

    @property
    def centres(self) -> np.ndarray:
        """The wavelengths in nm, or evenly spaced stand-ins where they are unknown."""
        return self.numbers * ASSUMED_SPACING_NM if self.wavelengths is None else self.wavelengths

    @property
    def inside(self) -> np.ndarray:
        """Whether each band lies in the PAN's range."""
        return self.in_range(self.centres)

    def in_range(self, centres: np.ndarray) -> np.ndarray:
        """Return whether each of some `centres` lies in the PAN's range. Without wavelengths all are taken to."""
        if self.wavelengths is None:
            return np.ones(len(centres), bool)
        return (centres >= self.pan_range[0]) & (centres <= self.pan_range[1])

    def order(self, direction: str) -> list[int]:
        """Return the bands as they are fused, "forward" or "backward"."""
        bands = list(range(len(self.cube)))
        return bands if direction == "forward" else bands[::-1]

    def wavelength(self, index: int) -> float | None:
        return None if self.wavelengths is None else float(self.wavelengths[index])

    def label(self, index: int) -> str:
        """Name a band by its number in the input, such as "band 12, 539 nm"."""
        wavelength = self.wavelength(index)
        return f"band {self.numbers[index]}" + ("" if wavelength is None else f", {wavelength:.0f} nm")

    def on_pan(self, window: Window) -> Window:
        """Convert a window of the result to one of the input PAN."""
        return shifted(window, *self.origin)

    def with_bands(self, change: Callable[[LazyCube], LazyCube]) -> "Scene":
        """Apply a `change` to each of its selections of the cube's bands."""
        reference = change(self.reference[0]), change(self.reference[1])
        return replace(self, cube=change(self.cube), spectrum=change(self.spectrum), reference=reference)

    def crop(self, window: Window) -> "Scene":
        """Return the scene whose result is a window of this one's."""
        rows, cols = window
        return replace(self, window=self.on_pan(window), grid=self.grid and self.grid.window(rows.start, cols.start))
