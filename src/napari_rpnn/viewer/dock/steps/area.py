"""Step 2: the area and the bands, with the result's size and the time to expect."""

import json

import numpy as np
import shapely

from napari_rpnn.quality.preview import window_of
from napari_rpnn.scene.raster import Grid
from napari_rpnn.viewer.canvas.annotations import Pin
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.control.plan import Plan, make_plan
from napari_rpnn.viewer.dock.buttons import enable_for, make_button, make_choice, show_value
from napari_rpnn.viewer.dock.dialogs import VECTOR_FILES, ask_open
from napari_rpnn.viewer.dock.form import SettingsForm
from napari_rpnn.viewer.dock.layout import column, labelled, make_label, row
from napari_rpnn.viewer.layers.frames import Frame
from napari_rpnn.viewer.layers.mask_layer import shape_outlines
from napari_rpnn.viewer.workers import LatestJobQueue, as_work

_AREAS = {"all": "All", "view": "The view", "drawn": "Drawn", "file": "From a file…"}
_PRESET = "no-absorption"
_TYPING_MS = 150
_OUTLINE_COLOUR = "#e0459b"


class AreaStep:
    """The list sets the pair's `region` or `area`, which the box beside it shows and lets the user type."""

    def __init__(self, controller: Controller, form: SettingsForm) -> None:
        self._controller = controller
        self._region = form.controls["region"]
        self._area = form.controls["area"]
        self._queue = LatestJobQueue(controller.workers)
        self._timer = controller.connections.timer(_TYPING_MS, self._start_planning)
        self._outlines: list[Pin] = []
        self.choice = enable_for(controller, make_choice(_AREAS, "The ground to fuse."), "start")
        self.absorption = make_button(
            controller, "No absorption", "Leave out the noisy bands of water vapour.", self._no_absorption, "start"
        )
        self.plan = make_label(small=True)
        lines = labelled(
            ("Area", row(self.choice, self._region, self._area)),
            ("Bands", row(form.controls["bands"], self.absorption, grow=[0])),
        )
        self.box = column(lines, self.plan)
        self.choice.native.activated.connect(lambda: controller.act(self._choose))
        controller.pairs.changed.connect(self._show)
        controller.pairs.settings_changed.connect(self._show)
        controller.pairs.turned.connect(lambda: self._show_plan(Plan()))
        controller.panels.drawn.connect(self._draw_outlines)
        self._show()

    def _show(self) -> None:
        pair = self._controller.pair
        values = pair.settings.values
        choice = "file" if values["area"] else "view" if values["region"] else "all"
        choice = "drawn" if pair.outline is not None else choice
        show_value(self.choice, choice)
        self._area.visible = choice == "file"
        self._region.visible = choice != "drawn" and (choice != "file" or bool(values["region"]))
        self._queue.cancel()
        self._timer.start()

    def _start_planning(self) -> None:
        pair = self._controller.pair
        if pair.complete and pair.raster and pair.sharp:
            self._queue.submit(as_work(make_plan, pair.raster, pair.sharp, pair.settings), self._show_plan)
        else:
            self._show_plan(Plan())

    def _show_plan(self, plan: Plan) -> None:
        self.plan.setText(plan.text)
        rings = Frame.of_layer(self._controller.pair.pan).outlines(plan.ground) if plan.ground else []
        self._outlines = [Pin("" if at else "Area", _OUTLINE_COLOUR, ring) for at, ring in enumerate(rings)]
        self._draw_outlines()

    def _draw_outlines(self) -> None:
        """Outline the area, unless the result on the canvas is of that very area."""
        pair = self._controller.pair
        panels = self._controller.panels
        fused = False
        if pair.result and pair.result is panels.shown:
            asked = pair.result.request.typed_values
            fused = all(asked[name] == pair.settings.values[name] for name in ("area", "region"))
        panels.annotations.area = [] if fused else self._outlines
        panels.annotations.update()

    def _choose(self) -> None:
        controller = self._controller
        pair = controller.pair
        choice = self.choice.value
        try:
            pair.snapshot()
            corners = controller.panels.grid.visible_corners()
            path = ask_open("Choose the study area", f"Polygons ({VECTOR_FILES})") if choice == "file" else None
            if choice == "file" and not path:
                return
            if pair.outline is not None:
                pair.outline.visible = False
                pair.outline = None
            pair.settings.set(region=None, area=path and str(path))
            if choice == "view":
                self._take_corners(corners)
            elif choice == "file" and controller.panels.shown:
                controller.show_inputs()  # The area may lie off the result.
            elif choice == "drawn":
                pair.outline = controller.start_drawing("Area", "Click the corners, and double-click the last.")
                controller.connections.add(pair.outline.events.data, lambda _: controller.act(self._take_outline))
        finally:
            self._show()

    def _take_corners(self, corners: np.ndarray) -> None:
        pair = self._controller.pair
        assert pair.sharp
        rows, cols = window_of(Frame.of_layer(pair.pan).region(corners), pair.sharp.data.shape[1:])
        pair.settings.set(region=(rows.start, cols.start, rows.stop - rows.start, cols.stop - cols.start))

    def _take_outline(self) -> None:
        """Take the drawn polygons. Without a map they cannot be recorded, so the box around them stands for them."""
        pair = self._controller.pair
        if pair.outline is None or not pair.sharp:
            return
        outlines = [outline for outline in shape_outlines(pair.outline) if len(outline) > 2]
        if not outlines:
            pair.settings.set(region=None, area=None)
        elif grid := pair.sharp.grid:
            on_pan = [Frame.of_layer(pair.pan).to_pixel(outline) + 0.5 for outline in outlines]
            pair.settings.set(area=_geojson(on_pan, grid))
        else:
            points = np.concatenate(outlines)
            self._take_corners(np.array([points.min(axis=0), points.max(axis=0)]))

    def _no_absorption(self) -> None:
        settings = self._controller.pair.settings
        text = settings.values["bands"] or ""
        if _PRESET not in text:
            settings.set(bands=f"{text},{_PRESET}" if text else _PRESET)


def _geojson(outlines: list[np.ndarray], grid: Grid) -> str:
    """Put some outlines of (row, col), counted from the outer corner, on a grid's map."""
    polygons = shapely.MultiPolygon([shapely.Polygon(np.transpose(grid.on_map(*outline.T))) for outline in outlines])
    crs = {"crs": {"type": "name", "properties": {"name": grid.crs}}} if grid.crs else {}
    return json.dumps(shapely.geometry.mapping(polygons) | crs)
