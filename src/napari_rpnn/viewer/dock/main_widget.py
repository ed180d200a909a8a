"""The dock: the path from Open to Export on the left, and on the right how to look at the result, above the tabs."""

import gc
from typing import Any

from magicgui.widgets import Container
from napari.utils.notifications import show_warning
from qtpy.QtWidgets import QSizePolicy, QTabWidget

from napari_rpnn.runs.store.cache import Leftover
from napari_rpnn.settings import SLIDERS
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.control.measurer import Measurer
from napari_rpnn.viewer.control.trials import Trials
from napari_rpnn.viewer.dock.docking import Docking
from napari_rpnn.viewer.dock.form import SettingsForm
from napari_rpnn.viewer.dock.layout import SPACING, column, fill, polish_controls, scrolling, set_wide
from napari_rpnn.viewer.dock.look_controls import LookControls
from napari_rpnn.viewer.dock.steps.area import AreaStep
from napari_rpnn.viewer.dock.steps.exporting import ExportStep
from napari_rpnn.viewer.dock.steps.opening import OpenStep
from napari_rpnn.viewer.dock.steps.running import RunStep
from napari_rpnn.viewer.dock.steps.verdict import NoticeBox, verdict_paragraphs
from napari_rpnn.viewer.dock.tabs.adjust_tab import AdjustTab
from napari_rpnn.viewer.dock.tabs.advanced_tab import AdvancedTab
from napari_rpnn.viewer.dock.tabs.details_tab import DetailsTab
from napari_rpnn.viewer.dock.tabs.scores_tab import ScoresTab
from napari_rpnn.viewer.dock.tabs.spectra_tab import SpectraTab
from napari_rpnn.viewer.napari_internals import show_slice_numbers
from napari_rpnn.viewer.workers import as_work

_PATH_WIDTH = 385
_SLIDERS_WIDTH = 235


class Dock(Container):
    """Pansharpens a cube band by band. Its layout is wide when it is docked above or below the canvas."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(labels=False)
        # napari hands plugins a proxy that wraps every layer anew, and layers are told apart by identity here.
        viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.controller = controller = Controller(viewer)
        self.trials = Trials(controller)
        self._measurer = Measurer(controller)
        self.form = SettingsForm(controller)
        self.alpha, self.sigma, self.beta = (self.form.controls[name] for name in SLIDERS)

        self.opening = OpenStep(controller)
        self.area = AreaStep(controller, self.form)
        self.status = RunStep(controller)
        self.verdict = NoticeBox("The verdict and any warnings appear here.")
        self.exporting = ExportStep(controller)
        self.run = self.status.run
        self.pause = self.status.pause
        self.stop = self.status.stop
        self.export = self.exporting.export
        self._messages = column(self.status.line, self.status.outlook, self.verdict, grow=[2])
        messages = scrolling(self._messages)
        messages.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        messages.setMinimumHeight(self.verdict.minimumHeight())
        path = column(self.opening.box, self.area.box, self.status.box, messages, self.exporting.box, grow=[3])

        self.look = LookControls(controller)
        self.adjust = AdjustTab(controller, self.form, self.trials)
        self.spectra = SpectraTab(controller)
        self.details = DetailsTab(controller)
        self.scores = ScoresTab(controller, self.form.controls["truth"])
        self.advanced = AdvancedTab(controller, self.form, self.opening, self.exporting)
        self.pages = (self.adjust, self.spectra, self.details, self.scores, self.advanced)
        self.tabs = QTabWidget()
        fill(self, [path, self._tabbed()], grow=[1])
        polish_controls(self.native)
        self.margins = (SPACING, 0, SPACING, 0)
        self.native.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self._docking = Docking(self.native, controller, self._close)
        self._docking.moved.connect(self._set_wide)

        # Events come faster than they can be drawn, so the rest is drawn once Qt has delivered those that wait.
        soon = controller.connections.timer(0, self._redraw)
        for signal in (controller.changed, controller.panels.slider.moved, self._measurer.measured):
            signal.connect(lambda: controller.steady and soon.start())
        for signal in (self.status.drawing, self.trials.changed, self.tabs.currentChanged):
            signal.connect(lambda: soon.start())
        controller.changed.emit()
        controller.workers.start(as_work(_devices), self._torch_loaded)
        controller.refresh_leftovers(self._announce)

    def reset_choices(self, *_: Any) -> None:
        """Ignore napari's call at each change of its layers, since the lists follow the controller."""

    def _tabbed(self) -> Container:
        """Return the tabs under the row of `look`. magicgui has no tabs, so its pages move into Qt's."""
        box = column(self.look.box, self.tabs, *(tab.page for tab in self.pages), grow=[1])
        for tab in self.pages:
            tab.page.margins = (SPACING,) * 4
            self.tabs.addTab(scrolling(tab.page), tab.title)
        self.tabs.setStyleSheet("QTabBar::tab { padding: 3px 6px; min-width: 0 }")
        self.tabs.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Ignored)
        return box

    def _redraw(self) -> None:
        self.verdict.write(verdict_paragraphs(self.controller))
        for tab in self.pages:
            tab.in_front = tab is self.pages[self.tabs.currentIndex()]
            tab.redraw_if_shown()

    def _set_wide(self, wide: bool) -> None:
        set_wide(self, wide, _PATH_WIDTH)
        set_wide(self.adjust.page, wide, _SLIDERS_WIDTH)

    def _torch_loaded(self, devices: list[str]) -> None:
        self.form.set_devices(devices)
        # napari collects garbage whenever a layer is removed, and going through torch's objects takes 0.3 s.
        gc.freeze()

    def _announce(self, leftovers: list[Leftover]) -> None:
        if leftovers and self.controller.idle:
            self.status.say("Bands from earlier were never exported: Advanced can reopen or save them.")

    def _close(self, viewer_stays: bool) -> None:
        if not self.controller.workers.closed:
            gc.unfreeze()
            messages = self.controller.close(viewer_stays)
            if viewer_stays:
                show_slice_numbers(self.controller.viewer, True)
                self.controller.panels.annotations.hide()
                for message in messages:
                    show_warning(message)


def _devices() -> list[str]:
    """List this machine's devices. This also imports torch, so that the first Run need not wait for it."""
    from napari_rpnn.backend import devices

    return devices.available()
