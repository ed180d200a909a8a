"""Whether an existing output is the one that a run would make, so that the run can be skipped."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_rpnn import formats
from napari_rpnn.errors import OutputExistsError
from napari_rpnn.events import Work
from napari_rpnn.formats.writers.output import Output
from napari_rpnn.notices import warning
from napari_rpnn.runs.inputs.identity import matches_digest
from napari_rpnn.runs.inputs.loading import Inputs
from napari_rpnn.runs.inputs.recipe import Recipe, recipe_of, sliders_of
from napari_rpnn.scene.raster import Raster, fused_places, take_bands

_SAME_NM = 0.01  # Wavelengths that are this near are the same, but for rounding.


def check_existing(target: Output, inputs: Inputs) -> Work[list[str]]:
    """Refuse an output that was made from other inputs or settings. Return any warnings about one that matches."""
    output = target.path

    def refuse(cause: str) -> OutputExistsError:
        return OutputExistsError(f"{output.name} exists already, but was {cause}")

    scene = inputs.scene
    found = formats.read(output).cube
    found = take_bands(found, fused_places(found))
    if not found.recipe:
        raise refuse("not made by napari-rpnn")
    if _effective_settings(recipe_of(found), inputs) != _effective_settings(inputs.recipe, inputs):
        raise refuse("made with other settings")
    if found.data.shape != (len(inputs.order), *scene.shape[1:]):
        raise refuse("made from other inputs or bands")
    if not _same_wavelengths(found, inputs):
        raise refuse("made with other wavelengths")
    provenance = found.provenance or {}
    if "sensor_model" not in provenance:  # Exports of format 1 record no inputs.
        if any(file.stat().st_mtime > output.stat().st_mtime for file in scene.files):
            raise refuse("made before its inputs last changed")
        text = f"{output.name} does not record its inputs or dtype, so only its settings, size and age were checked."
        return [warning("export-unchecked", f"{text} Overwrite it to be sure.")]
    if cause := _other_form(provenance, target):
        raise refuse(cause)
    if not (yield from matches_digest(scene, inputs.weights, provenance["digest"])):
        raise refuse("made from other inputs")
    return list(provenance.get("doubts", ()))


def _other_form(provenance: dict[str, Any], target: Output) -> str | None:
    """Say how an export was written, if that is not as the `target` asks."""
    for kind in ("stack", "cog"):  # Any other format is told by the suffix.
        if (provenance.get("format") == kind) != (target.format == kind):
            return "written in another format"
    if provenance.get("dtype", target.dtype) != target.dtype:
        return f"written as {provenance['dtype']}"
    for option in ("compress", "overviews"):
        if getattr(target, option) and not provenance.get(option):
            return f"written without --{option}"
    if bool(provenance.get("with_sharp")) != target.with_sharp:
        return f"written {'without' if target.with_sharp else 'with'} the sharp bands"
    return None


def _effective_settings(recipe: Recipe, inputs: Inputs) -> object:
    """Return the settings that decide the pixels: not the device, and each band's final sliders."""
    usual = sliders_of(recipe.settings)
    numbers = inputs.scene.numbers[inputs.order].tolist()
    by_band = [(recipe.tuned.get(number, usual), recipe.retuned.get(number)) for number in numbers]
    return replace(recipe.settings, device="auto"), by_band


def _same_wavelengths(found: Raster, inputs: Inputs) -> bool:
    wanted = inputs.scene.wavelengths
    if wanted is None or found.wavelengths is None:
        return wanted is None and found.wavelengths is None
    return np.allclose(found.wavelengths, wanted[sorted(inputs.order)], rtol=0, atol=_SAME_NM)
