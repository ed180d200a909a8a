"""Scoring a fused cube against its scene, and for a pair without a truth the protocol of Wald et al. (1997)."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.events import Progress, Work
from napari_rpnn.notices import warning
from napari_rpnn.quality.indexes import Scores, against_truth, spatial_distortion
from napari_rpnn.quality.q2n import q2n
from napari_rpnn.scene import nodata
from napari_rpnn.scene.geometry import Sensor, window_shape
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.masks import masked_below
from napari_rpnn.scene.placement import pixel_transform
from napari_rpnn.scene.raster import Raster
from napari_rpnn.scene.scene import Scene
from napari_rpnn.scene.windows import full_window
from napari_rpnn.sensor.observation import degraded

_SAME_BAND_NM = 1  # Files round their wavelengths, some to whole nm.


def quality_indexes(
    fused: LazyCube,
    scene: Scene,
    sensors: Sequence[Sensor],
    truth: LazyCube | None = None,
    border: int = 0,
    bands: list[int] | None = None,
) -> Work[Scores]:
    """Return D_lambda, D_S and Q*, and given a truth Q2n, SAM, ERGAS and PSNR, over the usable ones of `bands`.

    D_lambda is 1 - Q2n of the degraded result against the cube (Khan et al. 2009), and Q* is
    (1 - D_lambda) (1 - D_S). `fused` and `truth` have the result's shape, and `border` PAN pixels are left out at each
    edge. `sensors` has the model of each band.
    """
    fine = without_border(scene.shape[1:], border)
    candidates = range(len(fused)) if bands is None else bands
    chosen = [index for index in candidates if scene.usable[index]]
    if not chosen:
        raise InputError("There is nothing to assess: none of the fused bands was sharpened.")
    yield Progress("Scoring", 0)
    coarse = sensors[chosen[0]].cube_window(scene.on_pan(fine))
    seen = [degraded(fused.select([index]), sensors[index].crop(coarse, scene.window)) for index in chosen]
    low = LazyCube((len(seen), *seen[0].shape[1:]), lambda band, rows, cols: seen[band].read_window(0, rows, cols))
    d_lambda = 1 - q2n(low, scene.cube.select(chosen, coarse))
    if math.isnan(d_lambda):
        text = "D_lambda and Q* are unknown, since the blur of nearly every cube pixel takes in nodata."
        yield warning("not-scored", f"{text} Score a wider area.")
    yield Progress("Scoring", 0.3)
    d_s = spatial_distortion(fused.select(chosen, fine), scene.sharp.select(window=scene.on_pan(fine)))
    scores = {"d_lambda": d_lambda, "d_s": d_s, "q_star": (1 - d_lambda) * (1 - d_s)}
    if truth is not None:
        yield Progress("Scoring", 0.6)
        scores |= against_truth(fused.select(chosen, fine), truth.select(chosen, fine), scene.sensor.ratio)
    return scores


def without_border(shape: tuple[int, int], border: int) -> Window:
    """Return the window of an image without `border` pixels at each edge."""
    if border < 0 or 2 * border >= min(shape):
        raise InputError(f"border must be from 0 to less than half of {min(shape)} pixels, not {border}.")
    return slice(border, shape[0] - border), slice(border, shape[1] - border)


def reduce_resolution(
    scene: Scene, sensor: Sensor, windows: Sequence[Window] = (), ratio: int | None = None
) -> tuple[Scene, LazyCube]:
    """Apply Wald's protocol: return the pair degraded by its ratio or another, and the cube as the truth for it.

    Given `windows` of the cube, all of one size, the pair holds those side by side in place of its region.
    """
    windows = windows or [sensor.cube_window(scene.window)]
    factor = ratio or sensor.ratio
    height, width = window_shape(windows[0])
    least = math.ceil(2 * factor)
    if min(height, width) < least:
        raise InputError(
            f"The cube is too small for Wald's protocol: it has {height} x {width} pixels, and needs {least} a side."
        )
    rows = int(height / factor)
    cols = int(width / factor)
    # The sensor models of one degraded window, and of them all side by side.
    one = Sensor.nested((rows, cols), factor, sensor.mtf[0])
    below = replace(Sensor.nested((rows, len(windows) * cols), factor, sensor.mtf[0]), mtf=sensor.mtf)

    def joined(cube: LazyCube) -> LazyCube:
        parts = [cube.select(window=window).select(window=full_window(one.fine)) for window in windows]
        return parts[0] if len(parts) == 1 else LazyCube.wrap(np.concatenate([part[:] for part in parts], 2))

    reduced = scene.with_bands(lambda bands: LazyCube.wrap(degraded(joined(bands), below)[:]))
    sharp = LazyCube.wrap(joined(degraded(scene.sharp, sensor))[:])
    window = full_window(below.fine)
    changes = {"window": window, "sensor": below, "valid": np.isfinite(reduced.cube[:]).any(axis=0), "grid": None}
    if scene.masked is not None:
        masked = joined(LazyCube.wrap(scene.masked[None]))[0] > 0
        changes |= {"masked": masked_below(masked, below), "masked_sharp": LazyCube.wrap(masked[None])}
    return replace(reduced, sharp=sharp, outline=None, **changes), joined(scene.cube)


def matching_bands(raster: Raster, scene: Scene) -> dict[int, int]:
    """Map each band index of the scene to its index in a fused cube or a truth, where that holds it."""
    count = len(raster.data)
    listed = raster.wavelengths
    if listed is not None and scene.wavelengths is not None:
        if count == len(scene.cube) and np.allclose(np.sort(listed), scene.wavelengths, atol=_SAME_BAND_NM):
            return dict(enumerate(np.argsort(listed, kind="stable").tolist()))
        distances = np.abs(listed[:, None] - scene.wavelengths)  # (the raster's band, the scene's band)
        if count < len(scene.cube):
            found = {index: at for at, index in enumerate(distances.argmin(axis=1).tolist())}
        else:
            found = dict(enumerate(distances.argmin(axis=0).tolist()))
        if all(distances[at, index] <= _SAME_BAND_NM for index, at in found.items()):
            return found
        raise InputError(f"{raster.name} has other wavelengths than the cube.")
    if count >= scene.numbers.max():
        return dict(enumerate((scene.numbers - 1).tolist()))
    if count == len(scene.cube):
        return {index: index for index in range(count)}
    raise InputError(f"{raster.name} has {count} bands, and the cube has {len(scene.cube)}.")


def in_scene_layout(raster: Raster, scene: Scene, bands: dict[int, int]) -> LazyCube:
    """Return a fused cube or a truth in the scene's shape. `bands` says where each band of the scene is in it."""
    height, width = scene.shape[1:]
    rows, cols = raster.data.shape[1:]
    top, left = _corner_in(raster, scene) or (-1, -1)
    if not (0 <= top <= rows - height and 0 <= left <= cols - width):
        raise InputError(f"{raster.name} has {rows} x {cols} pixels, and does not cover the pair's {height} x {width}.")
    data = raster.data.select(window=(slice(top, top + height), slice(left, left + width)))
    return nodata.masked(LazyCube(scene.shape, lambda band, *window: data[bands[band], *window]))


def _corner_in(raster: Raster, scene: Scene) -> tuple[int, int] | None:
    """Return the row and col of a raster at which the scene's result starts, or None if their pixels differ."""
    shape = raster.data.shape[1:]
    if shape == scene.shape[1:]:
        return 0, 0
    if not (raster.grid and scene.grid):
        return scene.origin if shape == scene.sensor.fine else None
    place = pixel_transform(scene.grid, raster.grid)
    left, top = place[:2, 2].round().astype(int).tolist()
    return (top, left) if math.isclose(place[0, 0], 1, abs_tol=0.01) else None
