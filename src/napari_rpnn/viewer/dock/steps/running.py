"""Step 3: Run, Pause and Stop, with the progress and the status line."""

import time

from magicgui.widgets import ProgressBar
from qtpy.QtCore import QObject, Signal

from napari_rpnn.errors import InputError
from napari_rpnn.events import Band, Event, Iteration, Progress
from napari_rpnn.viewer.control.controller import Controller, band_count
from napari_rpnn.viewer.control.plan import format_duration
from napari_rpnn.viewer.dock.buttons import make_button
from napari_rpnn.viewer.dock.layout import make_label, row
from napari_rpnn.viewer.dock.plots import RED

_BAR_STEPS = 1000
_MIN_REDRAW_INTERVAL_S = 0.1
# The time left is estimated from this many recent bands, so that it responds to the sliders.
_PACE_BANDS = 12


class RunStep(QObject):
    """Receives every event, and redraws a few times a second. Its `line` and `outlook` lie above the verdict."""

    #: Emitted at each redraw, so that the tabs redraw at the same rate.
    drawing = Signal()

    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._controller = controller
        self.bar = ProgressBar(min=0, max=_BAR_STEPS)
        self.bar.max_height = 18
        self.run = make_button(controller, "Run", "Sharpen the cube, band by band.", controller.fuse, "start")
        self.pause = make_button(controller, "Pause", "Pause the work, or resume it.", controller.toggle_pause, "pause")
        self.stop = make_button(controller, "Stop", "Stop, and keep the finished bands.", controller.stop, "stop")
        self.line = make_label()
        self.outlook = make_label(small=True)
        self.box = row(self.run, self.pause, self.stop, self.bar)
        self.error: str | None = None
        self._timer = controller.connections.timer(0, self._draw)
        self._redraw_interval = _MIN_REDRAW_INTERVAL_S
        self._paused_at: float | None = None
        self._newest: int | None = None
        self._text = ""  # For the status line, at the next redraw.
        self._subject = ""  # The band that is being fused.
        self._to_do = 0
        self._done_before = 0
        self._fraction = 0.0
        self._task_fraction = 0.0
        # When the work began, and when each of its bands was finished.
        self._times = [time.monotonic()]
        controller.job_started.connect(self._begin)
        controller.event_received.connect(self._receive)
        controller.job_ended.connect(self._draw)
        controller.changed.connect(self._state_changed)
        controller.message.connect(self.say)
        controller.failed.connect(lambda text: self.say(text, error=True))
        controller.user_acted.connect(lambda: self.error and self.say(""))
        self.say("")

    def say(self, text: str, *, error: bool = False) -> None:
        if error != bool(self.error):
            self.line.setStyleSheet(f"color: {RED}; font-weight: bold" if error else "")
        self.error = text if error else None
        self._text = ""
        self.line.setText(text)
        self.line.setVisible(bool(text))

    def _begin(self, bands: int, before: int) -> None:
        self._to_do = bands
        self._done_before = before
        self._times = [time.monotonic()]
        self._subject = ""
        self._fraction = before / (bands + before) if bands else self.bar.value / _BAR_STEPS
        self.say("Preparing…")

    def _receive(self, event: Event) -> None:
        run = self._controller.run
        match event:
            case Progress(stage, fraction):
                self._describe(stage, fraction)
            case Iteration(index, step, steps) if run:
                self._subject = f"Fusing {run.scene.label(index)}"
                self._describe("Tuning", (step + 1) / steps)
            case Band(index) if run:
                self._subject = f"Fused {run.scene.label(index)}"
                self._newest = index
                self._times.append(time.monotonic())
                self._describe("", 1)
        if not self._timer.isActive():
            self._timer.start(round(1000 * self._redraw_interval))

    def _describe(self, stage: str, fraction: float) -> None:
        """Describe the current stage, or the overall progress once a finished band gives the pace."""
        done = len(self._times) - 1
        before = self._done_before
        total = max(before + self._to_do, 1)
        if self._controller.in_task:
            self._text = f"{stage}…"
            self._task_fraction = fraction
        elif not done:
            self._text = f"{self._subject}: {stage.lower()}…" if self._subject else f"{stage}…"
            if stage == "Tuning":
                self._fraction = max(self._fraction, (before + fraction / 2) / total)
        else:
            # The first band's time includes the preparation for all bands, so it is left out if possible.
            times = self._times[1:][-_PACE_BANDS:] if done > 1 else self._times
            pace = max((times[-1] - times[0]) / (len(times) - 1), 1e-6)
            reached = done + min((time.monotonic() - times[-1]) / pace, 0.95)
            left = format_duration(pace * (self._to_do - reached))
            self._text = f"{self._subject}: {before + done} of {total}, {left} left"
            self._fraction = max(self._fraction, (before + reached) / total)

    def _draw(self) -> None:
        began = time.monotonic()
        controller = self._controller
        self._timer.stop()
        if self._newest is not None:
            newest = self._newest
            self._newest = None
            controller.workers.call_safely(controller.panels.grow, newest)
        if self._text and not (controller.steady or self.error):
            self.say(self._text)
        if not controller.idle:
            self._show_fraction(self._task_fraction if controller.in_task else self._fraction)
        self.drawing.emit()
        # Drawing holds the GIL, so on a slow display it must leave most of the time to the workers.
        self._redraw_interval = min(max(_MIN_REDRAW_INTERVAL_S, 4 * (time.monotonic() - began)), 0.5)

    def _show_fraction(self, fraction: float) -> None:
        self.bar.value = round(_BAR_STEPS * min(fraction, 1))

    def _state_changed(self) -> None:
        controller = self._controller
        if controller.paused and self._paused_at is None:
            self._paused_at = time.monotonic()
            self.say("Paused.")
        elif not controller.paused and self._paused_at is not None:
            self._times = [mark + time.monotonic() - self._paused_at for mark in self._times]
            self._paused_at = None
        if controller.idle:
            self._show_fraction(controller.finished / len(controller.run.fused) if controller.run else 0)
        self.pause.native.setText("Resume" if controller.paused else "Pause")
        self.outlook.setText(_outlook(controller) if controller.steady else "")
        self.outlook.setVisible(bool(self.outlook.text()))


def _outlook(controller: Controller) -> str:
    """Say what Run and Export would do now."""
    pair = controller.pair
    if not (pair.result and controller.finished):
        return "Press Run to sharpen the cube." if pair.complete else ""
    run = pair.result.run
    export = f"Export writes only {band_count(run)}." if len(run.finished) < len(run.fused) else ""
    if controller.fusing or not pair.complete:
        return export
    try:
        changed = pair.request().difference(pair.result.request)
    except InputError:
        changed = "a setting"
    if changed:
        return f"Pressing Run starts again, since {changed} changed. {export}".strip()
    if not controller.sliders_describe_run:
        return f"The sliders have moved: press Apply or Run, or Export writes the result as it was. {export}".strip()
    if run.remaining:
        return f"Pressing Run continues from band {run.scene.numbers[run.remaining[0]]}. {export}"
    return export
