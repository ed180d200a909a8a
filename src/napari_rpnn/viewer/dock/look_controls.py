"""Choosing what the canvas shows, and saying what it shows."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, LineEdit
from napari.layers import Image, Labels, Shapes

from napari_rpnn.derived.indices import INDICES
from napari_rpnn.scene.raster import Grid
from napari_rpnn.viewer.canvas.comparisons import COMPARISONS, NOT_FUSED, STRETCHES, bands_in_colour
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.dock.buttons import make_choice, show_value
from napari_rpnn.viewer.dock.layout import row
from napari_rpnn.viewer.layers.frames import Frame
from napari_rpnn.viewer.napari_internals import show_slice_numbers

_COLOURS = {"": "One band", "true": "True colour", "false": "False colour", "typed": "Three bands"}
_COLOURS |= {key: index.name for key, index in INDICES.items()}
_TYPED_NM = (2200, 850, 560)


class LookControls:
    """The row under the canvas, the caption on it, and the cursor's place in the status bar."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._panels = controller.panels
        viewer = controller.viewer
        self.colours = make_choice(_COLOURS, "The band on the slider, three in colour, or an index.")
        self.typed = LineEdit(visible=False, tooltip="Red, green and blue in nm, or without wavelengths by number.")
        self.compare = make_choice(COMPARISONS, "How to compare EXP with Fused. Choosing brings back deleted layers.")
        self.stretch = make_choice(STRETCHES, "A locked area keeps each band stretched to the same ground.")
        self.follow = CheckBox(value=True, text="Follow", tooltip="Show each band as soon as it is finished.")
        self.box = row(self.colours, self.typed, self.compare, self.stretch, self.follow, grow=[0, 1, 2, 3])
        self.colours.changed.connect(self._choose_colours)
        self.typed.native.editingFinished.connect(self._choose_colours)
        self.compare.changed.connect(lambda how: self._choose(compare=how))
        self.compare.native.activated.connect(lambda: self._choose())
        self.stretch.changed.connect(lambda how: self._choose(stretch=how))
        self.follow.changed.connect(lambda follow: setattr(self._panels.slider, "follow", follow))
        for signal in (self._panels.drawn, self._panels.slider.moved, controller.pairs.changed):
            signal.connect(self._describe)
        controller.pairs.turned.connect(self._show_look)
        controller.connections.add(viewer.events.status, self._reword_status)
        controller.connections.add(viewer.dims.events.ndim, self._hide_slice_numbers)  # The slider is new.
        self._stack_soon = controller.connections.timer(0, self._stack)
        controller.connections.add(viewer.layers.events.inserted, self._layer_added)
        self._describe()

    @property
    def caption(self) -> str:
        """Name the band or the bands that are shown."""
        raster = self._controller.pair.raster
        number = self._controller.band_number
        if shown := self._panels.shown:
            bands = self._panels.bands
            title = INDICES[self._panels.index].name if self._panels.index else "RGB"
            text = f"{title}: bands {shown.stack.names(bands)}" if len(bands) > 1 else shown.run.scene.label(bands[0])
            return text if shown.stack.are_finished(bands) else f"{text}, {NOT_FUSED}"
        if not raster or number > len(raster.data):
            return ""
        if self._controller.pair.cube.rgb:
            return "RGB: bands 1, 2, 3"
        return f"band {number}" + ("" if raster.wavelengths is None else f", {raster.wavelengths[number - 1]:.0f} nm")

    def _layer_added(self, event: Any) -> None:
        if isinstance(event.value, Labels | Shapes):
            self._stack_soon.start()

    def _stack(self) -> None:
        """Show one panel, since in the grid a layer to draw on would get a cell of its own."""
        if self._panels.shown:
            self.compare.value = "alone"
        elif self._controller.pair.aligned:
            self._controller.viewer.canvas.grid.enabled = False

    def _choose(self, **changes: str) -> None:
        self._panels.look = replace(self._panels.look, **changes)
        self._controller.act(self._redraw)

    def _redraw(self) -> None:
        if shown := self._panels.shown:
            self._panels.show(shown, self._panels.slider.index)
        elif self._controller.pair.result:
            self._controller.show()
        elif self._controller.idle:
            self._controller.message.emit("This view appears at Run or Preview.")
        if self._panels.shown and self._panels.look.colours:
            bands_in_colour(self._panels.shown, self._panels.look.colours)  # It raises what drawing passes over.

    def _show_look(self, _: object) -> None:
        look = self._panels.look
        typing = look.colours not in _COLOURS
        self.typed.visible = typing
        self.typed.value = look.colours if typing else ""
        show_value(self.colours, "typed" if typing else look.colours)
        show_value(self.compare, look.compare)

    def _choose_colours(self) -> None:
        typing = self.colours.value == "typed"
        run = self._controller.run
        self.typed.visible = typing
        if typing and not self.typed.value.strip():
            numbers = np.percentile(run.scene.numbers, [75, 50, 25]) if run and run.wavelengths is None else _TYPED_NM
            self.typed.value = ", ".join(f"{number:.0f}" for number in numbers)
        self._choose(colours=self.typed.value if typing else self.colours.value)

    def _describe(self) -> None:
        sheet = self._panels.annotations
        with self.stretch.changed.blocked():  # napari's own contrast controls lock it.
            self.stretch.value = self._panels.look.stretch
        self.follow.value = self._panels.slider.follow
        before = sheet.caption
        sheet.caption = self.caption
        sheet.update()
        if bool(before) != bool(sheet.caption):
            self._hide_slice_numbers()

    def _hide_slice_numbers(self, _: object = None) -> None:
        show_slice_numbers(self._controller.viewer, not self._panels.annotations.caption)

    def _reword_status(self, event: Any) -> None:
        """Replace napari's line on the cursor, which counts bands from 0 and places from the image's corner."""
        viewer = self._controller.viewer
        pair = self._controller.pair
        if not (self._panels.annotations.caption and viewer.mouse_over_canvas and event.value):
            return
        position = viewer.cursor.position
        parts = re.findall(r"^band \d+", self.caption)
        if shown := self._panels.shown:
            parts.append(_place(shown.frame.to_pixel(position), shown.run.scene.grid, shown.run.scene.origin))
        elif pair.sharp:
            parts.append(_place(Frame.of_layer(pair.pan).to_pixel(position), pair.sharp.grid, (0, 0)))
        for layer in viewer.layers:
            if layer.visible and isinstance(layer, Image | Labels):
                value = layer.get_value(position, world=True)
                value = value[1] if layer.multiscale and value else value
                if isinstance(value, np.number):
                    parts.append(f"{layer.name}: {value:.5g}")
        viewer.status = "    ".join(parts)


def _place(position: np.ndarray, grid: Grid | None, origin: tuple[int, int]) -> str:
    """Describe a (row, col) of an image that starts at the PAN's pixel `origin`."""
    pixel = np.rint(position).astype(int)
    text = "row {}, col {}".format(*pixel + origin)
    if not grid:
        return text
    x, y = grid.on_map(*pixel + 0.5)
    pixel_size = np.hypot(*grid.transform[:2]) or 1
    digits = int(np.clip(1 - np.floor(np.log10(pixel_size)), 0, 8))  # A tenth of a pixel.
    return f"x {x:.{digits}f}, y {y:.{digits}f} ({text})"
