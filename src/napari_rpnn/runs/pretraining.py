"""Pretraining, from a user's request to a file of weights."""

from functools import partial
from pathlib import Path
from typing import Any

from napari_rpnn.backend.workspace import Workspace
from napari_rpnn.errors import InputError
from napari_rpnn.events import Work
from napari_rpnn.formats.io.atomic import atomic, check_target
from napari_rpnn.formats.writers.output import check_not_input
from napari_rpnn.methods.registry import REGISTRY
from napari_rpnn.methods.rpnn.weights import write_weights
from napari_rpnn.runs.inputs.images import Image
from napari_rpnn.runs.inputs.loading import Wavelengths, load_inputs
from napari_rpnn.settings import with_changes
from napari_rpnn.training.on_pair import train_on_pair
from napari_rpnn.training.supervised import train_supervised


def train_to_file(
    hs: Image,
    pan: Image,
    wavelengths: Wavelengths,
    output: Path,
    steps: int | None,
    overwrite: bool,
    changes: dict[str, Any],
) -> Work[None]:
    """Train on the pair, or on synthetic scenes if `hs` is None."""
    settings = with_changes(None, changes)
    if not REGISTRY[settings.method].tuned:
        tuned = [name for name, traits in REGISTRY.items() if traits.tuned]
        raise InputError(f"method must be {' or '.join(tuned)} to be pretrained, not {settings.method!r}.")
    if steps is not None and steps < 1:
        raise InputError(f"steps must be at least 1, not {steps}.")
    check_target(output, overwrite)
    workspace = Workspace(settings.device, multithreaded=True)
    if hs is None:
        train = partial(train_supervised, settings, steps, workspace)
    else:
        scene = load_inputs(hs, pan, wavelengths, settings, {}).scene
        check_not_input(output, scene.files)
        train = partial(train_on_pair, scene, settings, steps, workspace)
    yield workspace.report
    network = yield from workspace.attempt(train)
    with atomic(output, overwrite) as temporary, temporary.open("wb") as file:
        write_weights(network, settings.method, file)
