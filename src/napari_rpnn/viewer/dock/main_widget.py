"""The dock: the inputs, three sliders and four buttons, beside tabs that hold the rest."""

from typing import Any

from napari.settings import get_settings
from napari.utils.notifications import show_warning
from qtpy.QtCore import QEvent, QSize, Qt
from qtpy.QtWidgets import QDockWidget, QMainWindow, QSizePolicy, QTabWidget, QWidget

from napari_rpnn.settings import SLIDERS
from napari_rpnn.viewer.connections import CloseWatcher
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.control.dock_state import DockState, Phase
from napari_rpnn.viewer.dock.caption import BandCaption
from napari_rpnn.viewer.dock.dialogs import ask_open
from napari_rpnn.viewer.dock.form import SYMBOLS
from napari_rpnn.viewer.dock.layout import SplitPanel, column, row, stack
from napari_rpnn.viewer.dock.region_selector import RegionSelector
from napari_rpnn.viewer.dock.status import StatusArea
from napari_rpnn.viewer.dock.tabs.files_tab import FilesTab
from napari_rpnn.viewer.dock.tabs.losses_tab import LossesTab
from napari_rpnn.viewer.dock.tabs.quality_tab import QualityTab
from napari_rpnn.viewer.dock.tabs.scores_tab import ScoresTab
from napari_rpnn.viewer.dock.tabs.setup_tab import SetupTab
from napari_rpnn.viewer.dock.tabs.spectra_tab import SpectraTab
from napari_rpnn.viewer.dock.tabs.try_tab import TryTab
from napari_rpnn.viewer.dock.tabs.views_tab import ViewsTab
from napari_rpnn.viewer.workers import as_work

_TITLE = "R-PNN (napari-rpnn)"
_WIDTH, _HEIGHT = 400, 370


class Dock(SplitPanel):
    """Pansharpens a cube band by band. It lies flat when it is docked above or below the canvas."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        # napari hands plugins a proxy that wraps every layer anew, and layers are told apart by identity here.
        viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.controller = controller = Controller(viewer)
        self.status, self.caption, area = StatusArea(controller), BandCaption(controller), RegionSelector(controller)
        self.losses, self.setup, self.trial = (
            LossesTab(controller),
            SetupTab(controller, area),
            TryTab(controller, area),
        )
        self.spectra, self.quality, self.views = SpectraTab(controller), QualityTab(controller), ViewsTab(controller)
        self.scores, self.files = ScoresTab(controller), FilesTab(controller)
        self.pages = (
            self.losses, self.setup, self.trial, self.spectra, self.quality, self.views, self.scores, self.files,
        )  # fmt: skip
        self.tabs = QTabWidget()
        self.tabs.setStyleSheet("QTabBar::tab { padding: 3px 3px; min-width: 0 }")
        for page in self.pages:
            self.tabs.addTab(page, page.title)
            self.status.drawing.connect(page.redraw_if_shown)
            controller.adopted.connect(page.redraw_if_shown)
        self.fill(self._first_view(), self.tabs, _WIDTH)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self._wide, self._announced = False, False
        self._closing = CloseWatcher(self, getattr(viewer.window, "_qt_window", None), self._close)
        controller.state_changed.connect(self._relabel)
        controller.workers.start(as_work(_devices), controller.form.offer_devices)
        controller.look_for_leftovers()
        # Below the canvas the three panels are half as wide again. napari remembers where the user moves it.
        get_settings().application.plugin_widget_positions.setdefault(_TITLE, "bottom")

    def sizeHint(self) -> QSize:
        return QSize(_WIDTH, _HEIGHT if self._wide else 2 * _HEIGHT)

    def set_wide(self, wide: bool) -> None:
        self._wide = wide
        super().set_wide(wide)
        for page in self.pages:
            page.set_wide(wide)

    def changeEvent(self, event: QEvent | None) -> None:
        if event and event.type() == QEvent.Type.ParentChange and isinstance(frame := self.parent(), QDockWidget):
            frame.dockLocationChanged.connect(self._docked)
        super().changeEvent(event)

    def _docked(self, area: Qt.DockWidgetArea) -> None:
        self.set_wide(area in (Qt.DockWidgetArea.TopDockWidgetArea, Qt.DockWidgetArea.BottomDockWidgetArea))
        if frame := self.parentWidget():
            frame.setMinimumSize(0, 0)  # It would hold on to the least size of the other form.
        if area == Qt.DockWidgetArea.BottomDockWidgetArea and isinstance(window := self.window(), QMainWindow):
            # Or the dock would run under the layer list too, and leave it two lines.
            window.setCorner(Qt.Corner.BottomLeftCorner, Qt.DockWidgetArea.LeftDockWidgetArea)

    def _first_view(self) -> QWidget:
        controller, button = self.controller, self.controller.buttons.add
        picker, controls = controller.picker, controller.form.controls
        self.browse = button("File…", "Read the wavelengths from a file.", self._browse, lambda state: state.idle)
        self.reset = button(
            "Reset", "Put α, σ and β back to the paper's values.", controller.form.reset, lambda _: True
        )
        self.run = button("Run", "Sharpen the cube, band by band.", controller.start, lambda state: state.idle)
        self.pause = button(
            "Pause",
            "Hold the work, or go on with it.",
            controller.pause,
            lambda state: state.can_pause and not state.task,
        )
        self.stop = button(
            "Stop", "End the work, and keep the finished bands.", controller.stop, lambda state: state.can_stop
        )
        self.export = button(
            "Export",
            "Write the finished bands with their wavelengths, map grid and settings.",
            lambda: self.files.export(controller.shown().run),
            lambda state: state.can_export,
        )
        fixed = [control for name, control in controls.items() if name not in SLIDERS]
        for control in (picker.cube, picker.pan, picker.wavelengths, *fixed):
            controller.buttons.enable(control, lambda state: state.phase is Phase.IDLE)
        lines = column(
            ("Cube", picker.cube),
            ("PAN", picker.pan),
            ("Wavelengths", row(picker.wavelengths, self.browse, grow=0)),
            ("Method", row(controls["method"], controls["device"])),
            *((f"{SYMBOLS[name]}  {role}", controls[name]) for name, role in _ROLES.items()),
            row(self.caption.label, controller.panels.follow, self.reset, grow=0),
            row(self.run, self.pause, self.stop, self.export),
        )
        return stack(lines, self.status.bar, self.status.line, self.status.notices, grow=(3,))

    def _browse(self) -> None:
        if path := ask_open(self, "Choose the wavelengths", "Wavelengths (*.txt *.csv *.hdr)"):
            self.controller.picker.wavelengths.value = str(path)

    def _relabel(self, state: DockState) -> None:
        self.pause.text = "Resume" if state.phase is Phase.PAUSED else "Pause"
        title = self.files.title + (f" ({len(state.leftovers)})" if state.leftovers else "")
        self.tabs.setTabText(self.tabs.indexOf(self.files), title)
        if state.leftovers and state.idle and not (state.opened or self._announced):
            self._announced = True
            self.status.say("Bands from earlier were never exported: the Files tab can reopen or save them.")

    def _close(self, viewer_stays: bool) -> None:
        if not self.controller.workers.closed:
            self.status.close()
            messages = self.controller.close(viewer_stays)
            if viewer_stays:
                self.caption.close()
                for message in messages:
                    show_warning(message)


_ROLES = dict(zip(SLIDERS, ("tuning", "window", "PAN weight"), strict=True))


def _devices() -> list[str]:
    """The devices of this machine. Finding them also loads the methods, which Run then need not wait for."""
    from napari_rpnn.runs.fusion import devices

    return devices.available()
