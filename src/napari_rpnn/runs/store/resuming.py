"""Whether a stored run can be continued with the inputs and settings at hand."""

from dataclasses import replace
from pathlib import Path

from napari_rpnn.errors import CannotResumeError
from napari_rpnn.events import Work
from napari_rpnn.notices import warning
from napari_rpnn.runs.inputs.identity import matches_digest
from napari_rpnn.runs.inputs.loading import Inputs
from napari_rpnn.runs.inputs.recipe import Sliders, portable, sliders_of
from napari_rpnn.runs.store.folder import HEADER_FILE
from napari_rpnn.runs.store.store import Store
from napari_rpnn.settings import SLIDERS


def check_resumable(store: Store, inputs: Inputs, sliders: Sliders) -> Work[Inputs]:
    """Refuse unless the stored run began with these inputs and settings, and return the inputs as it read them.

    `sliders` are those of the new run now.
    """
    stored = store.begun_with
    asked = inputs.recipe
    refusal = f"Cannot resume, since the run in {store.folder} began with"
    # The device may change, as after running out of memory, and the digest covers the weights and the area.
    exempt = {"device", "weights", "area"}
    if any(wanted in (sliders_of(stored.settings), store.sliders) for wanted in (sliders, sliders_of(asked.settings))):
        exempt |= set(SLIDERS)
    for name, was in vars(stored.settings).items():
        if name not in exempt and was != (now := getattr(asked.settings, name)):
            raise CannotResumeError(f"{refusal} {name} {was}, not {now}")
    same_history = any(
        (recipe.tuned, recipe.retuned) == (asked.tuned, asked.retuned) for recipe in (stored, store.recipe)
    )
    if not same_history or (stored.settings.weights == "none") != (asked.settings.weights == "none"):
        raise CannotResumeError(f"{refusal} other settings")
    for scene in (inputs.scene, *inputs.alternative_alignments):
        if (yield from matches_digest(scene, inputs.weights, store.header["digest"], store.header["begun_as"])):
            return inputs if scene is inputs.scene else replace(inputs, scene=replace(scene, files=inputs.scene.files))
    if not _is_read_anew(store, inputs):
        raise CannotResumeError(f"{refusal} other inputs")
    text = "The finished bands come from an earlier release, which read these files differently, as in their nodata."
    yield warning("resumed-across-releases", f"{text} They are kept: start again for a cube that is alike throughout.")
    return inputs


def _is_read_anew(store: Store, inputs: Inputs) -> bool:
    """Check for a released run on these very files, whose digest differs only since they are now read better."""
    header = store.header
    scene = inputs.scene
    has_collar = any("collar" in getattr(notice, "code", "") for notice in scene.notes)
    if header["begun_as"] > 2 or not (any(inputs.products) or has_collar):
        return False
    saved = (store.folder / HEADER_FILE).stat().st_mtime_ns
    return (
        bool({file.name for file in inputs.stamps} & {Path(file).name for file in header["files"]})
        and all(stamp.modified <= saved for stamp in inputs.stamps.values())
        and (list(scene.shape), scene.numbers.tolist()) == (list(header["shape"]), header["numbers"])
        and (store.begun_with.mask, store.begun_with.settings.weights)
        == (inputs.recipe.mask, portable(inputs.recipe).settings.weights)
    )
