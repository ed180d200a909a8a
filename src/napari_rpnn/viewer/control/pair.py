"""A cube and its sharp image, with all that the user chose for them and made from them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from shapely.affinity import translate

from napari_rpnn.derived.plots import Plot, place_plots
from napari_rpnn.errors import InputError
from napari_rpnn.events import Work
from napari_rpnn.runs.store.cache import new_folder
from napari_rpnn.scene.features import PIXELS, Feature
from napari_rpnn.viewer.canvas.comparisons import Look
from napari_rpnn.viewer.control.request import LayerPair, PreparedRun, RunRequest
from napari_rpnn.viewer.control.settings_model import SettingsModel
from napari_rpnn.viewer.layers.frames import Frame
from napari_rpnn.viewer.layers.image_layers import RASTER_KEY
from napari_rpnn.viewer.layers.layer_input import LayerInput
from napari_rpnn.viewer.layers.mask_layer import MaskInput
from napari_rpnn.viewer.layers.matching import describe, locate


class Pair:
    """Two layers and their state. Either is None until the user has opened or picked it.

    Attributes:
        mask: The layer that marks ground to leave out.
        truth: The layer of a reference cube, for the scores.
        outline: The layer of shapes that the area was drawn on.
        result: The run whose bands the dock shows and exports.
        opened: The run that was opened last, which a preview or Run may use again.
        keep: Whether the next run leaves the result on the canvas.
        scores: The quality indexes of the result and of other methods, by name.
        plots: The pinned points and the field plots. Those in pixels count them on the whole PAN.
        plot_files: The files that plots were read from.
        radius: In metres. The pixels this near to a point are averaged.
        look: What the canvas showed when the user turned to another pair.
        place: The band that it was on then, and the corners of the view.
        drawings: Those of `mask` and `outline` that were visible then.
    """

    def __init__(self, layer_list: Any, cube: Any, pan: Any, settings: SettingsModel) -> None:
        self._layer_list = layer_list
        self.cube = cube
        self.pan = pan
        self.settings = settings
        self.mask: Any = None
        self.truth: Any = None
        self.outline: Any = None
        self.result: PreparedRun | None = None
        self.opened: PreparedRun | None = None
        self.keep = False
        self.scores: dict[str, dict[str, float]] = {}
        self.plots: list[Feature] = []
        self.plot_files: list[Path] = []
        self.radius = 0.0
        self.look = Look()
        self.place: tuple[int, np.ndarray] | None = None
        self.drawings: list[Any] = []
        self.refresh()

    @property
    def layers(self) -> tuple[Any, Any]:
        return self.cube, self.pan

    @property
    def name(self) -> str:
        return " + ".join(layer.name for layer in self.layers if layer is not None)

    @property
    def complete(self) -> bool:
        """Whether both layers are picked, and still in the viewer."""
        return all(layer in self._layer_list for layer in self.layers)

    def refresh(self) -> None:
        """Forget deleted layers, and read the pair's metadata: `raster` of the cube, `sharp` of the PAN, and `ratio`.

        A cube's layer that our reader made is laid on the PAN's, and the pair is then `aligned`.
        """
        for name in ("mask", "truth", "outline"):
            if getattr(self, name) not in self._layer_list:
                setattr(self, name, None)
        self.sharp = describe(self.pan, sharp=True)
        self.raster, sensor = locate(self.cube, self.sharp)
        self.ratio = sensor.whole_ratio if sensor else None
        self.aligned = bool(sensor and RASTER_KEY in self.cube.metadata and self.cube.ndim <= 3)
        # Files that our reader opened one by one could not be aligned with each other then.
        if sensor and self.aligned and (self.cube.rgb or self.cube.data.shape[-2:] == sensor.coarse):
            for name, value in Frame.of_layer(self.pan).cube_options(sensor, self.cube.ndim).items():
                if not np.allclose(getattr(self.cube, name), value):
                    setattr(self.cube, name, value)

    def snapshot(self) -> LayerPair:
        """Return the layers in a form that a worker may use."""
        if not self.complete:
            raise InputError("Open a cube and its PAN, or pick their layers under Advanced.")
        if self.cube is self.pan:
            raise InputError(f"{self.cube.name} is picked as both the cube and the PAN.")
        frame = Frame.of_layer(self.pan)
        mask = MaskInput.of(self.mask, frame) if self.mask in self._layer_list else None
        return LayerPair(LayerInput.of(self.cube), LayerInput.of(self.pan, sharp=True), frame, mask)

    def request(self) -> RunRequest:
        """Take a snapshot of the layers and the settings."""
        return RunRequest(self.snapshot(), self.settings)

    def placed(self, features: Sequence[Feature]) -> list[Plot]:
        """Find some plots on the result."""
        assert self.result
        scene = self.result.run.scene
        top, left = scene.origin
        moved = [
            replace(feature, geometry=translate(feature.geometry, -left, -top)) if feature.crs == PIXELS else feature
            for feature in features
        ]
        return place_plots(moved, scene.grid, scene.shape[1:], self.radius)

    def open_run(self, request: RunRequest, *, begun: bool = True) -> Work[PreparedRun]:
        """Return a run of the request's inputs, under any sliders. With `begun`, it may be the result."""
        known = []
        for prepared in filter(None, (self.result, self.opened)):
            if prepared.run.store:
                reusable = begun and prepared is self.result
            else:
                reusable = prepared.request.start == request.start
            if reusable:
                known.append(prepared)
        self.opened = opened = yield from request.open(known, new_folder())
        return opened
