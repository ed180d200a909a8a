"""Scoring a result, and comparing methods on one pair."""

from collections.abc import Iterable
from dataclasses import replace

from napari_rpnn.errors import InputError
from napari_rpnn.events import Progress, Work
from napari_rpnn.methods.registry import COMPARED, REGISTRY
from napari_rpnn.notices import notices_from
from napari_rpnn.quality.finished import Finished, inputs_of
from napari_rpnn.quality.indexes import Scores, against_truth
from napari_rpnn.quality.protocols import (
    in_scene_layout,
    matching_bands,
    quality_indexes,
    reduce_resolution,
    without_border,
)
from napari_rpnn.runs.inputs.images import Image, as_companion, as_product, check_is_result
from napari_rpnn.runs.inputs.loading import Inputs, Wavelengths
from napari_rpnn.runs.inputs.recipe import Recipe
from napari_rpnn.runs.run import Run
from napari_rpnn.scene.geometry import BandModel, Sensor
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.scene import Scene
from napari_rpnn.sensor.calibration import Calibration
from napari_rpnn.sensor.describing import calibration_notices
from napari_rpnn.sensor.estimation import calibrate
from napari_rpnn.settings import Settings


def assess_file(
    fused: Image, hs: Image, pan: Image, wavelengths: Wavelengths, truth: Image, border: int
) -> Work[Scores]:
    """Score a fused cube. An export is scored as its run would be: on its bands and region, under its sensor model."""
    raster = as_product(fused, "the fused cube").cube
    check_is_result(raster)
    result = Finished.of(raster, inputs_of(raster, hs, pan, wavelengths))
    bands = sorted(result.bands)
    return (yield from _assess(result.fused, result.inputs, bands, truth, border, result.calibration, result.models))


def assess_run(run: Run, truth: Image = None, border: int = 0) -> Work[Scores]:
    """Score the bands that a run has finished."""
    run.require()
    return (yield from _assess(run.fused, run.inputs, run.finished, truth, border, run.fusion.calibration, run.models))


def _assess(
    fused: LazyCube,
    inputs: Inputs,
    bands: list[int],
    truth: Image,
    border: int,
    calibration: Calibration | None,
    models: dict[int, BandModel],
) -> Work[Scores]:
    """Score under the model that was used. A baseline used the nominal one, but is scored under the measured one."""
    scene = inputs.scene
    settings = inputs.recipe.settings
    reference = _truth(truth, scene, settings, bands)
    if not (calibration and REGISTRY[settings.method].calibrated):
        calibration = calibrate(scene, settings.gain, settings.shift)
        models = {}
    yield from calibration_notices(scene, calibration)
    return (yield from quality_indexes(fused, scene, _sensors(scene, calibration, models), reference, border, bands))


def _sensors(scene: Scene, calibration: Calibration, models: dict[int, BandModel]) -> list[Sensor]:
    return [calibration.sensor(scene.sensor, models.get(index)) for index in range(len(scene.cube))]


def compare_methods(
    scene: Scene,
    settings: Settings,
    methods: Iterable[str],
    truth: Image = None,
    border: int = 0,
    wald: bool = False,
    bands: list[int] | None = None,
) -> Work[dict[str, Scores]]:
    """Fuse a scene by each method and score it, over `bands` if given. With `wald`, also by Wald's protocol."""
    plans = _settings_by_method(scene, settings, methods)
    if wald and truth is not None:
        raise InputError("Give a truth or Wald's protocol, not both.")
    without_border(scene.shape[1:], border)  # It refuses a bad border before any work.
    reference = _truth(truth, scene, settings, bands or list(range(len(scene.cube))))
    yield from notices_from(scene.notes)
    calibration = calibrate(scene, settings.gain, settings.shift)
    yield from calibration_notices(scene, calibration)
    reduced = reduce_resolution(scene, calibration.sensor(scene.sensor)) if wald else None
    results = {}
    for method, plan in plans.items():
        with Run(Inputs(scene, Recipe(plan))) as run:
            run.take_calibration(calibration)
            yield from _fusing(run)
            sensors = _sensors(scene, calibration, run.models if REGISTRY[method].calibrated else {})
            results[method] = yield from quality_indexes(run.fused, scene, sensors, reference, border, bands)
        if reduced:
            results[method] |= yield from _score_reduced(*reduced, plan, border)
    return results


def _settings_by_method(scene: Scene, settings: Settings, methods: Iterable[str]) -> dict[str, Settings]:
    """Return the settings for each of some methods, which may be named in one text with commas."""
    if isinstance(methods, str):
        methods = [name.strip() for name in methods.split(",") if name.strip()]
    names = list(methods)
    if not names:
        raise InputError("Name at least one method to compare.")
    if len(scene.sharp) > 1 and tuple(names) == COMPARED:
        names.insert(names.index("inject"), "hypersharpening")  # The baseline that is made for this case.
    # A user's weights suit one method alone.
    return {
        name: settings if name == settings.method else replace(settings, method=name, weights=None) for name in names
    }


def _score_reduced(scene: Scene, truth: LazyCube, settings: Settings, border: int) -> Work[Scores]:
    """Fuse a pair that was degraded, and so aligned, and score it against the cube that it was made from."""
    with Run(Inputs(scene, Recipe(replace(settings, shift=None)))) as run:
        yield from _fusing(run)
        usable = scene.usable.nonzero()[0].tolist()
        window = without_border(scene.sensor.fine, border)
        return against_truth(run.fused.select(usable, window), truth.select(usable, window), scene.sensor.ratio)


def _fusing(run: Run) -> Work[None]:
    for _ in run.work():
        yield Progress(f"Fusing by {run.settings.method}", len(run.finished) / len(run.fused))


def _truth(truth: Image, scene: Scene, settings: Settings, needed: list[int]) -> LazyCube | None:
    if truth is None:
        return None
    product = as_companion(truth, "the truth", scene.sensor.fine, settings)
    raster = product.truth or product.cube
    bands = matching_bands(raster, scene)
    if missing := [index for index in needed if index not in bands]:
        raise InputError(f"{raster.name} lacks {scene.label(missing[0])}.")
    return in_scene_layout(raster, scene, bands)
