"""The sensor model: where the cube's pixels lie on the PAN, and how blurred they are."""

import math
from dataclasses import dataclass, replace

import numpy as np

from napari_rpnn.scene.lazy import Window


@dataclass(frozen=True)
class Axis:
    """Along one axis, cube pixel i of `coarse` is centred on coordinate `offset + step * i` of `fine` PAN pixels."""

    coarse: int
    fine: int
    step: float
    offset: float

    def parents(self) -> np.ndarray:
        """For each PAN pixel, the nearest cube pixel."""
        nearest = np.floor((np.arange(self.fine) - self.offset) / self.step + 0.5).astype(int)
        return nearest.clip(0, self.coarse - 1)

    def cube_window(self, fine: slice) -> slice:
        """The cube pixels that a span of PAN pixels falls in."""
        parents = self.parents()[fine]
        return slice(int(parents[0]), int(parents[-1]) + 1)

    def sharp_window(self, coarse: slice) -> slice:
        """The PAN pixels that fall in a span of cube pixels."""
        start, stop = np.searchsorted(self.parents(), [coarse.start, coarse.stop])
        return slice(int(start), int(stop))

    def crop(self, coarse: slice, fine: slice) -> "Axis":
        # Rounded, so that like windows get equal models, which share their matrices and are tuned as one batch.
        offset = round(self.offset + self.step * coarse.start - fine.start, 9)
        return Axis(coarse.stop - coarse.start, fine.stop - fine.start, self.step, offset)


@dataclass(frozen=True)
class Sensor:
    """A Gaussian blur with `gain` at the cube's Nyquist frequency, sampled along two axes."""

    rows: Axis
    cols: Axis
    gain: float

    @classmethod
    def nested(cls, coarse: tuple[int, int], ratio: int, gain: float) -> "Sensor":
        """Each cube pixel centred on its own block of `ratio` x `ratio` PAN pixels."""
        rows, cols = (Axis(size, size * ratio, ratio, (ratio - 1) / 2) for size in coarse)
        return cls(rows, cols, gain)

    @property
    def ratio(self) -> int:
        return round(self.rows.step)

    @property
    def deviation(self) -> float:
        """The blur's standard deviation in PAN pixels: R sqrt(-2 ln gain) / pi."""
        return self.ratio * math.sqrt(-2 * math.log(self.gain)) / math.pi

    @property
    def coarse(self) -> tuple[int, int]:
        return self.rows.coarse, self.cols.coarse

    @property
    def fine(self) -> tuple[int, int]:
        return self.rows.fine, self.cols.fine

    def shifted(self, down: float, right: float, gain: float) -> "Sensor":
        """The cube moved by so many PAN pixels, under another blur."""
        rows = replace(self.rows, offset=self.rows.offset + down)
        return Sensor(rows, replace(self.cols, offset=self.cols.offset + right), gain)

    def cube_window(self, fine: Window) -> Window:
        return self.rows.cube_window(fine[0]), self.cols.cube_window(fine[1])

    def sharp_window(self, coarse: Window) -> Window:
        return self.rows.sharp_window(coarse[0]), self.cols.sharp_window(coarse[1])

    def crop(self, coarse: Window, fine: Window) -> "Sensor":
        """The model of a window of the cube against a window of the PAN."""
        return Sensor(self.rows.crop(coarse[0], fine[0]), self.cols.crop(coarse[1], fine[1]), self.gain)
