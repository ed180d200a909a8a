"""Opening files as layers, and reopening the runs that were left unexported."""

import time
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari.layers import Image

from napari_rpnn.errors import InputError
from napari_rpnn.runs.store.cache import Leftover
from napari_rpnn.viewer.canvas.image_layers import SOURCE_KEY, LayerData, file_layers
from napari_rpnn.viewer.canvas.layer_input import source_paths
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.workers import as_work

# Layers that arrive within the first time of each other were dropped together. They are stacked after the second.
_TOGETHER_S, _STACK_MS = 2, 200


class FileOpener:
    """Opens files in a worker, and stacks the files of one image that napari opened one by one."""

    def __init__(self, controller: Controller) -> None:
        self._controller, self._viewer = controller, controller.viewer
        self._dropped, self._last_arrival = set[object](), 0.0
        self._timer = controller.connections.timer(_STACK_MS, self._stack_dropped)
        controller.connections.add(self._viewer.layers.events.inserted, lambda event: self._arrived(event.value))

    def open(self, paths: Iterable[str | Path], **options: Any) -> None:
        """Add the layers of some files. The `options` are those of `formats.read`."""

        def read() -> list[Image]:
            return [Image(data, **style) for data, style, _ in file_layers(paths, **options)]

        self._controller.start_task(as_work(read), self._add_in_turns)

    def add(self, layers: list[LayerData]) -> None:
        for data, options, _ in layers:
            self._viewer.add_image(data, **options)

    def reopen(self, left: Leftover) -> None:
        """Show a run's bands, and fuse those that remain."""
        known = {path for layer in self._controller.selection.candidates for path in source_paths(layer)}
        missing = [path for path in left.sources if path not in known]
        self._controller.start_task(as_work(file_layers, missing), lambda layers: self._resume(left, layers))

    def _add_in_turns(self, layers: list[Image]) -> None:
        """Add one layer at a time, since each holds up the window for a few tenths of a second."""
        if layers:
            self._viewer.add_layer(layers[0])
            self._controller.connections.timer(1, lambda: self._add_in_turns(layers[1:])).start()

    def _resume(self, left: Leftover, layers: list[LayerData]) -> None:
        controller, selection = self._controller, self._controller.selection
        self.add(layers)
        if left.sources:
            cubes, pans = (
                [layer for layer in selection.candidates if left.sources[at] in source_paths(layer)] for at in (0, -1)
            )
            if cubes and pans:
                selection.pick(cubes[0], pans[-1])
        if not selection.paired:
            raise InputError("These bands came from layers without files: open that cube and PAN first.")
        selection.pick_mask(None)  # The run has its own.
        # The device stays as it is now chosen, since the run may have ended for lack of memory on another.
        settings = replace(left.recipe.settings, device=controller.settings.values["device"])
        controller.settings.set(wavelengths="")
        controller.settings.load(replace(left.recipe, settings=settings))
        controller.fuse(left.folder)

    def _arrived(self, layer: Any) -> None:
        if layer in self._controller.selection.candidates:
            if time.monotonic() - self._last_arrival > _TOGETHER_S:
                self._dropped.clear()
            self._dropped.add(layer.unique_id)
            self._last_arrival = time.monotonic()
            self._timer.start()

    def _stack_dropped(self) -> None:
        dropped = [layer for layer in self._viewer.layers if layer.unique_id in self._dropped and source_paths(layer)]
        paths = list(dict.fromkeys(path for layer in dropped for path in source_paths(layer)))

        def stack(layers: list[LayerData]) -> None:
            """Replace the layers by the stacks, unless the user has moved on."""
            stacks = [layer for layer in layers if len(layer[1]["metadata"][SOURCE_KEY]) > 1]
            stacked = {path for _, options, _ in stacks for path in options["metadata"][SOURCE_KEY]}
            parts = [layer for layer in dropped if stacked.issuperset(source_paths(layer))]
            if len(parts) > len(stacks) and self._controller.state.idle and all(map(self._viewer.layers.count, parts)):
                self._controller.panels.grid.drop(parts)
                self.add(stacks)
                self._controller.message.emit(f"Stacked {len(stacked)} files by the size of their pixels.")

        if len({layer.data.shape[-2:] for layer in dropped}) < len(dropped):
            self._controller.workers.start(as_work(_layers_if_readable, paths), stack)


def _layers_if_readable(paths: list[str]) -> list[LayerData]:
    try:
        return file_layers(paths)
    except InputError:  # Another plugin opened them.
        return []
