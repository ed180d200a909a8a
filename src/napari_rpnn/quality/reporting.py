"""The files that say how far a result can be trusted: its predicted error, and its report."""

import math
from dataclasses import replace
from pathlib import Path
from statistics import mode

import numpy as np

from napari_rpnn import formats
from napari_rpnn.errors import InputError
from napari_rpnn.events import Progress, Work, with_progress
from napari_rpnn.formats.io.atomic import atomic
from napari_rpnn.formats.writers.output import Output, check_page
from napari_rpnn.notices import Notice, note, stored_notices, warning
from napari_rpnn.quality.checking import check_fusion
from napari_rpnn.quality.finished import Finished
from napari_rpnn.quality.page import Contents, render_page
from napari_rpnn.quality.paragraph import methods_paragraph
from napari_rpnn.quality.quicklooks import Quicklook, error_look, overview, shown_bands, views, with_limits_of
from napari_rpnn.quality.verdict import Verdict
from napari_rpnn.runs.engine.fusion import Fusion
from napari_rpnn.runs.inputs.images import Image, as_product, check_is_result
from napari_rpnn.runs.inputs.loading import Wavelengths
from napari_rpnn.runs.inputs.recipe import Recipe, Sliders, recipe_of, sliders_of
from napari_rpnn.runs.run import Run
from napari_rpnn.scene.distances import describe_length, describe_shift
from napari_rpnn.scene.raster import ERROR_QUANTITY, Raster, fused_places
from napari_rpnn.sensor.describing import largest_departure
from napari_rpnn.settings import Settings

_FWHM_PER_SIGMA = 2.355  # Of a Gaussian: 2 sqrt(2 ln 2).


def write_error(result: Finished, fusion: Fusion, target: Output) -> Work[None]:
    """Write the predicted standard error as a cube on the result's grid."""
    errors = result.errors(fusion)
    assert errors is not None
    encoding = replace(target, with_sharp=False).encoding
    provenance = {**(result.raster.provenance or {}), **encoding, "quantity": ERROR_QUANTITY}
    raster = replace(result.raster, data=errors, provenance=provenance, scale=None)
    yield from with_progress(formats.write(target, raster, result.inputs.scene.files), "Writing the error")


def report_of_export(
    export: Image, hs: Image, pan: Image, wavelengths: Wavelengths, output: Path, overwrite: bool
) -> Work[None]:
    """Write the report of an export. Without `hs`, its pair is taken from where it was, if it is still there."""
    raster = as_product(export, "the result").cube
    check_is_result(raster)
    if not raster.recipe:
        raise InputError(f"{raster.name} holds no settings: it was not exported by napari-rpnn.")
    check_page(output, overwrite, raster.files)
    try:
        result = Finished.with_pair(raster, hs, pan, wavelengths)
    except InputError as error:
        if hs is not None:
            raise
        advice = "Name the pair to add the error map and the check."
        missing = warning("report-without-inputs", f"The report shows the result alone. {error} {advice}")
        yield missing
        _write(_contents(raster, [missing]), output, overwrite)
        return
    check_page(output, overwrite, result.inputs.scene.files)
    yield from write_report(result, result.new_fusion(), output, overwrite)


def report_of_run(run: Run, output: Path, overwrite: bool) -> Work[None]:
    """Write the report of the bands that a run has finished."""
    check_page(output, overwrite, run.scene.files)
    yield from write_report(Finished.of(run.require().raster(), run.inputs), run.fusion, output, overwrite)


def write_report(result: Finished, fusion: Fusion, output: Path, overwrite: bool) -> Work[None]:
    """Check the scene, and write one page that needs no network."""
    verdict: Verdict | None = None
    try:
        verdict = yield from check_fusion(fusion, _usual_settings(result.raster))
        notices = verdict.warnings
        yield note("verdict", verdict.summary)
    except InputError as error:
        notices = [warning("not-checked", f"{error} Judge the result by its pictures.")]
        yield from notices
    yield Progress("Writing the report", 0)
    contents = _contents(result.raster, notices)
    measured = _measured(result, fusion) + contents.measured
    _write(replace(contents, verdict=verdict, looks=_looks(result, fusion), measured=measured), output, overwrite)


def _contents(raster: Raster, more: list[Notice]) -> Contents:
    """Return what an export tells by itself."""
    provenance = raster.provenance or {}
    bands = shown_bands(raster.wavelengths, _good_bands(raster))
    recipe = recipe_of(raster)
    try:
        notices = [*more, *stored_notices(provenance)]
        names = [Path(path).name for path in provenance.get("sources") or provenance.get("inputs", ())]
        paragraph = methods_paragraph(recipe.settings, _sliders(recipe, len(fused_places(raster))), provenance)
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise InputError(f"{raster.name} is damaged: its provenance cannot be read.") from error
    facts = {
        "Result": "{} bands of {} x {} pixels".format(*raster.data.shape),
        "Inputs": ", ".join(names) or "arrays",
        "Made": f"{provenance.get('created', 'On an unknown date')} by {provenance.get('software', 'napari-rpnn')}",
    }
    image = overview(raster.data.select(bands))
    looks = [[with_limits_of(image, image, "The result")]]
    return Contents(raster.name, list(facts.items()), looks, None, notices, paragraph)


def _sliders(recipe: Recipe, count: int) -> list[Sliders]:
    """Return the sliders that each of a result's `count` bands ended with, in no order."""
    of_bands = list((recipe.tuned | recipe.retuned).values())
    return of_bands + [sliders_of(recipe.settings)] * (count - len(of_bands))


def _usual_settings(raster: Raster) -> Settings:
    """Return a result's settings, with the sliders that most of its bands ended with."""
    recipe = recipe_of(raster)
    commonest = mode(tuple(sliders.items()) for sliders in _sliders(recipe, len(fused_places(raster))))
    return replace(recipe.settings, **dict(commonest))


def _good_bands(raster: Raster) -> np.ndarray:
    good = np.arange(len(raster.data)) if raster.bad is None else np.flatnonzero(~raster.bad)
    return good if good.size else np.arange(len(raster.data))


def _measured(result: Finished, fusion: Fusion) -> list[tuple[str, str]]:
    scene = result.inputs.scene
    calibration = result.calibration or fusion.calibration
    grid = scene.grid
    ratio = scene.sensor.ratio
    facts = {"Pixels": f"{describe_length(ratio, grid)} in the cube, at a ratio of {ratio:.3g}"}
    if not calibration.report:
        return [*facts.items(), ("Alignment", "not measured: this method takes the images as they lie")]
    shift = calibration.model.shift
    facts["The cube was moved"] = describe_shift(shift, grid) if any(shift) else "no"
    if calibration.field:
        facts["That varies by up to"] = describe_length(largest_departure(scene, calibration), grid)
    if farthest := max((math.dist(model.shift, shift) for model in result.models.values()), default=0):
        facts["Single bands lie off by up to"] = describe_length(farthest, grid)
    sigma = float(np.mean(calibration.sensor(scene.sensor).blur))
    width = describe_length(_FWHM_PER_SIGMA * sigma, grid)
    mtf = calibration.model.mtf_nyquist
    facts["The cube's blur"] = f"{width} wide at half its height, an MTF of {mtf:.2f} at Nyquist"
    return list(facts.items())


def _looks(result: Finished, fusion: Fusion) -> list[list[Quicklook]]:
    """Return a row of pictures of the whole result, and of its centre pixel for pixel if it is large."""
    scene = result.inputs.scene
    indices = np.array(sorted(result.bands))
    usable = indices[scene.usable[indices]]
    bands = shown_bands(scene.wavelengths, usable if usable.size else indices)
    colours = "; ".join(scene.label(index) for index in bands)
    shown = bands[0]
    errors = result.errors(fusion)
    rows = []
    for name, window in views(scene.shape[1:]).items():
        after = overview(result.fused.select(bands, window))
        before = overview(fusion.exp.select(bands, window))
        sharp = overview(scene.sharp.select([0], scene.window).select(window=window))
        row = [
            with_limits_of(before, after, f"Before{name}: the cube, interpolated"),
            with_limits_of(sharp, sharp, f"The sharp image{name}"),
            with_limits_of(after, after, f"After{name} ({colours})"),
        ]
        if errors is not None:
            error = overview(errors.select([result.bands[shown]], window))[0]
            row.append(error_look(error, f"{scene.label(shown)}{name}"))
        rows.append(row)
    return rows


def _write(contents: Contents, output: Path, overwrite: bool) -> None:
    with atomic(output, overwrite) as temporary:
        temporary.write_text(render_page(contents), encoding="utf-8", errors="replace")
