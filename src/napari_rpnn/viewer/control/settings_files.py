"""Loading and saving settings, so that one run's history stays with its own pair. These run in workers."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_rpnn.errors import Doubt
from napari_rpnn.events import Work
from napari_rpnn.runs.inputs import as_wavelengths
from napari_rpnn.runs.recipe import Recipe, has_history
from napari_rpnn.viewer.control.request import LayerPair, PreparedRun, RunRequest

_HISTORY = "band count, wavelengths or sliders for single bands"


class LoadedSettings(NamedTuple):
    """A recipe from a file, a sentence for the status line, and the notes for runs that use it."""

    recipe: Recipe
    message: str
    show_wavelengths: bool = True
    notes: tuple[str, ...] = ()


def read_settings(path: Path, pair: LayerPair | None) -> LoadedSettings:
    """Read a settings file or an export, and drop its history if that belongs to another pair than the picked one."""
    recipe, message = Recipe.load(path), "The settings are loaded."
    if not has_history(recipe):
        return LoadedSettings(recipe, message)
    if recipe.inputs and not pair:
        return LoadedSettings(recipe, f"{message} Their {_HISTORY} apply only to the pair they were made for.", False)
    if recipe.inputs and pair and recipe.inputs != pair.load().fingerprint:
        message += f" They come from a run on other inputs, so its {_HISTORY} are not used."
        return LoadedSettings(Recipe(recipe.settings), message)
    if own := len(recipe.tuned | recipe.retuned):
        message += f" {own} bands have sliders of their own, until Reset."
    if recipe.count:
        message += f" The run ends after {recipe.count} bands, until Reset."
    doubt = Doubt(f"{path.name} does not say which inputs it is for, and its {_HISTORY} are used.")
    return LoadedSettings(recipe, message, notes=() if recipe.inputs else (doubt,))


def with_wavelengths(recipe: Recipe, typed: np.ndarray | Path | None) -> Recipe:
    """Return the recipe with the wavelengths that were typed or named, if any."""
    return recipe if (given := as_wavelengths(typed)) is None else replace(recipe, wavelengths=tuple(given.tolist()))


def recipe_to_save(request: RunRequest, result: PreparedRun | None) -> Work[tuple[Recipe, bool]]:
    """Return the recipe for a request, with its pair's fingerprint, and whether a layer differs from its file.

    If the request still describes the `result`, the recipe has the sliders of each of its bands.
    """
    pair = request.pair.load()
    if result and result.run.finished and result.signature == (yield from request.signature()):
        return replace(result.run.recipe, count=None), pair.edited
    recipe, own = request.recipe, pair.fingerprint
    if recipe.inputs not in (None, own):
        recipe = Recipe(recipe.settings)
    return replace(with_wavelengths(recipe, request.wavelengths), inputs=own), pair.edited
