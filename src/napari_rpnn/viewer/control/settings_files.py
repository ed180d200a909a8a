"""Loading and saving settings, so that one run's history stays with its own pair."""

from dataclasses import replace
from pathlib import Path

from napari_rpnn.events import Work
from napari_rpnn.runs.inputs.identity import fingerprint
from napari_rpnn.runs.inputs.loading import as_wavelengths, mask_name, recipe_for_pair
from napari_rpnn.runs.inputs.recipe import Recipe, has_history
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.workers import as_work


def load_settings(controller: Controller, path: Path) -> None:
    """Take the settings of a file or an export, and their history unless that belongs to another pair."""
    pair = controller.pair.snapshot() if controller.pair.complete else None

    def read() -> tuple[Recipe, list[str]]:
        recipe = Recipe.load(path)
        if not has_history(recipe) or (recipe.inputs and not pair):
            return recipe, []
        fitted, notes = recipe_for_pair(recipe, fingerprint(*pair.load()[:2]) if pair else "", path)
        of_another_pair = recipe.inputs and notes
        return Recipe(fitted.settings) if of_another_pair else recipe, notes

    def take(found: tuple[Recipe, list[str]]) -> None:
        recipe, notes = found
        text = "The settings are loaded."
        unchecked = bool(recipe.inputs and not pair)
        if unchecked:
            text += " Some of them apply only to the pair they were made for."
        elif not has_history(recipe):
            text = " ".join([text, *notes[:1]])
            notes = []
        if count := len(recipe.tuned | recipe.retuned):
            text += f" {count} bands have sliders of their own, until Reset."
        if recipe.count:
            text += f" The run ends after {recipe.count} bands, until Reset."
        controller.pair.settings.load(recipe, checked=not unchecked, notes=tuple(notes))
        controller.message.emit(text)

    controller.start_task(as_work(read), take)


def recipe_to_save(controller: Controller) -> Work[tuple[Recipe, bool]]:
    """Return work that gives the recipe with its pair's fingerprint, and whether a layer differs from its file.

    While the layers and settings still describe the result, the recipe has the sliders of each of its bands.
    """
    pair = controller.pair
    typed = pair.settings.typed_wavelengths()
    request = pair.request() if pair.complete else None
    result = pair.result if controller.finished and controller.sliders_describe_run else None

    def work(recipe: Recipe) -> Work[tuple[Recipe, bool]]:
        edited = False
        if request:
            layers = request.pair
            cube, pan, edited = layers.load()
            same = result and not request.difference(result.request)
            if result and same and result.pixels == (yield from layers.pixel_checksums()):
                return replace(result.run.recipe, count=None), edited or bool(result.run.inputs.unsaved_mask)
            recipe, _ = recipe_for_pair(recipe, fingerprint(cube, pan), None)
            if layers.mask:
                recipe = replace(recipe, mask=mask_name(layers.mask.load(cube, pan)))
                edited = edited or not recipe.mask
        given = as_wavelengths(typed)
        return recipe if given is None else replace(recipe, wavelengths=tuple(given.tolist())), edited

    return work(pair.settings.recipe())
