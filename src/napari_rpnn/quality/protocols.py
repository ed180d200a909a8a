"""Scoring a fused cube against its scene, and Wald's protocol for a pair that has no truth."""

import math
from dataclasses import replace

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.events import Progress, Work
from napari_rpnn.quality.indexes import Scores, against_truth, degraded, spatial_distortion
from napari_rpnn.quality.q2n import q2n
from napari_rpnn.scene import nodata
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.overlap import on_pixels
from napari_rpnn.scene.raster import Raster
from napari_rpnn.scene.scene import Scene


def score(
    fused: LazyCube,
    scene: Scene,
    sensor: Sensor,
    truth: LazyCube | None = None,
    border: int = 0,
    bands: list[int] | None = None,
) -> Work[Scores]:
    """D_lambda, D_S and Q*, and given a truth Q2n, SAM, ERGAS and PSNR, over the usable ones of `bands`.

    `fused` and `truth` have the scene's shape, and `border` PAN pixels are left out at each edge.
    """
    fine, coarse = inner(sensor.fine, border), inner(sensor.coarse, border // sensor.ratio)
    chosen = [index for index in (range(len(fused)) if bands is None else bands) if scene.usable[index]]
    if not chosen:
        raise InputError("There is nothing to assess: none of the fused bands was sharpened.")
    yield Progress("Scoring", 0)
    d_lambda = 1 - q2n(degraded(fused, sensor).select(chosen, coarse), scene.cube.select(chosen, coarse))
    yield Progress("Scoring", 0.3)
    d_s = spatial_distortion(fused.select(chosen, fine), scene.pan[fine])
    scores = {"d_lambda": d_lambda, "d_s": d_s, "q_star": (1 - d_lambda) * (1 - d_s)}
    if truth is not None:
        yield Progress("Scoring", 0.6)
        scores |= against_truth(fused.select(chosen, fine), truth.select(chosen, fine), sensor.ratio)
    return scores


def inner(shape: tuple[int, int], border: int) -> Window:
    """An image without its border."""
    if border < 0 or 2 * border >= min(shape):
        raise InputError(f"border must be from 0 to less than half of {min(shape)} pixels, not {border}.")
    return slice(border, shape[0] - border), slice(border, shape[1] - border)


def reduce(scene: Scene, sensor: Sensor) -> tuple[Scene, LazyCube]:
    """Wald's protocol: the pair degraded by its ratio, and the original cube as the truth for it."""
    ratio, (h, w) = sensor.ratio, sensor.coarse
    if min(h, w) < 2 * ratio:
        raise InputError(
            f"The cube is too small for Wald's protocol: it has {h} x {w} pixels, and needs {2 * ratio} a side."
        )
    below = Sensor.nested((h // ratio, w // ratio), ratio, sensor.gain)
    window = (slice(0, below.rows.fine), slice(0, below.cols.fine))
    truth = scene.cube.select(window=window)
    cube = degraded(truth, below)[:]
    pan = degraded(LazyCube.wrap(scene.pan[None]), sensor)[0, *window]
    valid = np.isfinite(cube).any(axis=0)
    return replace(scene, cube=LazyCube.wrap(cube), pan=pan, sensor=below, valid=valid, grid=None, origin=(0, 0)), truth


def matching_bands(raster: Raster, scene: Scene) -> dict[int, int]:
    """For each band of the scene that a fused cube or a truth holds, its place there."""
    count, own = len(raster.data), raster.wavelengths
    if own is not None and scene.wavelengths is not None:
        if count == len(scene.cube) and np.allclose(np.sort(own), scene.wavelengths, atol=1):
            return dict(enumerate(np.argsort(own, kind="stable").tolist()))
        nearest = np.abs(own[:, None] - scene.wavelengths).argmin(axis=1 if count < len(scene.cube) else 0)
        pairs = enumerate(nearest.tolist())
        found = {index: at for at, index in pairs} if count < len(scene.cube) else dict(pairs)
        if all(abs(own[at] - scene.wavelengths[index]) <= 1 for index, at in found.items()):
            return found
        raise InputError(f"{raster.name} has other wavelengths than the cube.")
    if count >= scene.numbers.max():
        return dict(enumerate((scene.numbers - 1).tolist()))
    if count == len(scene.cube):
        return {index: index for index in range(count)}
    raise InputError(f"{raster.name} has {count} bands, and the cube has {len(scene.cube)}.")


def aligned(raster: Raster, scene: Scene, bands: dict[int, int]) -> LazyCube:
    """A fused cube or a truth in the scene's shape. `bands` says where each band of the scene is in it."""
    (height, width), (top, left) = scene.sensor.fine, scene.origin
    if raster.data.shape[1:] == (height, width):
        top = left = 0
    elif raster.grid and scene.grid:
        place = on_pixels(scene.grid, raster.grid)
        left, top = place[:2, 2].round().astype(int) if math.isclose(place[0, 0], 1, abs_tol=0.01) else (-1, -1)
    elif raster.data.shape[1:] != scene.pan_shape:
        top = -1
    data = raster.data.select(window=(slice(top, top + height), slice(left, left + width)))
    if min(top, left) < 0 or data.shape[1:] != (height, width):
        rows, cols = raster.data.shape[1:]
        raise InputError(f"{raster.name} has {rows} x {cols} pixels, and does not cover the pair's {height} x {width}.")
    return nodata.masked(LazyCube(scene.shape, lambda band, rows, cols: data[bands[band], rows, cols]))
