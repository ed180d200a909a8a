"""Opening files as layers, and reopening the runs that were left unexported."""

import time
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari.layers import Image

from napari_rpnn import formats
from napari_rpnn.errors import InputError
from napari_rpnn.runs.store.cache import Leftover
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Product, Raster
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.layers.image_layers import SOURCE_KEY, LayerData, file_layers, product_layers
from napari_rpnn.viewer.layers.layer_input import source_paths
from napari_rpnn.viewer.workers import as_work

_TOGETHER_S = 2  # Layers that arrive within this time of each other were dropped together.
_STACK_MS = 200  # They are stacked this long after the last.


class FileOpener:
    """Opens files in a worker, and stacks the files of one image that napari opened one by one."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._viewer = controller.viewer
        self._dropped: set[object] = set()
        self._last_arrival = 0.0
        controller.job_started.connect(lambda *_: self._dropped.clear())  # What is being fused is a whole image.
        self._timer = controller.connections.timer(_STACK_MS, self._stack_dropped)
        controller.connections.add(self._viewer.layers.events.inserted, lambda event: self._arrived(event.value))

    def open(self, paths: Iterable[str | Path], **options: Any) -> None:
        """Add the layers of some files. The `options` are those of `formats.read`."""

        def read() -> list[Image]:
            return [Image(data, **style) for data, style, _ in file_layers(paths, **options)]

        self._controller.start_task(as_work(read), self._add_in_turns)

    def add(self, layers: list[LayerData]) -> list[Image]:
        return [self._viewer.add_image(data, **options) for data, options, _ in layers]

    def reopen(self, left: Leftover) -> None:
        """Show a run's bands, and fuse those that remain."""
        known = {path for layer in self._controller.pairs.images for path in source_paths(layer)}
        missing = [path for path in left.sources if path not in known]
        work = as_work(lambda: (file_layers(missing), _drawn_mask(left)))
        self._controller.start_task(work, lambda layers: self._resume(left, *layers))

    def _add_in_turns(self, layers: list[Image], at: int = 0) -> None:
        """Add one layer at a time, since each holds up the window for a few tenths of a second."""
        if at < len(layers):
            self._viewer.add_layer(layers[at])
            self._controller.connections.timer(1, lambda: self._add_in_turns(layers, at + 1)).start()
        elif not set(layers) & set(self._controller.pair.layers):
            self._controller.message.emit(f"{layers[0].name} was not paired: pick its layers under Advanced.")

    def _resume(self, left: Leftover, inputs: list[LayerData], masks: list[LayerData]) -> None:
        pairs = self._controller.pairs
        self.add(inputs)
        if left.sources:
            cubes = [layer for layer in pairs.images if left.sources[0] in source_paths(layer)]
            pans = [layer for layer in pairs.images if left.sources[-1] in source_paths(layer)]
            if cubes and pans:
                pairs.pick(cubes[0], pans[-1])
        pair = pairs.current
        if not pair.complete:
            raise InputError("These bands came from layers without files: open that cube and PAN first.")
        pair.mask = next(iter(self.add(masks)), None)
        # The device stays as it is now chosen, since the run may have ended for lack of memory on another.
        settings = replace(left.recipe.settings, device=pair.settings.values["device"])
        pair.settings.set(wavelengths="")
        pair.settings.load(replace(left.recipe, settings=settings, mask=None if masks else left.recipe.mask))
        self._controller.fuse(left.folder)

    def _arrived(self, layer: Any) -> None:
        if layer in self._controller.pairs.images:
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
            still_there = all(layer in self._viewer.layers for layer in parts)
            if len(parts) > len(stacks) and still_there and self._controller.idle:
                self._controller.panels.grid.drop(parts)
                self.add(stacks)
                self._controller.message.emit(f"Stacked {len(stacked)} files by the size of their pixels.")

        if len({layer.data.shape[-2:] for layer in dropped}) < len(dropped):
            self._controller.workers.start(as_work(_layers_if_readable, paths), stack)


def _drawn_mask(left: Leftover) -> list[LayerData]:
    """Return a layer for a mask that is among a run's working files, in memory, since it must outlive them."""
    if not (left.recipe.mask and Path(left.recipe.mask).parent == left.folder):
        return []
    stored = formats.read_mask(left.recipe.mask)
    marked = Raster(LazyCube.wrap(stored.data[:] > 0), "Mask", grid=stored.grid)
    return [(data, style | {"visible": False}, kind) for data, style, kind in product_layers(Product(marked))]


def _layers_if_readable(paths: list[str]) -> list[LayerData]:
    try:
        return file_layers(paths)
    except InputError:  # Another plugin opened them.
        return []
