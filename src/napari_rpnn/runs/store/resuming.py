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

# Releases up to this format of a run read collars and vendors' products differently.
_LAST_OLDER_READING = 2


def check_resumable(store: Store, inputs: Inputs, sliders: Sliders) -> Work[Inputs]:
    """Refuse unless the stored run began with these inputs and settings, and return the inputs as it read them.

    `sliders` are those of the new run now.
    """
    stored = store.begun_with
    asked = inputs.recipe
    refusal = f"Cannot resume, since the run in {store.folder} began with"
    # The device may change, as after running out of memory, and the digest covers the weights and the area.
    exempt = {"device", "weights", "area"}
    # The sliders may be those with which the run began, or those at which it was left.
    known_sliders = (sliders_of(stored.settings), store.sliders)
    if sliders in known_sliders or sliders_of(asked.settings) in known_sliders:
        exempt |= set(SLIDERS)
    for name, was in vars(stored.settings).items():
        now = getattr(asked.settings, name)
        if name not in exempt and was != now:
            raise CannotResumeError(f"{refusal} {name} {was}, not {now}")
    known_histories = [(recipe.tuned, recipe.retuned) for recipe in (stored, store.recipe)]
    same_history = (asked.tuned, asked.retuned) in known_histories
    same_pretraining = (stored.settings.weights == "none") == (asked.settings.weights == "none")
    if not (same_history and same_pretraining):
        raise CannotResumeError(f"{refusal} other settings")
    for scene in (inputs.scene, *inputs.alternative_alignments):
        matches = yield from matches_digest(scene, inputs.weights, store.header["digest"], store.header["begun_as"])
        if matches and scene is inputs.scene:
            return inputs
        if matches:
            return replace(inputs, scene=replace(scene, files=inputs.scene.files))
    if not _is_read_anew(store, inputs):
        raise CannotResumeError(f"{refusal} other inputs")
    text = "The finished bands come from an earlier release, which read these files differently, as in their nodata."
    yield warning("resumed-across-releases", f"{text} They are kept: start again for a cube that is alike throughout.")
    return inputs


def _is_read_anew(store: Store, inputs: Inputs) -> bool:
    """Check for an older run on these very files, whose digest differs only since they are now read better."""
    header = store.header
    scene = inputs.scene
    has_collar = any("collar" in getattr(notice, "code", "") for notice in scene.notes)
    if header["begun_as"] > _LAST_OLDER_READING or not (any(inputs.products) or has_collar):
        return False
    began = store.begun_with
    saved = (store.folder / HEADER_FILE).stat().st_mtime_ns
    stored_names = {Path(file).name for file in header["files"]}
    return (
        any(file.name in stored_names for file in inputs.stamps)
        and all(stamp.modified <= saved for stamp in inputs.stamps.values())
        and list(scene.shape) == list(header["shape"])
        and scene.numbers.tolist() == header["numbers"]
        and inputs.recipe.mask == began.mask
        and portable(inputs.recipe).settings.weights == began.settings.weights
    )
