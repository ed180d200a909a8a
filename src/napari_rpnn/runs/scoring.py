"""Scoring a result, and comparing methods on one pair."""

from collections.abc import Iterable
from dataclasses import replace

from napari_rpnn.errors import InputError
from napari_rpnn.events import Notice, Progress, Work
from napari_rpnn.quality.indexes import Scores, against_truth
from napari_rpnn.quality.protocols import aligned, inner, matching_bands, reduce, score
from napari_rpnn.runs.inputs import Image, Wavelengths, as_product, load_inputs
from napari_rpnn.runs.recipe import Recipe, from_json
from napari_rpnn.runs.run import Run
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.scene import Scene
from napari_rpnn.sensor.estimation import calibrate
from napari_rpnn.settings import Settings


def assess_file(
    fused: Image, hs: Image, pan: Image, wavelengths: Wavelengths, truth: Image, border: int
) -> Work[Scores]:
    """Score a fused cube. An export's own recipe tells which part of the pair it covers."""
    raster = as_product(fused, "the fused cube").cube
    made = from_json(raster.recipe, raster.name) if raster.recipe else Recipe()
    # The sensor model is measured on all bands and the same way for any result, so that scores compare.
    asked = Settings(region=made.settings.region, sensor=made.settings.sensor, pan_range=made.settings.pan_range)
    scene, _ = load_inputs(hs, pan, wavelengths, Recipe(asked, wavelengths=made.wavelengths), {})
    if raster.wavelengths is None and raster.recipe:
        own, _ = load_inputs(hs, pan, None, made, {})
        numbers = sorted(own.numbers[own.order(made.settings.direction)[: made.count]])
        bands = {list(scene.numbers).index(number): at for at, number in enumerate(numbers)}
    else:
        bands = matching_bands(raster, scene)
    sensor = yield from _measured(scene, asked)
    reference = _truth(truth, scene, list(bands))
    return (yield from score(aligned(raster, scene, bands), scene, sensor, reference, border, sorted(bands)))


def assess_run(run: Run, truth: Image = None, border: int = 0) -> Work[Scores]:
    """Score the bands that a run has finished."""
    run._holding([])
    sensor = yield from _measured(run._scene, run.settings)
    return (
        yield from score(run.fused, run._scene, sensor, _truth(truth, run._scene, run.finished), border, run.finished)
    )


def compare_methods(
    scene: Scene,
    settings: Settings,
    methods: Iterable[str],
    truth: Image = None,
    border: int = 0,
    wald: bool = False,
    bands: list[int] | None = None,
) -> Work[dict[str, Scores]]:
    """Fuse a scene by each method and score it, over `bands` if given. With `wald`, also at the scale below."""
    if isinstance(methods, str):
        methods = [name.strip() for name in methods.split(",") if name.strip()]
    # A user's weights suit one method alone.
    plans = {
        m: replace(settings, method=m, weights=settings.weights if m == settings.method else None) for m in methods
    }
    if not plans or (wald and truth is not None):
        raise InputError(
            "Give a truth or Wald's protocol, not both." if plans else "Name at least one method to compare."
        )
    inner(scene.sensor.fine, border)
    reference = _truth(truth, scene, bands or list(range(len(scene.cube))))
    if scene.notes:
        yield Notice(" ".join(scene.notes))
    sensor = yield from _measured(scene, settings)
    below = reduce(scene, sensor) if wald else None
    results = {}
    for method, plan in plans.items():
        with Run._of(scene, Recipe(plan)) as run:
            yield from _fusing(run)
            results[method] = yield from score(run.fused, scene, sensor, reference, border, bands)
        if below:
            with Run._of(below[0], Recipe(replace(plan, shift=None))) as run:
                yield from _fusing(run)
                kept, window = run._scene.usable.nonzero()[0].tolist(), inner(below[0].sensor.fine, border)
                results[method] |= against_truth(
                    run.fused.select(kept, window), below[1].select(kept, window), sensor.ratio
                )
    return results


def _fusing(run: Run) -> Work[None]:
    for _ in run.work():
        yield Progress(f"Fusing by {run.settings.method}", len(run.finished) / len(run.fused))


def _measured(scene: Scene, settings: Settings) -> Work[Sensor]:
    calibration = calibrate(scene, settings.gain, settings.shift)
    yield Notice(calibration.report)
    return calibration.applied(scene.sensor)


def _truth(truth: Image, scene: Scene, needed: list[int]) -> LazyCube | None:
    if truth is None:
        return None
    product = as_product(truth, "the truth", scene.sensor.fine)
    raster = product.truth or product.cube
    bands = matching_bands(raster, scene)
    if missing := [index for index in needed if index not in bands]:
        raise InputError(f"{raster.name} lacks {scene.label(missing[0])}.")
    return aligned(raster, scene, bands)
