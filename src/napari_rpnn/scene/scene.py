"""A cube and its PAN, checked against each other and cut to their overlap."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.raster import Grid

# Without wavelengths, bands are taken to be as far apart as PRISMA's.
ASSUMED_SPACING_NM = 10.0


@dataclass(frozen=True, eq=False)
class Scene:
    """The input of a method. Nodata is NaN, and bands ascend in wavelength.

    Attributes:
        cube: Shape (band, h, w), unread.
        pan: Shape (H, W), float32.
        sensor: The nominal model, from the geotransforms and the preset.
        numbers: Each band's number in the input, from 1.
        valid: Shape (h, w): False where the cube is nodata in all bands.
        usable: False for a band that is marked bad, empty or constant, and so is only interpolated.
        wavelengths: In nm, if known.
        fwhm: In nm, if known.
        pan_range: The wavelengths that the PAN covers, in nm.
        grid: The geotransform and CRS of `pan`.
        origin: The row and column of the input PAN at which `pan` starts.
        pan_shape: The size of the input PAN.
        files: The files that it is read from.
        notes: What was assumed or left out, each a sentence. One that puts the result in doubt is a `Doubt`.
    """

    cube: LazyCube
    pan: np.ndarray
    sensor: Sensor
    numbers: np.ndarray
    valid: np.ndarray
    usable: np.ndarray
    wavelengths: np.ndarray | None
    fwhm: np.ndarray | None
    pan_range: tuple[float, float]
    grid: Grid | None = None
    origin: tuple[int, int] = (0, 0)
    pan_shape: tuple[int, ...] = ()
    files: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, int, int]:
        """The result's shape: (band, H, W)."""
        return (len(self.cube), *self.sensor.fine)

    @property
    def centres(self) -> np.ndarray:
        """The wavelengths in nm, or evenly spaced placeholders where they are unknown."""
        return self.numbers * ASSUMED_SPACING_NM if self.wavelengths is None else self.wavelengths

    @property
    def inside(self) -> np.ndarray:
        """Whether each band lies in the PAN's range. Without wavelengths all are taken to."""
        if self.wavelengths is None:
            return np.ones(len(self.cube), bool)
        return (self.wavelengths >= self.pan_range[0]) & (self.wavelengths <= self.pan_range[1])

    def order(self, direction: str) -> list[int]:
        """List the band indices in the order of fusion, "forward" or "backward"."""
        return list(range(len(self.cube)))[:: 1 if direction == "forward" else -1]

    def wavelength(self, index: int) -> float | None:
        """Return a band's centre in nm, if known."""
        return None if self.wavelengths is None else float(self.wavelengths[index])

    def label(self, index: int) -> str:
        """Name a band by its number in the input, as in "band 12, 539 nm"."""
        wavelength = self.wavelength(index)
        return f"band {self.numbers[index]}" + ("" if wavelength is None else f", {wavelength:.0f} nm")

    def crop(self, window: Window) -> "Scene":
        """Crop the scene to a window of `pan`, in PAN pixels."""
        coarse, top, left = self.sensor.cube_window(window), window[0].start, window[1].start
        return replace(
            self,
            cube=self.cube.select(window=coarse),
            pan=self.pan[window],
            valid=self.valid[coarse],
            sensor=self.sensor.crop(coarse, window),
            grid=self.grid and self.grid.window(top, left),
            origin=(self.origin[0] + top, self.origin[1] + left),
        )
