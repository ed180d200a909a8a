"""The one stretch that EXP, Fused and every picture of them share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.windows import full_window
from napari_rpnn.viewer.canvas.layer_grid import LayerGrid, set_stretch
from napari_rpnn.viewer.canvas.result_layers import DisplayedRun
from napari_rpnn.viewer.layers.image_layers import RASTER_KEY, SOURCE_KEY, role_of
from napari_rpnn.viewer.layers.layer_input import LayerInput
from napari_rpnn.viewer.layers.pictures import Stretch, sample_of, stretch_bands, stretch_to
from napari_rpnn.viewer.layers.pyramids import as_cube

_ROLES = ("exp", "fused", "kept")


class SharedStretch:
    """Stretches to the part in view, to a locked area, or between locked values.

    Attributes:
        area: The window of the result that the stretch is taken from.
    """

    def __init__(self, grid: LayerGrid) -> None:
        self._grid = grid
        self._applying = False
        self.area: Window = (slice(0, 1), slice(0, 1))
        # The latest stretch for one band and for three.
        self._latest: dict[int, list[Stretch]] = {}

    def reset(self, whole: Window) -> None:
        self.area = whole
        self._latest = {}

    def apply(self, shown: DisplayedRun, bands: Sequence[int], in_view: Window, mode: str) -> list[Stretch]:
        """Return the stretch of each band under a mode of `STRETCHES`, and give that of one band to the layers."""
        if mode == "view":
            self.area = in_view
        if mode != "values" or len(bands) not in self._latest:
            samples = [sample_of(cube.select(bands), self.area) for cube in (shown.stack.exp, shown.stack.fused)]
            self._latest[len(bands)] = stretch_bands(np.hstack(samples))
        if len(bands) == 1:
            self._applying = True
            try:
                for layer in self._sharing:
                    set_stretch(layer, self._latest[1][0])
            finally:
                self._applying = False
        return self._latest[len(bands)]

    def apply_to_inputs(self, band: int) -> None:
        """Stretch a band of each stack of our reader's. napari's own stretch, from least to greatest, is often dark."""
        for layer in self._grid.viewer.layers:
            if layer.visible and SOURCE_KEY in layer.metadata and RASTER_KEY in layer.metadata and layer.ndim == 3:
                cube = as_cube(LayerInput.of(layer).data)
                layer.auto_contrast = False
                if band < len(cube):
                    set_stretch(layer, stretch_to(sample_of(cube.select([band]), full_window(cube.shape))))

    def adopt(self, event: Any) -> bool:
        """Take up a change in napari's own controls of a layer, and return whether it was one of the stretch."""
        if self._applying or event.type not in ("contrast_limits", "gamma", "colormap"):
            return False
        source = self._grid.viewer.layers[event.index]
        if source not in self._sharing:
            return False
        if event.type != "colormap":
            low, high = source.contrast_limits
            self._latest[1] = [Stretch(low, high, source.gamma)]
            return True
        for layer in self._sharing:
            if layer.colormap.name != source.colormap.name:
                layer.colormap = source.colormap
        return False

    @property
    def _sharing(self) -> list[Any]:
        return [layer for layer in self._grid.layers if role_of(layer) in _ROLES]
