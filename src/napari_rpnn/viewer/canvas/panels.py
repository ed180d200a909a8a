"""A run on the canvas: keeping its panels in step with the band, the view and the user's choices."""

from collections.abc import Iterator
from contextlib import nullcontext, suppress
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
from napari.layers import Image
from qtpy.QtCore import QObject, Signal

from napari_rpnn.derived.indices import INDICES
from napari_rpnn.errors import InputError
from napari_rpnn.formats.metadata.labels import COLOURS
from napari_rpnn.quality.preview import Preview, window_of
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.raster import Raster
from napari_rpnn.scene.windows import add_margin, full_window
from napari_rpnn.viewer.canvas import comparisons
from napari_rpnn.viewer.canvas.annotations import Annotations
from napari_rpnn.viewer.canvas.band_slider import BandSlider
from napari_rpnn.viewer.canvas.comparisons import MAPS, Look, Panel
from napari_rpnn.viewer.canvas.layer_grid import LayerGrid
from napari_rpnn.viewer.canvas.result_layers import DisplayedRun
from napari_rpnn.viewer.canvas.shared_stretch import SharedStretch
from napari_rpnn.viewer.connections import EventConnections
from napari_rpnn.viewer.layers.image_layers import RASTER_KEY, ROLE_KEY, layer_metadata, role_of
from napari_rpnn.viewer.layers.pictures import Painter, picture_data, stretched
from napari_rpnn.viewer.workers import LatestJobQueue, WorkerPool, as_work

_SETTLE_MS = 120
_FLICKER_MS = 600
_CLICK_PIXELS = 4


class ResultPanels(QObject):
    """Draws the run that is shown. A layer that the user deleted comes back only by `show`.

    Attributes:
        shown: The run, or None while the inputs are in view instead.
        bands: The one band or the three that are in view, or those of the index.
        index: The key of the index that is in view, if one is.
        previews: Those of the band on the slider, by name. The first is compared with a second, or else with Fused.
        sweep: Whether the previews lie side by side instead.
    """

    drawn = Signal()
    view_moved = Signal()  #: The camera has come to rest.
    clicked = Signal(object, int)  #: The world position of a click, and which panel it was in.

    def __init__(self, viewer: Any, connections: EventConnections, workers: WorkerPool) -> None:
        super().__init__()
        self._viewer = viewer
        self.grid = LayerGrid(viewer)
        self.slider = BandSlider(viewer, connections)
        self.annotations = Annotations(viewer, connections)
        self.shown: DisplayedRun | None = None
        self.look = Look()
        self.bands = [0]
        self.index = ""
        self.previews: dict[str, Preview] = {}
        self.sweep = False
        self._stretch = SharedStretch(self.grid)
        self._roles: list[str] = []
        self._map_queue = LatestJobQueue(workers)
        # The map that was last asked for, which is None until it is made.
        self._map: dict[object, LazyCube | None] = {}
        self._awaits_fused = False
        self._flipped = False
        self._split = -1
        self._redraw = connections.timer(0, self.draw)
        self._flicker = connections.timer(_FLICKER_MS, self._flip)
        settled = connections.timer(_SETTLE_MS, self.view_moved.emit)
        self.view_moved.connect(self._redraw.start)
        self.slider.moved.connect(lambda: workers.call_safely(self._band_moved))
        connections.add(viewer.scene.camera.events, lambda _: settled.start())
        connections.add(viewer.cursor.events.position, self._cursor_moved)
        connections.add(viewer.layers.events, self._layer_changed)
        connections.add_callback(viewer.mouse_drag_callbacks, self._pressed)

    def show(self, shown: DisplayedRun, band: int) -> None:
        """Show a run's panels at a band, and bring back any that was deleted."""
        with self.slider.held(), nullcontext() if shown is self.shown else self.grid.rearranging():
            if shown is not self.shown:
                # Giving a layer new data is much quicker than replacing it.
                self._clear(("exp", "pan") if self.shown and self.shown.layout == shown.layout else ())
                shown.put_exp(self.grid)
            moved = self.grid.extent is None or not np.allclose(self.grid.extent, shown.extent)
            self.shown = shown
            self.grid.extent = shown.extent
            self.slider.count = len(shown.exp)
            self.slider.index = band
            if [role_of(layer) for layer in self._viewer.layers if layer.visible] != self._roles:
                self._roles = []  # The user has hidden or shown a layer, so the panels are arranged anew.
            if self.grid.get("exp") is None:
                shown.put_exp(self.grid)
            if self.grid.get("fused") is None:
                shown.put_fused(self.grid)
            self._awaits_fused = self.grid.get("fused") is None
            if moved:
                self._stretch.reset(full_window(shown.exp.shape))
                self.grid.fit()
            self.draw()

    def show_inputs(self, cube: Any, pan: Any, band: int) -> None:
        """Show a pair's own layers in place of the run: side by side, unless something is drawn on them."""
        with self.slider.held(), self.grid.rearranging():
            self.clear()
            drawn_on = any(one.visible and not isinstance(one, Image) for one in self._viewer.layers)
            self.grid.show(list(dict.fromkeys([cube, pan])), stacked=drawn_on)
        self.slider.count = cube.level_shapes[0][0] if RASTER_KEY in cube.metadata and cube.ndim == 3 else 0
        # A stack of sharp bands is blank beyond its own.
        self.slider.go_to(min(band, min(pan.level_shapes[0]) - 1) if pan.ndim == 3 else band)
        self.grid.fit()

    def clear(self) -> None:
        """Take the run off the canvas."""
        self.grid.extent = None
        self.slider.count = 0
        with self.slider.held():
            self._clear(())
        self.drawn.emit()

    def keep(self, shown: DisplayedRun, name: str) -> Any:
        """Keep a run's Fused layer under another name, and return it, unless it was deleted."""
        if (layer := self.grid.get("fused")) is not None:
            layer.name = name
            layer.metadata[ROLE_KEY] = "kept"
            shown.kept.append(layer)
        return layer

    def grow(self, newest: int | None = None) -> None:
        """Show the bands that are finished now, and the `newest` if the view follows."""
        if shown := self.shown:
            with self.slider.held():
                if self._awaits_fused and shown.run.records:
                    self.show(shown, self.slider.index)
                elif self.grid.get("fused") is not None:
                    shown.put_fused(self.grid)
            if newest is not None and self.slider.follow:
                self.slider.go_to(newest)
            else:
                self.draw()

    def show_previews(self, previews: dict[str, Preview], sweep: bool = False) -> None:
        self.previews = previews
        self.sweep = sweep
        self.draw()

    def window_in_view(self) -> Window:
        """Return the visible part of the result that is shown."""
        assert self.shown
        return window_of(self.shown.frame.region(self.grid.visible_corners()), self.shown.exp.shape[1:])

    def draw(self) -> None:
        if not (shown := self.shown):
            return
        self.bands = [self.slider.index]
        self.index = ""
        if self.look.colours and not self.previews and self.look.compare not in MAPS:
            with suppress(InputError):
                self.bands = comparisons.bands_in_colour(shown, self.look.colours)
                self.index = self.look.colours if self.look.colours in INDICES else ""
        window = self.window_in_view()
        if not window[1].start <= self._split <= window[1].stop:
            self._split = (window[1].start + window[1].stop) // 2
        # A few cube pixels alone have less range than the detail inside them.
        wide = add_margin(window, 4 * shown.run.scene.sensor.whole_ratio, shown.exp.shape)
        paint = stretched(self._stretch.apply(shown, self.bands, wide, self.look.stretch))
        panels = self._panels(shown)
        pictures = (f"picture {number}" for number in count())
        roles = [panel.role or next(pictures) for panel in panels]
        changed = roles != self._roles
        may_add = changed and bool(self.grid.layers or self.previews)
        with self.slider.held(), self.grid.rearranging() if changed else nullcontext():
            notes = {
                role: self._put(shown, panel, role, paint, may_add) for panel, role in zip(panels, roles, strict=True)
            }
            if changed:
                self._arrange(shown, roles)
        self.annotations.notes = notes
        swiping = panels[0].name.startswith("Swipe")
        self.annotations.divider = shown.frame.to_world((0, self._split - 0.5))[1] if swiping else None
        if panels[0].name == "Flicker" and not self._flicker.isActive():
            self._flicker.start()
        self.drawn.emit()

    def _clear(self, reused: tuple[str, ...]) -> None:
        """Remove the run's layers, but for the visible ones of some roles."""
        self.shown = None
        self.annotations.divider = None
        self.previews = {}
        self.annotations.notes = {}
        staying = [one for one in map(self.grid.get, reused) if one is not None and one.visible]
        self.grid.drop([one for one in self.grid.layers if role_of(one) != "kept" and one not in staying])

    def _panels(self, shown: DisplayedRun) -> list[Panel]:
        how = self.look.compare
        if self.index:
            exp, pan, fused = comparisons.index_panels(shown, self.index, self.bands)
        else:
            exp, pan, fused = comparisons.result_panels(shown, self.bands)
        tried = [comparisons.preview_panel(*item, shown.exp.shape) for item in self.previews.items()]
        if self.sweep and tried:
            return tried
        if tried and (len(tried) > 1 or not fused.note):
            how = how if how in ("swipe", "flicker", "alone") else "difference"
            before = tried[1] if len(tried) > 1 else fused
            return comparisons.compared(how, before, tried[0], self._split, self._flipped)
        after = tried[0] if tried else fused
        if how == "beside" or (tried and how in MAPS):
            kept = [Panel("", exp.cube, "kept") for layer in shown.kept if exp.role and layer in self.grid.layers]
            return [exp, pan, *kept, after]
        if how in MAPS:
            return [exp, fused, self._map_panel(shown, how, fused)]
        return comparisons.compared(how, exp, after, self._split, self._flipped)

    def _map_panel(self, shown: DisplayedRun, kind: str, fused: Panel) -> Panel:
        """Return the map of the band on the slider, which is blank until a worker has made it."""
        band = self.slider.index
        key = (shown, kind, band, id(shown.run.records.get(band)))

        def made(image: np.ndarray) -> None:
            if key in self._map:
                self._map[key] = LazyCube.wrap(image[None])
                self.draw()

        if key not in self._map and not fused.note:
            self._map = {key: None}
            self._map_queue.submit(as_work(comparisons.map_of, shown.run, kind, band), made)
        if (cube := self._map.get(key)) is not None:
            return Panel(MAPS[kind], cube, scale="positive" if kind == "predicted" else "signed")
        return Panel(MAPS[kind], LazyCube(fused.cube.shape, lambda *_: np.full((), np.nan)), note=fused.note or "…")

    def _put(self, shown: DisplayedRun, panel: Panel, role: str, paint: Painter, may_add: bool) -> str:
        """Bring a panel's layer up to date, and return its note."""
        scene = shown.run.scene
        note = panel.note
        if not may_add and self.grid.get(role) is None:
            return note
        if role == "pan":
            wavelengths = [] if shown.stack.wavelengths is None else shown.stack.wavelengths[self.bands].tolist()
            return shown.put_pan(self.grid, self._stretch.area, wavelengths)
        if not panel.role:
            if panel.scale:
                paint, key = comparisons.colour_scale(panel, self._stretch.area)
                note = note or key
            colours = COLOURS if len(panel.cube) == len(COLOURS) else None
            metadata = layer_metadata(Raster(panel.cube, panel.name, scene.files, grid=scene.grid, colours=colours))
            data = picture_data(panel.cube, paint)
            self.grid.put(role, panel.name, data, metadata, rgb=True, **shown.frame.layer_options())
        return note

    def _arrange(self, shown: DisplayedRun, roles: list[str]) -> None:
        """Show the layers of these roles alone and in this order, and remove the pictures that are no longer needed."""
        self._roles = roles
        of_run = [layer for layer in self.grid.layers if role_of(layer) != "kept" or layer in shown.kept]
        wanted = [layer for role in dict.fromkeys(roles) for layer in of_run if role_of(layer) == role]
        self.grid.drop([layer for layer in of_run if layer not in wanted and role_of(layer).startswith("picture")])
        places = [self._viewer.layers.index(layer) for layer in wanted]
        if places != sorted(places):
            self._viewer.layers.move_multiple(places, min(places))
        self.grid.show(wanted, stacked=len(roles) == 1)

    def _band_moved(self) -> None:
        self.previews = {}
        self.draw()
        if not self.shown and self.look.stretch != "values":
            self._stretch.apply_to_inputs(self.slider.index)

    def _flip(self) -> None:
        self._flipped = not self._flipped
        self.draw()

    def _cursor_moved(self, _: object) -> None:
        if self.shown and self.annotations.divider is not None:
            split = round(self.shown.frame.to_pixel(self._viewer.cursor.position)[1])
            cols = self.window_in_view()[1]
            self._split = min(max(split, cols.start), cols.stop)
            self._redraw.start()

    def _layer_changed(self, event: Any) -> None:
        if self._stretch.adopt(event):
            self.look = replace(self.look, stretch="values")
            self._redraw.start()
        elif event.type == "removed":  # No layer may change while napari is removing some.
            self._redraw.start()

    def _pressed(self, _: object, event: Any) -> Iterator[None]:
        start = np.array(event.pos)
        position = event.position
        row, col = event.viewbox or (0, 0)
        yield
        while event.type == "mouse_move":
            yield
        if self.shown and np.abs(event.pos - start).max() <= _CLICK_PIXELS:
            _, columns = self._viewer.canvas.grid.actual_shape(self._viewer.layers)
            self.clicked.emit(position, row * columns + col)
