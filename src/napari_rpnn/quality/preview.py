"""Trying settings on one band in one region, in seconds on a scene of any size."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.events import Work, finish
from napari_rpnn.methods.registry import REGISTRY
from napari_rpnn.runs.run import Run
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.scene import Scene
from napari_rpnn.scene.windows import add_margin, relative_window

#: Top, left, height and width, in pixels of the result.
Region = tuple[int, int, int, int]


@dataclass(frozen=True, eq=False)
class Preview:
    """One band fused in one region.

    Attributes:
        image: Shape (height, width), in the input's units.
        region: Its top, left, height and width in the result. A region too large to be quick is cut about its centre.
        sliders: The `alpha`, `sigma` and `beta` that made it.
        scores: `d_lambda`, 1 - Q of the degraded image against the input band, and `correlation`, its mean local
            correlation with the PAN in windows of one cube pixel.
    """

    image: np.ndarray
    region: Region
    sliders: dict[str, Any]
    scores: dict[str, float]


def preview(run: Run, band: int, region: Region | None = None, **sliders: Any) -> Preview:
    """Fuse one band in a region, much as the run would, and leave the run as it is.

    Args:
        run: The pair and its settings. It need not have started.
        band: The band's index in the result.
        region: Top, left, height and width in the result; by default all of it.
        sliders: `alpha`, `sigma` or `beta`, in place of the run's.
    """
    return finish(previews(run, band, region, [sliders]))[0]


def sweep(run: Run, band: int, slider: str, values: Iterable[float], region: Region | None = None) -> list[Preview]:
    """Return a `preview` for each of several `values` of one `slider`: "alpha", "sigma" or "beta"."""
    return finish(previews(run, band, region, [{slider: value} for value in values]))


def previews(run: Run, band: int, region: Region | None, trials: list[dict[str, Any]]) -> Work[list[Preview]]:
    """Return a preview for each set of sliders, as work that can be stopped."""
    settings = run.settings
    scene = run.scene
    traits = REGISTRY[settings.method]
    if traits.trained:
        raise InputError(f"{settings.method} has no preview, since it first trains on the whole scene.")
    if not 0 <= band < len(scene.cube):
        raise InputError(f"There is no band at index {band}: the result has {len(scene.cube)}.")
    limits = traits.preview
    window = window_of(region, scene.shape[1:], limits.side)
    whole = run.fusion
    margin = 0 if traits.blockwise else limits.margin * scene.sensor.whole_ratio  # Blocks have margins of their own.
    wide = add_margin(window, margin, scene.shape)
    on_pan = scene.on_pan(window)
    if not (scene.valid[whole.sensor.cube_window(on_pan)].any() and np.isfinite(scene.sharp[(0, *on_pan)]).any()):
        raise InputError("The region to preview holds only nodata.")
    part = whole.cropped(wide)
    # The band is given the iterations of the unfinished bands before it, whose tuning it would have started from.
    earlier = whole.order[: whole.order.index(band)] if settings.propagate else []
    waiting = [index for index in earlier if index not in run.records]
    state = run.state_before(band)
    results = []
    for trial in trials:
        sliders = run.sliders(**trial)
        steps = sum(whole.iterations(index, sliders["alpha"]) for index in (*waiting, band))
        result = yield from part.fuse_band(band, sliders, state, min(steps, limits.iterations))
        image = result.band.image
        shown = relative_window(window, wide)
        place = (window[0].start, window[1].start, *image[shown].shape)
        sensor = whole.calibration.sensor(scene.sensor, result.model)
        results.append(Preview(image[shown], place, sliders, _scores(image, band, part.scene, sensor, shown)))
    return results


def window_of(region: Region | None, shape: tuple[int, int], side: int | None = None) -> Window:
    """Return a region as a window inside `shape`, cut about its centre to `side` pixels."""
    top, left, height, width = region or (0, 0, *shape)
    spans = []
    for start, length, size in ((top, height, shape[0]), (left, width, shape[1])):
        stop = min(int(start + length), size)
        start = max(int(start), 0)
        if start >= stop:
            raise InputError(f"The region {region} lies outside the image of {shape[0]} x {shape[1]} pixels.")
        if side and stop - start > side:
            start += (stop - start - side) // 2
            stop = start + side
        spans.append(slice(start, stop))
    return spans[0], spans[1]


def _scores(image: np.ndarray, band: int, scene: Scene, sensor: Sensor, shown: Window) -> dict[str, float]:
    from napari_rpnn.quality.maps import pan_correlation
    from napari_rpnn.quality.q2n import q2n
    from napari_rpnn.sensor.observation import degraded

    coarse = sensor.cube_window(scene.on_pan(shown))
    low = degraded(LazyCube.wrap(image[None]), sensor.crop(coarse, scene.window))
    rho = pan_correlation(image[shown], scene.pan[shown], sensor.whole_ratio)
    return {
        "d_lambda": 1 - q2n(low, scene.cube.select([band], coarse)),
        "correlation": float(np.nanmean(rho)) if np.isfinite(rho).any() else np.nan,
    }
