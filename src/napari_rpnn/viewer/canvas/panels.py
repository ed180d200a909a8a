"""A run on the canvas: EXP, PAN and the growing Fused layer, with the band on the slider."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox
from qtpy.QtCore import QObject, Signal

from napari_rpnn.errors import InputError
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Raster
from napari_rpnn.viewer.canvas.image_layers import AXES, ROLE, described
from napari_rpnn.viewer.canvas.layer_grid import KINDS, LayerGrid, set_contrast
from napari_rpnn.viewer.canvas.pyramids import displayed, displayed_image, is_large
from napari_rpnn.viewer.connections import EventConnections
from napari_rpnn.viewer.control.request import PreparedRun
from napari_rpnn.viewer.workers import LatestJobQueue, WorkerPool, as_work

_BAND_AXIS = -3


class ResultPanels(QObject):
    """Keeps the layers of a run up to date, and knows which band is shown."""

    band_changed = Signal()

    def __init__(self, viewer: Any, connections: EventConnections, workers: WorkerPool) -> None:
        super().__init__()
        self.stage, self._viewer = LayerGrid(viewer), viewer
        self.opened: PreparedRun | None = None
        self.follow = CheckBox(value=True, text="Follow", tooltip="Show each band as soon as it is finished.")
        #: The position of the band slider.
        self.band = self._slider()
        self._contrasts = LatestJobQueue(workers)
        self._steering = self._has_fused = False
        self._beside: list[Any] = []
        self._was_sync: bool | None = None
        connections.add(viewer.dims.events.point, self._moved)
        connections.add(viewer.layers.events, self._share_contrast)

    @property
    def is_shown(self) -> bool:
        """Whether the slider counts the bands of the result, and not those of an input that is in view alone."""
        cubes = [layer for layer in self._viewer.layers if layer.visible and layer.ndim > 2]
        return bool(self.opened) and (not cubes or any(ROLE in layer.metadata for layer in cubes))

    def adopt(self, opened: PreparedRun, band: int) -> None:
        """Show another run, at one of its bands."""
        before, self.opened, self._has_fused = self.opened, opened, False
        stage, scene = self.stage, opened.run.scene
        extent = opened.extent
        same_ground = stage.extent is not None and np.allclose(extent, stage.extent)
        corners, stage.extent = stage.in_view() if same_ground else extent, extent
        # One slider can serve a kept run only if it has the same bands.
        if not (before and np.array_equal(before.run.scene.numbers, scene.numbers)):
            self._beside = []
        if is_large(scene.shape):
            self._slice_in_background()
        with self._steered():
            stage.drop(*(kind for kind in KINDS if kind != "kept"))
            self._put_inputs(opened)
            self._put_fused(opened)
            self.go_to(band)
            self.show_bands(look_at=corners)

    def keep(self, name: str) -> Any:
        """Turn the Fused layer into one that the next run leaves alone, and return it."""
        if (layer := self.stage.get("fused")) is not None:
            layer.name, layer.metadata[ROLE] = name, "kept"
            self._beside.append(layer)
        return layer

    def grow(self, newest: int | None = None) -> None:
        """Show the bands that are finished now, and the `newest` if the view follows."""
        if self.opened and (not self._has_fused or self.stage.get("fused") is not None):
            first = not self._has_fused
            with self._steered():
                self._put_fused(self.opened)
                if first and self._has_fused:
                    visible = [layer for layer in self._viewer.layers if layer.visible]
                    self.stage.show([*visible, self.stage.get("fused")])
        if newest is not None and self.follow.value:
            self.go_to(newest)

    def show_bands(self, *others: Any, look_at: np.ndarray | None = None) -> None:
        """Show EXP, PAN and Fused, with any `others` beside them."""
        self.stage.show([*self._linked(), self.stage.get("pan"), *others], look_at=look_at)

    def restore(self) -> None:
        """Show EXP, PAN and Fused alone, and bring back any that was deleted."""
        if self.opened:
            with self._steered():
                self.stage.drop("sweep")
                self._put_inputs(self.opened)
                self._put_fused(self.opened)
            aside, self.stage.extent = self.stage.extent is None, self.opened.extent
            self.show_bands(look_at=self.stage.extent if aside else None)
            self.go_to(min(self.band, len(self.opened.run.fused) - 1))

    def step_aside(self, inputs: list[Any]) -> None:
        """Give the canvas to another pair."""
        self.stage.extent = None
        self.stage.show(inputs, stacked=True)
        self._viewer.fit_to_view(layers=inputs)

    def go_to(self, band: int) -> None:
        self.band = band
        self._set_contrast()
        if self._viewer.dims.ndim >= -_BAND_AXIS:
            with self._steered():
                self._viewer.dims.set_point(_BAND_AXIS, band)
        self.band_changed.emit()

    def close(self) -> None:
        if self._was_sync is not None:
            self._viewer._layer_slicer._force_sync = self._was_sync

    def _put_inputs(self, opened: PreparedRun) -> None:
        scene, frame, stage = opened.run.scene, opened.frame, self.stage
        known: dict[str, Any] = {"files": scene.files, "grid": scene.grid}
        if stage.get("exp") is None:
            exp = Raster(opened.run.exp, "EXP", wavelengths=scene.wavelengths, fwhm=scene.fwhm, **known)
            style = {"contrast_limits": (0, 1), "axis_labels": AXES, **frame.placing(0)}
            stage.put("exp", "EXP", displayed(exp.data), described(exp), **style)
        if stage.get("pan") is None:
            metadata = described(Raster(LazyCube.wrap(scene.pan[None]), "PAN", **known))
            style = {"contrast_limits": opened.pan_limits, **frame.placing()}
            stage.put("pan", "PAN", displayed_image(scene.pan), metadata, **style)

    def _put_fused(self, opened: PreparedRun) -> None:
        run = opened.run
        if not (run.store and run.finished):
            return
        raster = replace(run.store.raster(), files=run.scene.files)
        first = 0 if run.settings.direction == "forward" else len(run.fused) - len(raster.data)
        style = opened.frame.placing(first)
        if self.stage.get("fused") is None:
            exp = self.stage.get("exp")
            style["contrast_limits"] = opened.limits.get(self.band, (0, 1)) if exp is None else exp.contrast_limits
        self.stage.put("fused", "Fused", displayed(_forgiving(raster.data)), described(raster), **style)
        self._has_fused = True

    def _slider(self) -> int:
        dims = self._viewer.dims
        return max(round(dims.point[_BAND_AXIS]), 0) if dims.ndim >= -_BAND_AXIS else 0

    def _moved(self, _: object) -> None:
        if self._steering or (band := self._slider()) == self.band:
            return
        if self.opened:
            self.follow.value = False
            # The hidden input cube keeps the slider as long as itself, though fewer bands were chosen.
            if band >= len(self.opened.run.fused) and self.is_shown:
                self.go_to(len(self.opened.run.fused) - 1)
                return
        self.band = band
        self._set_contrast()
        self.band_changed.emit()

    def _linked(self) -> list[Any]:
        """The layers that share one contrast."""
        return [
            *self.stage.of_kind("exp", "fused"),
            *(one for one in self._beside if one in self._viewer.layers),
        ]

    def _set_contrast(self) -> None:
        opened, band = self.opened, self.band
        if not opened or band >= len(opened.run.fused):
            return
        if band not in opened.limits:
            self._contrasts.submit(as_work(opened.limits_of, band), lambda _: self._set_contrast())
            return
        with self._steered():
            for layer in self._linked():
                set_contrast(layer, opened.limits[band])

    def _share_contrast(self, event: Any) -> None:
        """Pass on what the user does to the contrast of EXP or Fused."""
        if self._steering or event.type not in ("contrast_limits", "gamma", "colormap"):
            return
        linked, source = self._linked(), self._viewer.layers[event.index]
        if source in linked:
            linked.remove(source)
            with self._steered():
                for layer in linked:
                    setattr(layer, event.type, getattr(source, event.type))

    def _slice_in_background(self) -> None:
        # napari's public switch is a preference, which would outlive this window.
        slicer = getattr(self._viewer, "_layer_slicer", None)
        if slicer and self._was_sync is None:
            self._was_sync, slicer._force_sync = slicer._force_sync, False

    @contextmanager
    def _steered(self) -> Iterator[None]:
        """A block in which the slider and the contrast change by our doing, not the user's."""
        before, self._steering = self._steering, True
        try:
            yield
        finally:
            self._steering = before


def _forgiving(cube: LazyCube) -> LazyCube:
    """Blank where the working files are gone, since a layer may outlive them."""

    def read(band: int, rows: slice, cols: slice) -> np.ndarray:
        try:
            return cube.read_window(band, rows, cols)
        except InputError:
            return np.full((), np.nan, np.float32)

    return LazyCube(cube.shape, read)
