"""EXP, the interpolated cube, and the ground that it covers."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.backend.threads import one_thread
from napari_rpnn.methods.cube_band import inpaint_nodata
from napari_rpnn.scene.geometry import Sensor, window_shape
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.scene import Scene
from napari_rpnn.scene.windows import add_margin
from napari_rpnn.sensor.resample import cube_coordinates, nearest, upsample

# How far, in cube pixels, to extrapolate where the measured shift uncovers part of the nominal footprint.
_EXTRAPOLATED = 2


def footprint(nominal: Sensor, measured: Sensor, window: Window, device: torch.device) -> Tensor | None:
    """Return which pixels in a window of the input PAN the cube covers, or None if it covers them all."""

    def inside(sensor: Sensor, margin: float, part: Window) -> Tensor:
        rows, cols = (
            (at - (size - 1) / 2).abs() <= size / 2 + margin + 0.01
            for at, size in zip(cube_coordinates(sensor, part, device), sensor.coarse, strict=True)
        )
        return rows & cols

    def covered(part: Window) -> Tensor:
        return inside(measured, 0, part) | (inside(nominal, 0, part) & inside(measured, _EXTRAPOLATED, part))

    # If the window's edges are covered, so is all of it.
    rows, cols = (range(size)[span] for size, span in zip(nominal.fine, window, strict=True))
    edges = [(slice(at, at + 1), window[1]) for at in (rows[0], rows[-1])]
    edges += [(window[0], slice(at, at + 1)) for at in (cols[0], cols[-1])]
    return None if all(covered(edge).all() for edge in edges) else covered(window)


def interpolated_cube(scene: Scene, sensor: Sensor, *, linear: bool = False) -> LazyCube:
    """Return EXP in the result's shape, computed where it is indexed."""
    coarse = add_margin(sensor.cube_window(scene.window), 3, sensor.coarse)
    part = sensor.crop(coarse, scene.window)

    @lru_cache(4)  # Enough for a colour composite.
    def load(index: int) -> tuple[Tensor, Tensor, float]:
        image = torch.from_numpy(scene.cube[(index, *coarse)])
        valid = image.isfinite()
        return inpaint_nodata(image, valid), valid, float(np.fmin.reduce(image.numpy(), axis=None))

    @one_thread()
    def read(index: int, rows: slice, cols: slice) -> np.ndarray:
        values, valid, lowest = load(index)
        spans = scene.on_pan((rows, cols))
        on_pan = slice(spans[0].start, spans[0].stop, rows.step), slice(spans[1].start, spans[1].stop, cols.step)
        seen = np.isfinite(scene.sharp[:, *on_pan]).all(0)
        if scene.flagged is not None and not seen.all():
            seen |= scene.flagged[0, *on_pan] > 0
        known = torch.from_numpy(seen if scene.outside is None else seen & ~scene.outside[rows, cols])
        known = known if valid.all() else known & nearest(valid, part, (rows, cols))
        covered = footprint(scene.sensor, sensor, on_pan, values.device)
        known = known if covered is None else known & covered
        image = upsample(values, part, (rows, cols), linear=linear)
        if lowest >= 0:
            image.clamp_(min=0)
        return image.masked_fill_(~known, torch.nan).numpy()

    return LazyCube((len(scene.cube), *window_shape(scene.window)), read)
