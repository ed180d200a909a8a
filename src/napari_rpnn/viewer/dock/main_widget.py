"""The dock: the inputs, three sliders and four buttons, beside tabs that hold the rest."""

from functools import partial
from typing import Any

from napari.settings import get_settings
from napari.utils.notifications import show_warning
from qtpy.QtCore import QEvent, QSize, Qt
from qtpy.QtWidgets import QDockWidget, QMainWindow, QSizePolicy, QTabWidget, QWidget

from napari_rpnn.settings import SLIDERS
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.control.dock_state import DockState, Phase
from napari_rpnn.viewer.control.settings_model import SLIDER_SYMBOLS
from napari_rpnn.viewer.dock.buttons import enable_when, make_button, make_check_box
from napari_rpnn.viewer.dock.caption import BandCaption
from napari_rpnn.viewer.dock.close_watcher import CloseWatcher
from napari_rpnn.viewer.dock.dialogs import ask_open
from napari_rpnn.viewer.dock.form import SettingsForm
from napari_rpnn.viewer.dock.layout import SplitPanel, form_box, hbox, vbox
from napari_rpnn.viewer.dock.pickers import InputPickers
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
from napari_rpnn.viewer.napari_internals import main_window
from napari_rpnn.viewer.workers import as_work

_TITLE = "R-PNN (napari-rpnn)"
_WIDTH, _HEIGHT = 400, 370
_SLIDER_LABELS = dict(zip(SLIDERS, ("tuning", "window", "PAN weight"), strict=True))


class Dock(SplitPanel):
    """Pansharpens a cube band by band. Its layout is wide when it is docked above or below the canvas."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        # napari hands plugins a proxy that wraps every layer anew, and layers are told apart by identity here.
        viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.controller = controller = Controller(viewer)
        self.form, self.pickers, regions = (
            SettingsForm(controller),
            InputPickers(controller),
            RegionSelector(controller),
        )
        self.status, self.caption = StatusArea(controller), BandCaption(controller)
        self.losses, self.setup = LossesTab(controller), SetupTab(controller, self.form, regions)
        self.trial, self.spectra = TryTab(controller, regions, self.status.notices), SpectraTab(controller)
        self.quality, self.views = QualityTab(controller), ViewsTab(controller)
        self.scores, self.files = ScoresTab(controller), FilesTab(controller)
        self.pages = (
            self.losses, self.setup, self.trial, self.spectra, self.quality, self.views, self.scores, self.files,
        )  # fmt: skip
        self.tabs = QTabWidget()
        self.tabs.setStyleSheet("QTabBar::tab { padding: 3px 3px; min-width: 0 }")
        for page in self.pages:
            self.tabs.addTab(page, page.title)
            self.status.drawing.connect(page.redraw_if_shown)
            controller.run_changed.connect(page.redraw_if_shown)
        self.set_parts(self._main_controls(), self.tabs, _WIDTH)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self._wide, self._announced = False, False
        self._closing = CloseWatcher(self, main_window(viewer), self._close)
        controller.state_changed.connect(self._relabel)
        controller.workers.start(as_work(_devices), self.form.set_devices)
        controller.refresh_leftovers()
        # With the dock at the bottom, the three panels are 50% wider. napari remembers where the user moves it.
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
            frame.setMinimumSize(0, 0)  # Otherwise it keeps the minimum size of the other layout.
        if area == Qt.DockWidgetArea.BottomDockWidgetArea and isinstance(window := self.window(), QMainWindow):
            # Otherwise the dock would extend under the layer list, and leave it only two lines.
            window.setCorner(Qt.Corner.BottomLeftCorner, Qt.DockWidgetArea.LeftDockWidgetArea)

    def _main_controls(self) -> QWidget:
        controller, button = self.controller, partial(make_button, self.controller)
        pickers, controls = self.pickers, self.form.controls
        follow = make_check_box(controller.panels.follow, "Follow", "Show each band as soon as it is finished.")
        self.browse = button("File…", "Read the wavelengths from a file.", self._browse, lambda state: state.idle)
        self.reset = button(
            "Reset", "Put α, σ and β back to the paper's values.", controller.settings.reset_sliders, lambda _: True
        )
        self.run = button("Run", "Sharpen the cube, band by band.", controller.fuse, lambda state: state.idle)
        self.pause = button(
            "Pause",
            "Pause the work, or resume it.",
            controller.jobs.toggle_pause,
            lambda state: state.can_pause and not state.task,
        )
        self.stop = button(
            "Stop", "Stop the work, and keep the finished bands.", controller.jobs.stop, lambda state: state.can_stop
        )
        self.export = button(
            "Export",
            "Write the finished bands with their wavelengths, georeferencing and settings.",
            lambda: self.files.export(controller.require_current().run),
            lambda state: state.can_export,
        )
        fixed = [control for name, control in controls.items() if name not in SLIDERS]
        for control in (pickers.cube, pickers.pan, pickers.wavelengths, *fixed):
            enable_when(controller, control, lambda state: state.phase is Phase.IDLE)
        lines = form_box(
            ("Cube", pickers.cube),
            ("PAN", pickers.pan),
            ("Wavelengths", hbox(pickers.wavelengths, self.browse, grow=0)),
            ("Method", hbox(controls["method"], controls["device"])),
            *((f"{SLIDER_SYMBOLS[name]}  {role}", controls[name]) for name, role in _SLIDER_LABELS.items()),
            hbox(self.caption.label, follow, self.reset, grow=0),
            hbox(self.run, self.pause, self.stop, self.export),
        )
        return vbox(lines, self.status.bar, self.status.line, self.status.notices, grow=(3,))

    def _browse(self) -> None:
        if path := ask_open(self, "Choose the wavelengths", "Wavelengths (*.txt *.csv *.hdr)"):
            self.pickers.wavelengths.value = str(path)

    def _relabel(self, state: DockState) -> None:
        self.pause.text = "Resume" if state.phase is Phase.PAUSED else "Pause"
        title = self.files.title + (f" ({len(state.leftovers)})" if state.leftovers else "")
        self.tabs.setTabText(self.tabs.indexOf(self.files), title)
        if state.leftovers and state.idle and not (state.has_run or self._announced):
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


def _devices() -> list[str]:
    """List this machine's devices. This also imports torch, so that the first Run need not wait for it."""
    from napari_rpnn.backend import devices

    return devices.available()
