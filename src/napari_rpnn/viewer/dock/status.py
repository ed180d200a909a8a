"""The progress bar, the line of status or error, and the notices."""

import time

from magicgui.widgets import ProgressBar
from qtpy.QtCore import QObject, QTimer, Signal
from qtpy.QtGui import QTextCursor
from qtpy.QtWidgets import QPlainTextEdit, QSizePolicy

from napari_rpnn.events import Band, Event, Iteration, Notice, Progress
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.control.dock_state import DockState, Phase
from napari_rpnn.viewer.dock.layout import note
from napari_rpnn.viewer.dock.plots import RED

_STEPS = 1000
_FRAME_S = 0.1
# How long an error stays before the progress of a run takes its line again.
_READING_S = 8
# The time left comes from so many recent bands, so that it follows a slider.
_RECENT = 12


class StatusArea(QObject):
    """Takes in every event, and draws a few times a second."""

    #: The moment for others to draw too.
    drawing = Signal()

    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._controller = controller
        self.bar = ProgressBar(min=0, max=_STEPS)
        self.line = note("Open a cube and its PAN, or napari's File > Open Sample > R-PNN.")
        self.notices = QPlainTextEdit()
        self.notices.setReadOnly(True)
        self.notices.setPlaceholderText("What was assumed or measured appears here.")
        self.notices.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.notices.setMinimumHeight(40)
        self.error: str | None = None
        self._timer = QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._draw)
        self._rest, self._failed_at = _FRAME_S, 0.0
        self._paused_at: float | None = None
        self._newest: int | None = None
        self._text = self._subject = ""
        self._total, self._fraction = 0, 0.0
        # When the work began, and when each of its bands was finished.
        self._marks = [time.monotonic()]
        self._greeting = True
        controller.began.connect(self._begin)
        controller.happened.connect(self._take)
        controller.ended.connect(self._draw)
        controller.adopted.connect(self.notices.clear)
        controller.state_changed.connect(self._follow)
        controller.said.connect(self.say)
        controller.failed.connect(self.fail)
        self._follow(controller.state)

    def say(self, text: str) -> None:
        self._write(text, None)

    def fail(self, text: str) -> None:
        self._write(text, text)
        self._failed_at = time.monotonic()

    def close(self) -> None:
        self._timer.stop()

    def _write(self, text: str, error: str | None) -> None:
        if bool(error) != bool(self.error):
            self.line.setStyleSheet(f"color: {RED}; font-weight: bold" if error else "")
        self.error, self._text, self._greeting = error, "", False
        self.line.setText(text)

    def _begin(self, bands: int) -> None:
        self._total, self._marks = bands, [time.monotonic()]
        self._fraction, self._subject = 0.0, ""
        self.say("Preparing…")

    def _take(self, event: Event) -> None:
        run = self._controller.run
        match event:
            case Notice(text) if text not in self.notices.toPlainText():
                self.notices.appendPlainText(text)
                self.notices.moveCursor(QTextCursor.MoveOperation.Start)
            case Progress(stage, fraction):
                self._describe(stage, fraction)
            case Iteration(index, step, steps) if run:
                self._subject = f"Fusing {run.scene.label(index)}"
                self._describe("Tuning", (step + 1) / steps)
            case Band(index) if run:
                self._subject, self._newest = f"Fused {run.scene.label(index)}", index
                self._marks.append(time.monotonic())
                self._describe("", 1)
        if not self._timer.isActive():
            self._timer.start(round(1000 * self._rest))

    def _describe(self, stage: str, fraction: float) -> None:
        """Tell of the stage in hand, until a finished band gives a pace for the whole."""
        done = len(self._marks) - 1
        if self._controller.state.task or not self._subject:
            self._text, self._fraction = f"{stage}…", fraction
        elif not done:
            self._text, self._fraction = f"{self._subject}: {stage.lower()}…", fraction / max(self._total, 1)
        else:
            # The first band also pays for what all bands share.
            marks = self._marks[1:][-_RECENT:] if done > 1 else self._marks
            pace = max((marks[-1] - marks[0]) / (len(marks) - 1), 1e-6)
            reached = done + min((time.monotonic() - marks[-1]) / pace, 0.95)
            self._text = f"{self._subject}: {done} of {self._total}, {duration(pace * (self._total - reached))} left"
            self._fraction = reached / max(self._total, 1)

    def _draw(self) -> None:
        began, controller = time.monotonic(), self._controller
        self._timer.stop()
        if self._newest is not None:
            newest, self._newest = self._newest, None
            controller.workers.attempt(controller.panels.grow, newest)
        being_read = self.error and began < self._failed_at + _READING_S
        if self._text and not (controller.state.at_rest or being_read):
            self.say(self._text)
        if not controller.state.idle:
            self.bar.value = round(_STEPS * min(self._fraction, 1))
        self.drawing.emit()
        # Drawing holds the interpreter, so on a slow screen it must leave most of the time to the work.
        self._rest = min(max(_FRAME_S, 4 * (time.monotonic() - began)), 0.5)

    def _follow(self, state: DockState) -> None:
        now, run = time.monotonic(), self._controller.run
        if state.phase is Phase.PAUSED and self._paused_at is None:
            self._paused_at = now
            self.say("Paused. A slider that is moved now applies from the next band.")
        elif state.phase is not Phase.PAUSED and self._paused_at is not None:
            self._marks, self._paused_at = [mark + now - self._paused_at for mark in self._marks], None
        if state.idle:
            self.bar.value = round(_STEPS * state.finished / len(run.fused)) if run else 0
        if self._greeting and state.paired:
            self.line.setText("Press Run to sharpen the cube.")


def duration(seconds: float) -> str:
    """Such as "40 s", "12 min" or "2 h 05 min"."""
    if seconds < 90:
        return f"{max(round(seconds), 1)} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes:02d} min" if hours else f"{minutes} min"
