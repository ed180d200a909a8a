"""Wald's protocol on a sample of the user's own scene."""

import math
from dataclasses import replace

import numpy as np
import torch

from napari_rpnn.errors import InputError
from napari_rpnn.events import Progress, Work, finish
from napari_rpnn.methods.cube_band import inpaint_nodata
from napari_rpnn.methods.registry import REGISTRY
from napari_rpnn.quality.protocols import reduce_resolution
from napari_rpnn.quality.verdict import Verdict
from napari_rpnn.runs.engine.fusion import Fusion
from napari_rpnn.runs.inputs.loading import Inputs
from napari_rpnn.runs.inputs.recipe import sliders_of
from napari_rpnn.scene.bands import evenly_spaced
from napari_rpnn.scene.geometry import BandModel, window_shape
from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.scene import Scene
from napari_rpnn.scene.windows import add_margin, full_window, intersection
from napari_rpnn.sensor.calibration import Calibration
from napari_rpnn.sensor.resample import shift_cube
from napari_rpnn.sensor.stacks import detail_map, spread_windows
from napari_rpnn.settings import Settings

_MOST_BANDS = 40
_WINDOWS = 4
_SIDE = 108  # Of a window, in cube pixels.
_LEAST_SIDE = 24  # A smaller region is checked with the ground around it.
_ENOUGH_PIXELS = 144  # A smaller ratio is taken to keep so many pixels in the degraded cube.
_FEWEST_PIXELS = 30  # With fewer, nothing can be checked.


def check_inputs(inputs: Inputs) -> Work[Verdict]:
    """Measure a pair and check it, yielding its notices and the verdict's warnings."""
    fusion = Fusion(inputs.scene, inputs.recipe.settings)
    yield from fusion.notices
    return (yield from check_fusion(fusion, inputs.recipe.settings))


def check_fusion(fusion: Fusion, settings: Settings) -> Work[Verdict]:
    """Check the `settings` on some bands and windows of a fusion's region, under its sensor model."""
    scene = fusion.scene
    windows = _windows_of(fusion)
    ratio = _ratio_for(scene, windows)
    yield Progress("Checking", 0)
    chosen = _with_bands(scene, evenly_spaced(np.flatnonzero(scene.usable), _MOST_BANDS))
    below, truth = reduce_resolution(chosen, fusion.sensor, windows, ratio)
    rival = "gsa" if len(scene.sharp) == 1 else "hypersharpening"
    # Sigma keeps its size in cube pixels.
    sigma = settings.sigma and max(round(settings.sigma * ratio / scene.sensor.whole_ratio), 2)
    plan = replace(settings, shift=None, sigma=sigma)
    plans = {name: replace(plan, method=name, weights=None) for name in ("exp", rival)} | {settings.method: plan}
    matched = fusion.calibration.matched
    results = {}
    for done, (name, of_method) in enumerate(plans.items()):
        results[name] = yield from _fused(below, of_method, matched, done / len(plans), 1 / len(plans))

    misses = np.stack(list(results.values())) - truth[:]
    known = np.isfinite(misses).all(0) & _clear_of_edges(below, len(windows))
    counts = known.sum((1, 2))
    kept = counts >= _FEWEST_PIXELS
    if not kept.any():
        raise InputError("Too few pixels are valid in both images for the scene to be checked.")
    errors = np.sqrt(np.where(known, misses.astype(float) ** 2, 0).sum((2, 3))[:, kept] / counts[kept])
    wavelengths = None if chosen.wavelengths is None else chosen.wavelengths[kept]
    verdict = Verdict(chosen.numbers[kept], wavelengths, dict(zip(plans, errors, strict=True)), settings.method, ratio)
    yield from verdict.warnings
    return verdict


def _windows_of(fusion: Fusion) -> list[Window]:
    """Return the windows of the cube that are checked, which all have one size."""
    scene = fusion.scene
    sensor = fusion.sensor
    area = sensor.cube_window(scene.window)
    margin = math.ceil(max(_LEAST_SIDE - min(window_shape(area)), 0) / 2)
    overlap = sensor.cube_window(full_window(sensor.fine))
    area = intersection(add_margin(area, margin, sensor.coarse), overlap)
    if math.prod(window_shape(area)) <= _WINDOWS * _SIDE**2:
        return [area]
    return spread_windows(area, scene.valid, _SIDE, _WINDOWS, detail=detail_map(scene))


def _ratio_for(scene: Scene, windows: list[Window]) -> int:
    """Return the largest ratio, up to the pair's own, that leaves enough of the degraded cube."""
    rows, cols = window_shape(windows[0])

    def pixels(ratio: int) -> int:
        return len(windows) * (rows // ratio) * (cols // ratio)

    if pixels(2) < _FEWEST_PIXELS or min(rows, cols) < 6 or not scene.usable.any():
        raise InputError(
            f"The cube is too small to be checked: it has {rows} x {cols} pixels, and needs about 12 x 12."
        )
    ratios = range(2, scene.sensor.whole_ratio + 1)
    usable = [ratio for ratio in ratios if pixels(ratio) >= _ENOUGH_PIXELS and 3 * ratio <= min(rows, cols)]
    return max(usable, default=2)


def _fused(scene: Scene, settings: Settings, matched: bool, start: float, share: float) -> Work[np.ndarray]:
    """Fuse a degraded pair, and return its bands on the grid of the truth. The `share` of all progress is its own."""
    calibration = Calibration(BandModel((0.0, 0.0), scene.sensor.mtf), matched=matched)
    fusion = Fusion(scene, settings, calibration if REGISTRY[settings.method].calibrated else None)
    cube = np.empty(scene.shape, np.float32)
    state = dict[str, np.ndarray]()
    for done, index in enumerate(fusion.order):
        made = finish(fusion.fuse_band(index, sliders_of(settings), state))
        image = torch.from_numpy(made.band.image)
        state = made.state
        # A band of a second detector was moved onto the sharp image, and its truth lies where it was.
        moved = shift_cube(inpaint_nodata(image, image.isfinite()), np.array(made.model.shift))
        cube[index] = moved.masked_fill(image.isnan(), torch.nan).numpy()
        yield Progress("Checking", start + share * done / len(cube))
    return cube


def _with_bands(scene: Scene, indices: np.ndarray) -> Scene:
    lists = {name: getattr(scene, name) for name in ("numbers", "usable", "wavelengths", "fwhm")}
    chosen = {name: None if values is None else values[indices] for name, values in lists.items()}
    return replace(scene, cube=scene.cube.select(indices.tolist()), **chosen)  # type: ignore[arg-type]


def _clear_of_edges(scene: Scene, windows: int) -> np.ndarray:
    """Return which pixels lie clear of the edges of so many windows side by side."""
    rows, cols = scene.shape[1], scene.shape[2] // windows
    edge = min(scene.sensor.whole_ratio, min(rows, cols) // 6)
    return np.tile(np.pad(np.ones((rows - 2 * edge, cols - 2 * edge), bool), edge), (1, windows))
