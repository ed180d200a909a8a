"""The dock: the inputs and the run on the left, and on the right how to look at it, above the tabs."""

import gc
from functools import partial
from typing import Any

from magicgui.widgets import Container
from napari.utils.notifications import show_warning
from qtpy.QtWidgets import QFileDialog, QFrame, QScrollArea, QSizePolicy, QTabWidget

from napari_rpnn.runs.store.cache import Leftover
from napari_rpnn.settings import SLIDERS
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.control.file_opener import FileOpener
from napari_rpnn.viewer.control.trials import Trials
from napari_rpnn.viewer.dock.buttons import enable_for, make_button
from napari_rpnn.viewer.dock.docking import Docking
from napari_rpnn.viewer.dock.form import SettingsForm
from napari_rpnn.viewer.dock.layout import SPACING, column, fill, keep_narrow, labelled, row, set_wide
from napari_rpnn.viewer.dock.look_controls import LookControls
from napari_rpnn.viewer.dock.pickers import LayerPickers
from napari_rpnn.viewer.dock.status import StatusArea
from napari_rpnn.viewer.dock.tabs.adjust_tab import AdjustTab
from napari_rpnn.viewer.dock.tabs.bands_tab import BandsTab
from napari_rpnn.viewer.dock.tabs.scores_tab import ScoresTab
from napari_rpnn.viewer.dock.tabs.setup_tab import SetupTab
from napari_rpnn.viewer.dock.tabs.spectra_tab import SpectraTab
from napari_rpnn.viewer.napari_internals import show_slice_numbers
from napari_rpnn.viewer.plugin.sample import misaligned_sample_layers
from napari_rpnn.viewer.workers import as_work

_RUN_WIDTH, _RUN_HEIGHT, _SLIDERS_WIDTH = 360, 280, 300


class Dock(Container):
    """Pansharpens a cube band by band. Its layout is wide when it is docked above or below the canvas."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(labels=False)
        # napari hands plugins a proxy that wraps every layer anew, and layers are told apart by identity here.
        viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.controller = controller = Controller(viewer)
        self.opener, self.trials = FileOpener(controller), Trials(controller)
        self.form, self.pickers = SettingsForm(controller), LayerPickers(controller.selection)
        self.alpha, self.sigma, self.beta = (self.form.controls[name] for name in SLIDERS)
        self.status, self.look = StatusArea(controller), LookControls(controller)
        self.adjust, self.bands = AdjustTab(controller, self.form, self.trials), BandsTab(controller)
        self.spectra, self.scores = SpectraTab(controller), ScoresTab(controller, self.pickers.truth)
        self.setup = SetupTab(controller, self.form, self.pickers.mask, self.opener)
        self.pages, self.tabs = (self.adjust, self.bands, self.spectra, self.scores, self.setup), QTabWidget()
        fill(self, [self._run_controls(), self._tabbed()], grow=[1])
        keep_narrow(self.native)
        self.margins = (SPACING, 0, SPACING, 0)
        self.native.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self._docking = Docking(self.native, controller, self._close)
        self._docking.moved.connect(self._set_wide)
        controller.state_changed.connect(lambda state: self.pause.native.setText("Resume" if state.paused else "Pause"))
        controller.workers.start(as_work(_devices), self._torch_loaded)
        controller.refresh_leftovers(self._announce)

    def reset_choices(self, *_: Any) -> None:
        """Ignore napari's call at each change of its layers, since the pickers follow the controller."""

    def _run_controls(self) -> Container:
        controller, controls, pickers, status = self.controller, self.form.controls, self.pickers, self.status
        button = partial(make_button, controller)
        self.open = button("Open…", "Open a product, or the files of a cube and its PAN.", self._open, "start")
        self.folder = button("Folder…", "Open a product's folder.", self._open_folder, "start")
        self.sample = button("Sample", "Load Indian Pines, with a simulated PAN and shifts.", self._sample, "start")
        self.run = button("Run", "Sharpen the cube, band by band.", controller.fuse, "start")
        self.pause = button("Pause", "Pause the work, or resume it.", controller.toggle_pause, "pause")
        self.stop = button("Stop", "Stop, and keep the finished bands.", controller.stop, "stop")
        self.export = button("Export", "Write the finished bands to a file.", self.setup.files.export, "use bands")
        for control in (pickers.cube, pickers.pan, pickers.mask):
            enable_for(controller, control, "configure")
        method = row(controls["method"], controls["device"], grow=[0])
        controls["device"].min_width = 115
        return column(
            row(self.open, self.folder, self.sample),
            labelled(("Cube", pickers.cube), ("PAN", pickers.pan), ("Method", method)),
            row(self.run, self.pause, self.stop, self.export),
            *(status.bar, status.line, status.outlook, status.notices),
            grow=[6],
        )

    def _tabbed(self) -> Container:
        """Return the tabs under the row of `look`. magicgui has no tabs, so its pages move into Qt's."""
        box = column(self.look.box, self.tabs, *(tab.page for tab in self.pages), grow=[1])
        for tab in self.pages:
            tab.page.margins, area = (SPACING,) * 4, QScrollArea()
            area.setWidgetResizable(True)
            area.setFrameShape(QFrame.Shape.NoFrame)
            area.setWidget(tab.page.native)
            self.tabs.addTab(area, tab.title)
            for signal in (self.status.drawing, self.controller.run_changed, self.controller.panels.slider.moved):
                signal.connect(tab.redraw_if_shown)
        self.tabs.setStyleSheet("QTabBar::tab { padding: 3px 6px; min-width: 0 }")
        self.tabs.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Ignored)
        self.tabs.currentChanged.connect(self._turn_to)
        self._turn_to(0)
        return box

    def _turn_to(self, index: int) -> None:
        for tab in self.pages:
            tab.in_front = tab is self.pages[index]
            tab.redraw_if_shown()

    def _set_wide(self, wide: bool) -> None:
        set_wide(self, wide, _RUN_WIDTH)
        set_wide(self.adjust.page, wide, _SLIDERS_WIDTH)
        self[0].min_height = 0 if wide else _RUN_HEIGHT

    def _open(self) -> None:
        if paths := QFileDialog.getOpenFileNames(self.native, "Open a product, or the files of a cube and its PAN")[0]:
            self.opener.open(paths, **self.setup.read_options)

    def _open_folder(self) -> None:
        if folder := QFileDialog.getExistingDirectory(self.native, "Open a product's folder"):
            self.opener.open([folder], **self.setup.read_options)

    def _sample(self) -> None:
        self.opener.add(misaligned_sample_layers())

    def _torch_loaded(self, devices: list[str]) -> None:
        self.form.set_devices(devices)
        # napari collects garbage whenever a layer is removed, and going through torch's objects takes 0.3 s.
        gc.freeze()

    def _announce(self, leftovers: list[Leftover]) -> None:
        if leftovers and self.controller.state.idle:
            self.status.say("Bands from earlier were never exported: Setup can reopen or save them.")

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
