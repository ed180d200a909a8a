"""The settings beyond the method, the device and the three sliders."""

from superqt import QCollapsible

from napari_rpnn.runs.preview import window_of
from napari_rpnn.settings import SLIDERS
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.dock.dialogs import ask_open
from napari_rpnn.viewer.dock.layout import column, row, scrolled, stack
from napari_rpnn.viewer.dock.region_selector import RegionSelector, region_of
from napari_rpnn.viewer.dock.tabs.tab import Tab

_USUAL = ("bands", "region", "sensor", "pan_range", "gain", "direction", "seed", "weights")
_ELSEWHERE = ("method", "device", *SLIDERS)
_LABELS = {"pan_range": "PAN range", "rho_max": "ρ max"}
_PRESET = "no-absorption"


class SetupTab(Tab):
    """The controls of the form that the first view leaves out."""

    title = "Setup"

    def __init__(self, controller: Controller, area: RegionSelector) -> None:
        super().__init__(controller)
        self._area, controls = area, controller.form.controls
        self.preset = controller.buttons.add(
            "No absorption",
            "Leave out the bands in which water vapour leaves mostly noise.",
            self._leave_out_absorption,
            lambda state: state.idle,
        )
        self.take_region = controller.buttons.add(
            "As shown",
            "Fuse only the part in view, or the rectangle if that is chosen under Try.",
            self._take_region,
            lambda state: state.idle and state.paired,
        )
        self.browse = controller.buttons.add(
            "File…", "Choose weights that pretrain has made.", self._browse, lambda state: state.idle
        )
        beside = {"bands": self.preset, "region": self.take_region, "weights": self.browse}

        def line(name: str) -> tuple[str, object]:
            field = row(controls[name], beside[name], grow=0) if name in beside else controls[name]
            return _LABELS.get(name, name.capitalize()), field

        rare = QCollapsible("Rarely needed")
        rare.addWidget(column(*(line(name) for name in controls if name not in (*_USUAL, *_ELSEWHERE))))
        self.fill(None, scrolled(stack(column(*map(line, _USUAL)), rare)))

    def _leave_out_absorption(self) -> None:
        text = self.controller.form.controls["bands"].value.strip()
        if _PRESET not in text:
            self.controller.form.set(bands=f"{text},{_PRESET}" if text else _PRESET)

    def _take_region(self) -> None:
        request = self.controller.request()
        rows, cols = window_of(region_of(self._area.corners(), request.frame), request.pan.data.shape[1:])
        self.controller.form.set(region=(rows.start, cols.start, rows.stop - rows.start, cols.stop - cols.start))

    def _browse(self) -> None:
        if path := ask_open(self, "Choose starting weights", "Weights (*.npz)"):
            self.controller.form.set(weights=str(path))
