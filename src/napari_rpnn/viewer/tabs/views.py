"""Colour composites, maps of one band, and the correlation between bands."""

import math
import re
from typing import Any

import numpy as np
import pyqtgraph as pg
from magicgui.widgets import ComboBox, LineEdit

from napari_rpnn.errors import InputError
from napari_rpnn.events import Work
from napari_rpnn.formats import to_nm
from napari_rpnn.runs.inspection import COLOURS, MAPS, band_correlation, band_map, colour_bands, composite
from napari_rpnn.runs.run import Run
from napari_rpnn.viewer.arrays import LARGE_SIDE, displayed_image, is_large
from napari_rpnn.viewer.jobs import Latest, call
from napari_rpnn.viewer.plots import Plot
from napari_rpnn.viewer.region import region_of
from napari_rpnn.viewer.request import Opened, Request
from napari_rpnn.viewer.session import Session
from napari_rpnn.viewer.tabs.page import Page
from napari_rpnn.viewer.widgets import column, row, tip

_MAP_NAMES = dict(zip(MAPS, ("departure from the input", "correlation with the PAN", "added detail"), strict=True))
# Blue below zero and red above it, on the canvas and in the matrix alike.
_DIVERGING = ("#2166ac", "#f7f7f7", "#b2182b")


class Views(Page):
    """Other ways to look at the result."""

    title = "Views"

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._lane, self._mapped = Latest(session.crew), (-1, 0)
        self.preset = ComboBox(choices=list(COLOURS), tooltip="True colour, or false colour with the near infrared.")
        self.wavelengths = LineEdit(tooltip=tip("Any three wavelengths in nm, for red, green and blue."))
        self.colour = session.buttons.add(
            "Colour",
            "Show EXP and Fused in colour, under one stretch.",
            self._colour,
            lambda state: state.finished,
        )
        self.kind = ComboBox(choices=[(name, kind) for kind, name in _MAP_NAMES.items()], tooltip="What to map.")
        self.map = session.buttons.add(
            "Map",
            "Map the band on the slider: blue below zero, red above.",
            self._map,
            lambda state: state.finished,
        )
        self.correlate = session.buttons.add(
            "Correlate the bands",
            "Show the correlation between the input's bands, from blue at -1 to red at 1.",
            lambda: session.perform(self._correlating(session.request()), self._show_matrix),
            lambda state: state.paired and state.at_rest,
        )
        self.back = self.back_button()
        self.plot, self.matrix = Plot(session, "band", "band"), pg.ImageItem(axisOrder="row-major")
        self.matrix.setColorMap(pg.ColorMap(None, _DIVERGING))
        self.plot.addItem(self.matrix)
        self.plot.setAspectLocked()
        self.plot.invertY()
        controls = column(
            row(self.preset, self.wavelengths, self.colour, grow=1),
            row(self.kind, self.map, grow=0),
            self.correlate,
            self.back,
        )
        self.fill(controls, self.plot)
        self.preset.changed.connect(self._spell_preset)
        self._spell_preset()
        session.panels.band_changed.connect(self._follow)
        session.ended.connect(self._follow)

    def _spell_preset(self) -> None:
        self.wavelengths.value = ", ".join(f"{nm:g}" for nm in COLOURS[self.preset.value])

    def _colour(self) -> None:
        opened, words = self.session.shown(), re.findall(r"[^\s,;]+", self.wavelengths.value)
        if len(words) != 3:
            raise InputError(f"A colour composite takes three wavelengths, not {len(words)}.")
        run, (red, green, blue) = opened.run, to_nm(words).tolist()
        bands = colour_bands(run, (red, green, blue))
        opened.check_finished(bands)
        region = (0, 0, *run.scene.pan.shape)
        if is_large(run.scene.shape):
            region = region_of(self.session.panels.stage.in_view(), opened.frame)
        step = math.ceil(max(region[2:]) / LARGE_SIDE)
        placing = opened.frame.window(region[:2], step).placing()

        def show(pictures: tuple[np.ndarray, np.ndarray]) -> None:
            if opened is self.session.opened:
                stage = self.session.panels.stage
                exp = stage.put("colour-exp", "Colour of EXP", pictures[0], **placing)
                fused = stage.put("colour-fused", "Colour of Fused", pictures[1], **placing)
                stage.show([exp, stage.get("pan"), fused])
                self.session.said.emit("Red, green and blue are " + "; ".join(map(run.scene.label, bands)) + ".")

        self._lane.submit(call(composite, run, (red, green, blue), region, step), show)

    def _map(self, *, follows: bool = False) -> None:
        opened, kind = self.session.shown(), self.kind.value
        band, panels = opened.index_of(self.session.number), self.session.panels
        opened.check_finished([band])
        self._mapped = (band, len(opened.run.records[band]))

        def show(made: tuple[np.ndarray, float]) -> None:
            if opened is self.session.opened and (self._is_mapping or not follows):
                (image, reach), name = made, f"Map of {kind}, band {opened.run.scene.numbers[band]}"
                style: dict[str, Any] = {
                    "colormap": {"colors": _DIVERGING, "name": "blue to red"},
                    "contrast_limits": (-reach, reach),
                }
                layer = panels.stage.put("map", name, displayed_image(image), **style, **opened.frame.placing())
                layer.colorbar.update({"visible": True, "position": "bottom_right", "size": (12, 90), "font_size": 7})
                panels.show_bands(layer)
                if self.session.state.at_rest and not follows:
                    self.session.said.emit(f"The map of the {_MAP_NAMES[kind]} follows the band slider.")

        self._lane.submit(call(_mapped, opened.run, kind, band), show)

    @property
    def _is_mapping(self) -> bool:
        layer = self.session.panels.stage.get("map")
        return layer is not None and layer.visible

    def _follow(self) -> None:
        """Keep a map that is in view on the band of the slider, and on its newest version."""
        run, band = self.session.run, self.session.panels.band
        if run and self._is_mapping and band in run.records and self._mapped != (band, len(run.records[band])):
            self._map(follows=True)

    def _correlating(self, request: Request) -> Work[tuple[Opened, np.ndarray]]:
        opened = yield from self.session.obtain(request)
        return opened, band_correlation(opened.run)

    def _show_matrix(self, made: tuple[Opened, np.ndarray]) -> None:
        scene, matrix = made[0].run.scene, made[1]
        self.matrix.setImage(matrix, levels=(-1, 1))
        values, name = (scene.numbers, "band") if scene.wavelengths is None else (scene.wavelengths, "nm")
        ticks = [(at + 0.5, f"{values[at]:.0f}") for at in range(0, len(matrix), math.ceil(len(matrix) / 5))]
        for side in ("left", "bottom"):
            self.plot.getAxis(side).setTicks([ticks])
        self.plot.label(left=name, bottom=name)
        self.session.said.emit("The correlation between the input's bands runs from blue at -1 to red at 1.")


def _mapped(run: Run, kind: str, band: int) -> tuple[np.ndarray, float]:
    """A map, and how far from zero its colours should reach."""
    image = band_map(run, kind, band)
    step = 1 + max(image.shape) // 512
    values = np.abs(image[::step, ::step])
    values = values[np.isfinite(values)]
    return image, 1.0 if kind == "correlation" or not values.size else float(np.percentile(values, 99)) or 1.0
