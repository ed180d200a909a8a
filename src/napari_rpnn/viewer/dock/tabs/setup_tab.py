"""The settings beyond the method, the device and the three sliders."""

from superqt import QCollapsible

from napari_rpnn.runs.preview import window_of
from napari_rpnn.settings import SLIDERS
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.dock.dialogs import ask_open
from napari_rpnn.viewer.dock.form import SettingsForm
from napari_rpnn.viewer.dock.layout import form_box, hbox, in_scroll_area, vbox
from napari_rpnn.viewer.dock.region_selector import RegionSelector
from napari_rpnn.viewer.dock.tabs.tab import Tab

_USUAL = ("bands", "pan_bands", "region", "sensor", "pan_range", "gain", "direction", "seed", "weights")
_ELSEWHERE = ("method", "device", *SLIDERS)
_LABELS = {"pan_bands": "PAN bands", "pan_range": "PAN range", "rho_max": "ρ max"}
_PRESET = "no-absorption"


class SetupTab(Tab):
    """The settings that are not among the dock's main controls."""

    title = "Setup"

    def __init__(self, controller: Controller, form: SettingsForm, regions: RegionSelector) -> None:
        super().__init__(controller)
        self._regions, controls = regions, form.controls
        self.preset = self.add_button(
            "No absorption",
            "Leave out the water vapour absorption bands, which are mostly noise.",
            self._leave_out_absorption,
            lambda state: state.idle,
        )
        self.take_region = self.add_button(
            "As shown",
            "Fuse only the part in view, or the rectangle if that is chosen under Try.",
            self._take_region,
            lambda state: state.idle and state.paired,
        )
        self.browse = self.add_button(
            "File…", "Choose weights that pretrain has made.", self._browse, lambda state: state.idle
        )
        beside = {"bands": self.preset, "region": self.take_region, "weights": self.browse}

        def line(name: str) -> tuple[str, object]:
            field = hbox(controls[name], beside[name], grow=0) if name in beside else controls[name]
            return _LABELS.get(name, name.capitalize()), field

        rare = QCollapsible("Rarely needed")
        rare.addWidget(form_box(*(line(name) for name in controls if name not in (*_USUAL, *_ELSEWHERE))))
        self.set_parts(None, in_scroll_area(vbox(form_box(*map(line, _USUAL)), rare)))

    def _leave_out_absorption(self) -> None:
        text = self.controller.settings.values["bands"] or ""
        if _PRESET not in text:
            self.controller.settings.set(bands=f"{text},{_PRESET}" if text else _PRESET)

    def _take_region(self) -> None:
        pair = self.controller.selection.snapshot()
        rows, cols = window_of(pair.frame.region(self._regions.corners()), pair.pan.describe().data.shape[1:])
        self.controller.settings.set(region=(rows.start, cols.start, rows.stop - rows.start, cols.stop - cols.start))

    def _browse(self) -> None:
        if path := ask_open(self, "Choose starting weights", "Weights (*.npz)"):
            self.controller.settings.set(weights=str(path))
