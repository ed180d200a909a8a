"""Loading and saving settings, so that one run's history stays with its own pair. These run in workers."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_rpnn.events import Work
from napari_rpnn.runs.inputs import as_wavelengths, mask_name, recipe_for_pair
from napari_rpnn.runs.recipe import Recipe, has_history
from napari_rpnn.viewer.control.request import LayerPair, PreparedRun, RunRequest


class LoadedSettings(NamedTuple):
    """A recipe from a file, a sentence for the status line, and the notes for runs that use it."""

    recipe: Recipe
    message: str
    show_wavelengths: bool = True
    notes: tuple[str, ...] = ()


def read_settings(path: Path, pair: LayerPair | None) -> LoadedSettings:
    """Read a settings file or an export, and drop its history if that belongs to another pair than the picked one."""
    recipe, message, notes = Recipe.load(path), "The settings are loaded.", list[str]()
    if has_history(recipe) and recipe.inputs and not pair:
        return LoadedSettings(recipe, f"{message} Some of them apply only to the pair they were made for.", False)
    if has_history(recipe):
        fitted, notes = recipe_for_pair(recipe, pair.load().fingerprint if pair else "", path)
        if recipe.inputs and notes:
            return LoadedSettings(Recipe(fitted.settings), f"{message} {notes[0]}")
    if own := len(recipe.tuned | recipe.retuned):
        message += f" {own} bands have sliders of their own, until Reset."
    if recipe.count:
        message += f" The run ends after {recipe.count} bands, until Reset."
    return LoadedSettings(recipe, message, notes=tuple(notes))


def with_wavelengths(recipe: Recipe, typed: np.ndarray | Path | None) -> Recipe:
    """Return the recipe with the wavelengths that were typed or named, if any."""
    return recipe if (given := as_wavelengths(typed)) is None else replace(recipe, wavelengths=tuple(given.tolist()))


def recipe_to_save(request: RunRequest, result: PreparedRun | None) -> Work[tuple[Recipe, bool]]:
    """Return the recipe for a request, with its pair's fingerprint, and whether a layer differs from its file.

    If the request still describes the `result`, the recipe has the sliders of each of its bands.
    """
    pair = request.pair.load()
    if result and result.run.finished and result.signature == (yield from request.signature()):
        return replace(result.run.recipe, count=None), pair.edited or bool(result.run.inputs.unsaved_mask)
    recipe, _ = recipe_for_pair(request.recipe, pair.fingerprint, None)
    mask = request.pair.mask and request.pair.mask.load(pair.cube, pair.pan)
    recipe = replace(recipe, mask=mask_name(mask)) if mask else recipe
    return with_wavelengths(recipe, request.wavelengths), pair.edited or bool(mask and not recipe.mask)
