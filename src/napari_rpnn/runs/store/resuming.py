"""Whether a stored run can be continued with the inputs and settings at hand."""

from dataclasses import replace

from napari_rpnn.errors import CannotResumeError
from napari_rpnn.events import Work
from napari_rpnn.runs.inputs.loading import Inputs
from napari_rpnn.runs.inputs.recipe import Sliders, sliders_of
from napari_rpnn.runs.inputs.released import digests_of_format_1
from napari_rpnn.runs.store.store import Store
from napari_rpnn.settings import SLIDERS


def check_resumable(store: Store, inputs: Inputs, sliders: Sliders) -> Work[Inputs]:
    """Refuse unless the stored run began with these inputs and settings, and return the inputs as it read them.

    `sliders` are those of the new run now.
    """
    stored, asked = store.begun_with, inputs.recipe
    refusal = f"Cannot resume, since the run in {store.folder} began with"
    # The device may change, as after running out of memory, and the digest covers the weights.
    exempt = {"device", "weights"}
    if any(own in (sliders_of(stored.settings), store.sliders) for own in (sliders, sliders_of(asked.settings))):
        exempt |= set(SLIDERS)
    for name, was in vars(stored.settings).items():
        if name not in exempt and was != (now := getattr(asked.settings, name)):
            raise CannotResumeError(f"{refusal} {name} {was}, not {now}")
    same_history = any((own.tuned, own.retuned) == (asked.tuned, asked.retuned) for own in (stored, store.recipe))
    if not same_history or (stored.settings.weights == "none") != (asked.settings.weights == "none"):
        raise CannotResumeError(f"{refusal} other settings")
    for scene in (inputs.scene, *inputs.other_readings):
        reading = replace(inputs, scene=replace(scene, files=inputs.scene.files))
        if store.header["begun_as"] > 1:
            digests = {(yield from reading.digest())}
        else:
            digests = yield from digests_of_format_1(scene, inputs.weights)
        if store.header["digest"] in digests:
            return inputs if scene is inputs.scene else reading
    raise CannotResumeError(f"{refusal} other inputs")
