"""The parts of a scene that methods compute on: its blocks, and its sample.

A block is one window, with images of (row, col). The sample is N windows spread over the whole pair, with images of
(N, row, col). Whatever must hold for the whole scene is taken from the sample.
"""

import math
from dataclasses import dataclass

import numpy as np

from napari_rpnn.scene.geometry import Sensor, SensorStack, window_shape
from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.scene import Scene
from napari_rpnn.scene.windows import add_margin, full_window, intersection, union
from napari_rpnn.sensor.stacks import WindowStack, detail_map, spread_windows

# The sample's maximum number of windows, their target side in PAN pixels, and its limits in cube pixels.
_SAMPLE_WINDOWS = 16
_SAMPLE_SIDE = 180
_SAMPLE_CUBE_SIDES = (20, 36)
_SAMPLE_EDGE = 2  # The cube pixels at a window's edge whose filters take in its mirror image.


@dataclass(frozen=True, eq=False)
class Part:
    """Some `windows`, whether their images are `stacked`, and the (N, h, w) mask of the pixels that count."""

    windows: WindowStack
    stacked: bool
    interior: np.ndarray

    def sensor(self, whole: Sensor) -> Sensor | SensorStack:
        """Crop the model of the whole pair to these windows."""
        sensors = self.windows.sensors(whole)
        return sensors if self.stacked else sensors.parts[0]

    def unstacked(self, images: np.ndarray) -> np.ndarray:
        """Drop the axis of the windows from (..., N, row, col), unless they are stacked."""
        return images if self.stacked else images[..., 0, :, :]


def sample_part(scene: Scene, sensor: Sensor, window: Window | None = None) -> Part:
    """Sample the whole pair, whatever its region. A small pair is its own sample, as is a `window` of the PAN."""
    area = sensor.cube_window(window or full_window(sensor.fine))
    side = int(np.clip(_SAMPLE_SIDE // sensor.ratio, *_SAMPLE_CUBE_SIDES))
    whole = window or math.prod(window_shape(area)) <= _SAMPLE_WINDOWS * side**2
    coarse = [area] if whole else _spread(scene, sensor, area, side)
    windows = WindowStack.over(coarse, sensor, sensor.whole_ratio)
    return Part(windows, True, windows.interior(area, _SAMPLE_EDGE))


def block_part(sensor: Sensor, window: Window, margin: int = 0) -> Part:
    """Take a window of the input PAN with a `margin` of cube pixels around it."""
    under_window = sensor.cube_window(window)
    area = sensor.cube_window(full_window(sensor.fine))
    coarse = union(under_window, intersection(add_margin(under_window, margin, sensor.coarse), area))
    seen = add_margin(sensor.sharp_window(coarse), sensor.whole_ratio, sensor.fine)
    windows = WindowStack((coarse,), (union(window, seen) if margin else window,))
    return Part(windows, False, np.ones((1, *window_shape(coarse)), bool))


def _spread(scene: Scene, sensor: Sensor, area: Window, side: int) -> list[Window]:
    return spread_windows(area, _sampled(scene, sensor), side, _SAMPLE_WINDOWS, detail=detail_map(scene))


def _sampled(scene: Scene, sensor: Sensor) -> np.ndarray:
    """Return the (h, w) mask of the cube's valid pixels that lie over valid PAN, judged on a coarse lattice."""
    cells = np.minimum(sensor.coarse, 48)
    centres = [(np.arange(count) + 0.5) * size / count - 0.5 for count, size in zip(cells, sensor.coarse, strict=True)]
    rows, cols = sensor.positions(*centres).round().astype(int)
    inside = (rows >= 0) & (rows < sensor.fine[0]) & (cols >= 0) & (cols < sensor.fine[1])
    step = 1 + max(sensor.fine) // 256
    overview = np.isfinite(scene.sharp[0, ::step, ::step])
    inside[inside] = overview[rows[inside] // step, cols[inside] // step]
    cell_of = (np.arange(size) * count // size for count, size in zip(cells, sensor.coarse, strict=True))
    both = scene.valid & inside[np.ix_(*cell_of)]
    return both if both.any() else scene.valid
