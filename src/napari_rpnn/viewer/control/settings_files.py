"""Loading and saving settings, so that one run's history stays with its own pair."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from napari_rpnn.events import Work
from napari_rpnn.runs.inputs import as_wavelengths, mask_name, recipe_for_pair
from napari_rpnn.runs.recipe import Recipe, has_history
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.control.request import LayerPair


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


def recipe_to_save(controller: Controller) -> Work[tuple[Recipe, bool]]:
    """Return work that gives the recipe with its pair's fingerprint, and whether a layer differs from its file.

    While the layers and settings still describe the result, the recipe has the sliders of each of its bands.
    """
    recipe, typed = controller.settings.recipe(), controller.settings.typed_wavelengths()
    request = controller.request() if controller.selection.paired else None
    result = controller.current if controller.state.finished and controller.sliders_describe_run else None

    def work(recipe: Recipe, edited: bool = False) -> Work[tuple[Recipe, bool]]:
        if request:
            pair, layers = request.pair.load(), request.pair
            same = result and not request.difference(result.request)
            if result and same and result.pixels == (yield from layers.pixel_checksums()):
                return replace(result.run.recipe, count=None), pair.edited or bool(result.run.inputs.unsaved_mask)
            recipe, _ = recipe_for_pair(recipe, pair.fingerprint, None)
            mask = layers.mask and layers.mask.load(pair.cube, pair.pan)
            recipe = replace(recipe, mask=mask_name(mask)) if mask else recipe
            edited = pair.edited or bool(mask and not recipe.mask)
        given = as_wavelengths(typed)
        return recipe if given is None else replace(recipe, wavelengths=tuple(given.tolist())), edited

    return work(recipe)
