"""Driving the dock as a user does."""

from contextlib import contextmanager
from pathlib import Path
from threading import Event as Flag
from types import SimpleNamespace

import numpy as np
from qtpy.QtCore import Qt

from napari_rpnn import Iteration, Run

#: Blue, green, red, two of the near infrared, and one far beyond a gap.
BANDS = [2, 5, 9, 12, 15, 50]


class User:
    def __init__(self, viewer, qtbot):
        self.viewer, self.qtbot, self.answer = viewer, qtbot, ("", "")

    def open_dock(self, dock=None):
        self.dock = dock or self.viewer.window.add_plugin_dock_widget("napari-rpnn")[1]
        self.controller = self.dock.controller
        self.settle()

    def answer_dialog(self, _parent, _title, suggestion, _filters):
        self.suggested = Path(suggestion)
        return self.answer

    def close_dock(self):
        self.viewer.window.remove_dock_widget(self.dock.native)

    def close_window(self):
        """Close the window as its own button does, and leave its deletion to the fixture."""
        window = self.viewer.window._qt_window
        window.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose, False)
        window.close()

    def until(self, condition):
        self.qtbot.waitUntil(lambda: bool(condition()), timeout=15_000)

    def settle(self):
        """Wait until the dock has nothing left to do. A flicker never ends."""
        controller, look = self.controller, self.dock.look
        self.until(
            lambda: (
                not controller.workers.jobs
                and (controller.workers.closed or look.compare.value == "flicker" or not controller.connections.waiting)
            )
        )

    def press(self, button, *, wait=True, fails=None):
        """Click a button, wait for its work, and check that it `fails` with these words or not at all."""
        assert button.enabled, f"{button.text} is disabled"
        self.dock.status.say("")
        button.native.click()
        if wait:
            self.settle()
            error = self.dock.status.error
            assert fails in (error or "") if fails else error is None, error

    def choose(self, path, button, kind="", **expected):
        """Click a button that asks for a file, and name one."""
        self.answer = (str(path), kind)
        self.press(button, **expected)

    def set(self, **values):
        """Change settings as loading them would, which starts no preview."""
        self.controller.pair.settings.set(**values)

    def move(self, **values):
        """Change settings by their controls, and wait for the preview."""
        for name, value in values.items():
            self.dock.form.controls[name].value = value
        self.settle()

    def look(self, **choices):
        for name, value in choices.items():
            getattr(self.dock.look, name).value = value
        self.settle()

    def zoom_to(self, top, left, height, width):
        panels = self.controller.panels
        panels.grid.look_at(panels.shown.frame.corners((top, left, height, width)))
        self.settle()

    def click_on_canvas(self, *positions, cell=(0, 0)):
        for position in positions:
            event = SimpleNamespace(type="mouse_press", pos=np.array([5, 5]), position=position, viewbox=cell)
            steps = self.viewer.mouse_drag_callbacks[-1](self.viewer, event)
            next(steps)
            event.type = "mouse_release"
            next(steps, None)
        self.settle()

    def status_bar(self):
        """Return the parts of what napari's status bar says while the mouse is on the canvas."""
        self.viewer.mouse_over_canvas = True
        self.viewer.update_status_from_cursor()
        self.viewer.mouse_over_canvas = False
        return self.viewer.window._status_bar._status.text().split("    ")

    def fuse(self, **values):
        """Change some settings, press Run and wait for the end."""
        self.set(**values)
        self.press(self.dock.run)

    def pick(self, box, value):
        """Choose an entry of a list as the mouse does."""
        box.value = value
        box.native.activated.emit(box.native.currentIndex())
        self.settle()

    def export(self, path, kind="cube", **expected):
        self.dock.exporting.kind.value = kind
        self.choose(path, self.dock.export, **expected)

    def turn_to(self, page):
        self.dock.tabs.setCurrentIndex(self.dock.pages.index(page))
        self.settle()
        return page

    def slide_to(self, band):
        self.viewer.dims.set_point(0, band)

    def layer(self, start):
        (layer,) = [self.viewer.layers[start]] if start in self.viewer.layers else self._starting(start)
        return layer

    def _starting(self, start):
        return [layer for layer in self.viewer.layers if layer.name.startswith(start)]

    def values(self, start):
        """Return what a picture's layer stands for, as (band, row, col)."""
        return self.layer(start).data.cube[:]

    @property
    def said(self):
        return f"{self.dock.status.line.text()} {self.dock.status.outlook.text()}".strip()

    @property
    def fused(self):
        return np.asarray(self.layer("Fused").data)

    @property
    def notices(self):
        """The warnings, and then what waits under Details."""
        return f"{self.dock.verdict.toPlainText()}\n{self.turn_to(self.dock.details).words.toPlainText()}".strip()

    @property
    def pickers(self):
        return SimpleNamespace(**self.dock.form.controls)

    @property
    def in_view(self):
        return [layer.name for layer in self.viewer.layers if layer.visible]

    @property
    def notes(self):
        return [note for _, _, note in self.controller.panels.annotations.captions()]

    @property
    def enabled(self):
        buttons = (self.dock.run, self.dock.pause, self.dock.stop, self.dock.export)
        return [button.text for button in buttons if button.enabled]

    @contextmanager
    def inside_band(self, index):
        """Press Run, and hold its worker at the first iteration of a band for as long as the block lasts."""
        reached, released, work = Flag(), Flag(), Run.work

        def held(run, **options):
            for event in work(run, **options):
                while isinstance(event, Iteration) and event.index == index and not released.wait(0.02):
                    reached.set()
                    yield None
                yield event

        Run.work = held
        try:
            self.press(self.dock.run, wait=False)
            self.until(reached.is_set)
            self.until(lambda: self.controller.finished == len(self.controller.run.finished) == len(self._shown))
            yield
        finally:
            Run.work = work
            released.set()

    @property
    def _shown(self):
        return next((layer.data for layer in self._starting("Fused")), ())

    def stop_in_band(self, index):
        with self.inside_band(index):
            self.press(self.dock.stop)
