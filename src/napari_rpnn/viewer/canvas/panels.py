"""A run on the canvas: EXP, PAN and the growing Fused layer, with the band on the slider."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from qtpy.QtCore import QObject, Signal

from napari_rpnn.errors import InputError
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Raster
from napari_rpnn.viewer.canvas.displayed_run import DisplayedRun
from napari_rpnn.viewer.canvas.image_layers import AXIS_LABELS, ROLE_KEY, layer_metadata
from napari_rpnn.viewer.canvas.layer_grid import LAYER_KINDS, LayerGrid, set_contrast
from napari_rpnn.viewer.canvas.pyramids import is_large, lazy_layer_data
from napari_rpnn.viewer.connections import EventConnections, Toggle
from napari_rpnn.viewer.napari_internals import slice_in_background
from napari_rpnn.viewer.workers import LatestJobQueue, WorkerPool, as_work

_BAND_AXIS = -3


class ResultPanels(QObject):
    """Keeps the layers of a run up to date, and knows which band is shown."""

    band_changed = Signal()

    def __init__(self, viewer: Any, connections: EventConnections, workers: WorkerPool) -> None:
        super().__init__()
        self.grid, self._viewer = LayerGrid(viewer), viewer
        self._shown: DisplayedRun | None = None
        #: Whether each band is shown as soon as it is finished.
        self.follow = Toggle(True)
        #: The position of the band slider.
        self.band = self._slider_position()
        self._contrasts = LatestJobQueue(workers)
        self._updating = self._has_fused = False
        self._kept: list[Any] = []
        self._restore_slicing: Callable[[], None] | None = None
        connections.add(viewer.dims.events.point, self._slider_moved)
        connections.add(viewer.layers.events, self._share_contrast)

    @property
    def is_shown(self) -> bool:
        """Whether the slider counts the bands of the result, and not those of an input that is in view alone."""
        cubes = [layer for layer in self._viewer.layers if layer.visible and layer.ndim > 2]
        return bool(self._shown) and (not cubes or any(ROLE_KEY in layer.metadata for layer in cubes))

    def show_run(self, shown: DisplayedRun, band: int) -> None:
        """Show another run, at one of its bands."""
        before, self._shown, self._has_fused = self._shown, shown, False
        grid, scene = self.grid, shown.run.scene
        extent = shown.extent
        same_area = grid.extent is not None and np.allclose(extent, grid.extent)
        corners, grid.extent = grid.visible_corners() if same_area else extent, extent
        # A kept result can share the band slider only if it has the same bands.
        if not (before and np.array_equal(before.run.scene.numbers, scene.numbers)):
            self._kept = []
        if is_large(scene.shape) and not self._restore_slicing:
            self._restore_slicing = slice_in_background(self._viewer)
        with self._own_update():
            grid.drop(*(kind for kind in LAYER_KINDS if kind != "kept"))
            self._put_inputs(shown)
            self._put_fused(shown)
            self.go_to(band)
            self.show_bands(look_at=corners)

    def keep(self, name: str) -> Any:
        """Rename the Fused layer so that the next run does not replace it. Return it, or None if it was deleted."""
        if (layer := self.grid.get("fused")) is not None:
            layer.name, layer.metadata[ROLE_KEY] = name, "kept"
            self._kept.append(layer)
        return layer

    def grow(self, newest: int | None = None) -> None:
        """Show the bands that are finished now, and the `newest` if the view follows."""
        if self._shown and (not self._has_fused or self.grid.get("fused") is not None):
            first = not self._has_fused
            with self._own_update():
                self._put_fused(self._shown)
                if first and self._has_fused:
                    visible = [layer for layer in self._viewer.layers if layer.visible]
                    self.grid.show([*visible, self.grid.get("fused")])
        if newest is not None and self.follow.value:
            self.go_to(newest)

    def show_bands(self, *others: Any, look_at: np.ndarray | None = None) -> None:
        """Show EXP, PAN and Fused, with any `others` beside them."""
        self.grid.show([*self._contrast_group(), self.grid.get("pan"), *others], look_at=look_at)

    def restore(self) -> None:
        """Show EXP, PAN and Fused alone, and bring back any that was deleted."""
        if self._shown:
            with self._own_update():
                self.grid.drop("sweep")
                self._put_inputs(self._shown)
                self._put_fused(self._shown)
            was_hidden, self.grid.extent = self.grid.extent is None, self._shown.extent
            self.show_bands(look_at=self.grid.extent if was_hidden else None)
            self.go_to(min(self.band, len(self._shown.run.fused) - 1))

    def show_inputs(self, inputs: list[Any]) -> None:
        """Show the layers of another pair in place of the run."""
        self.grid.extent = None
        # napari's own `fit_to_view` raises if the layers have fewer axes than the viewer.
        corners = self._viewer.layers.get_extent(inputs).world[:, -2:]
        self.grid.show(inputs, look_at=corners + [[-0.5], [0.5]] * np.abs(inputs[-1].scale[-2:]), stacked=True)

    def go_to(self, band: int) -> None:
        self.band = band
        self._set_contrast()
        if self._viewer.dims.ndim >= -_BAND_AXIS:
            with self._own_update():
                self._viewer.dims.set_point(_BAND_AXIS, band)
        self.band_changed.emit()

    def close(self) -> None:
        if self._restore_slicing:
            self._restore_slicing()

    def _put_inputs(self, shown: DisplayedRun) -> None:
        scene, frame, grid = shown.run.scene, shown.frame, self.grid
        known: dict[str, Any] = {"files": scene.files, "grid": scene.grid}
        if grid.get("exp") is None:
            exp = Raster(shown.run.exp, "EXP", wavelengths=scene.wavelengths, fwhm=scene.fwhm, **known)
            style = {"contrast_limits": (0, 1), "axis_labels": AXIS_LABELS, **frame.layer_options(0)}
            grid.put("exp", "EXP", lazy_layer_data(exp.data), layer_metadata(exp), **style)
        if grid.get("pan") is None:
            style = {"contrast_limits": shown.pan_limits, **frame.layer_options()}
            grid.put("pan", "PAN", shown.pan_data, layer_metadata(shown.pan), rgb=len(shown.pan.data) > 1, **style)

    def _put_fused(self, shown: DisplayedRun) -> None:
        run = shown.run
        if not (run.store and run.finished):
            return
        raster = run.store.raster()
        raster = replace(raster, files=tuple(dict.fromkeys((*raster.files, *run.scene.files))))  # Saving spares these.
        first = 0 if run.settings.direction == "forward" else len(run.fused) - len(raster.data)
        style = shown.frame.layer_options(first)
        if self.grid.get("fused") is None:
            exp = self.grid.get("exp")
            style["contrast_limits"] = shown.limits.get(self.band, (0, 1)) if exp is None else exp.contrast_limits
        self.grid.put(
            "fused", "Fused", lazy_layer_data(_nan_if_discarded(raster.data)), layer_metadata(raster), **style
        )
        self._has_fused = True

    def _slider_position(self) -> int:
        dims = self._viewer.dims
        return max(round(dims.point[_BAND_AXIS]), 0) if dims.ndim >= -_BAND_AXIS else 0

    def _slider_moved(self, _: object) -> None:
        if self._updating or (band := self._slider_position()) == self.band:
            return
        if self._shown:
            self.follow.set(False)
            # The slider spans all bands of the hidden input cube, even if fewer were selected.
            if band >= len(self._shown.run.fused) and self.is_shown:
                self.go_to(len(self._shown.run.fused) - 1)
                return
        self.band = band
        self._set_contrast()
        self.band_changed.emit()

    def _contrast_group(self) -> list[Any]:
        """List the layers that share their contrast."""
        return [
            *self.grid.of_kind("exp", "fused"),
            *(one for one in self._kept if one in self._viewer.layers),
        ]

    def _set_contrast(self) -> None:
        shown, band = self._shown, self.band
        if not shown or band >= len(shown.run.fused):
            return
        if band not in shown.limits:
            self._contrasts.submit(as_work(shown.limits_of, band), lambda _: self._set_contrast())
            return
        with self._own_update():
            for layer in self._contrast_group():
                set_contrast(layer, shown.limits[band])

    def _share_contrast(self, event: Any) -> None:
        """Copy the user's change of contrast, gamma or colormap to the other layers of the group."""
        if self._updating or event.type not in ("contrast_limits", "gamma", "colormap"):
            return
        linked, source = self._contrast_group(), self._viewer.layers[event.index]
        if source in linked:
            linked.remove(source)
            with self._own_update():
                for layer in linked:
                    setattr(layer, event.type, getattr(source, event.type))

    @contextmanager
    def _own_update(self) -> Iterator[None]:
        """Mark changes of the slider and the contrast as made by this class, and not by the user."""
        before, self._updating = self._updating, True
        try:
            yield
        finally:
            self._updating = before


def _nan_if_discarded(cube: LazyCube) -> LazyCube:
    """Return the cube with NaN once its working files are gone, since a layer may outlive them."""

    def read(band: int, rows: slice, cols: slice) -> np.ndarray:
        try:
            return cube.read_window(band, rows, cols)
        except InputError:
            return np.full((), np.nan, np.float32)

    return LazyCube(cube.shape, read)
