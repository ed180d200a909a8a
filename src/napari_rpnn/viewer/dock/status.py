"""The progress bar, the status line and the notices."""

import time

from magicgui.widgets import ProgressBar
from qtpy.QtCore import QObject, Signal

from napari_rpnn.errors import InputError
from napari_rpnn.events import Band, Event, Iteration, Progress
from napari_rpnn.notices import Notice
from napari_rpnn.viewer.control.controller import Controller, band_count
from napari_rpnn.viewer.control.dock_state import DockState
from napari_rpnn.viewer.dock.layout import make_label
from napari_rpnn.viewer.dock.notice_box import NoticeBox
from napari_rpnn.viewer.dock.plots import RED

_BAR_STEPS = 1000
_MIN_REDRAW_INTERVAL_S = 0.1
# The time left is estimated from this many recent bands, so that it responds to the sliders.
_PACE_BANDS = 12


class StatusArea(QObject):
    """Receives every event, and redraws a few times a second."""

    #: Emitted at each redraw, so that the tabs redraw at the same rate.
    drawing = Signal()

    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._controller = controller
        self.bar = ProgressBar(min=0, max=_BAR_STEPS)
        self.bar.max_height = 18
        self.line, self.outlook, self.notices = make_label(), make_label(), NoticeBox()
        self.error: str | None = None
        self._timer, self._redraw_interval = controller.connections.timer(0, self._draw), _MIN_REDRAW_INTERVAL_S
        self._paused_at: float | None = None
        self._newest: int | None = None
        self._text = self._subject = ""
        self._total, self._before, self._fraction, self._task_fraction = 0, 0, 0.0, 0.0
        # When the work began, and when each of its bands was finished.
        self._times = [time.monotonic()]
        controller.job_started.connect(self._begin)
        controller.event_received.connect(self._receive)
        controller.job_ended.connect(self._draw)
        controller.run_changed.connect(lambda: self.notices.show_run(controller.require_current().run))
        controller.state_changed.connect(self._state_changed)
        controller.message.connect(self.say)
        controller.failed.connect(lambda text: self.say(text, error=True))
        controller.user_acted.connect(self._user_acted)
        self.say("")
        self._state_changed(controller.state)

    def say(self, text: str, *, error: bool = False) -> None:
        if error != bool(self.error):
            self.line.setStyleSheet(f"color: {RED}; font-weight: bold" if error else "")
        self.error, self._text = text if error else None, ""
        self.line.setText(text)
        self.line.setVisible(bool(text))

    def _user_acted(self) -> None:
        if self.error:
            self.say("")
        self._show_outlook()

    def _show_outlook(self) -> None:
        self.outlook.setText(text := _outlook(self._controller))
        self.outlook.setVisible(bool(text) and self._controller.state.bands_steady)

    def _begin(self, bands: int, before: int) -> None:
        self._total, self._before, self._times, self._subject = bands, before, [time.monotonic()], ""
        self._fraction = before / (bands + before) if bands else self.bar.value / _BAR_STEPS
        self.say("Preparing…")

    def _receive(self, event: Event) -> None:
        run = self._controller.run
        match event:
            case Notice():
                self.notices.add(event)
            case Progress(stage, fraction):
                self._describe(stage, fraction)
            case Iteration(index, step, steps) if run:
                self._subject = f"Fusing {run.scene.label(index)}"
                self._describe("Tuning", (step + 1) / steps)
            case Band(index) if run:
                self._subject, self._newest = f"Fused {run.scene.label(index)}", index
                self._times.append(time.monotonic())
                self._describe("", 1)
        if not self._timer.isActive():
            self._timer.start(round(1000 * self._redraw_interval))

    def _describe(self, stage: str, fraction: float) -> None:
        """Describe the current stage, or the overall progress once a finished band gives the pace."""
        done, before, total = len(self._times) - 1, self._before, max(self._before + self._total, 1)
        if self._controller.state.task:
            self._text, self._task_fraction = f"{stage}…", fraction
        elif not done:
            self._text = f"{self._subject}: {stage.lower()}…" if self._subject else f"{stage}…"
            if stage == "Tuning":
                self._fraction = max(self._fraction, (before + fraction / 2) / total)
        else:
            # The first band's time includes the preparation for all bands, so it is left out if possible.
            times = self._times[1:][-_PACE_BANDS:] if done > 1 else self._times
            pace = max((times[-1] - times[0]) / (len(times) - 1), 1e-6)
            reached = done + min((time.monotonic() - times[-1]) / pace, 0.95)
            left = format_duration(pace * (self._total - reached))
            self._text = f"{self._subject}: {before + done} of {total}, {left} left"
            self._fraction = max(self._fraction, (before + reached) / total)

    def _draw(self) -> None:
        began, controller = time.monotonic(), self._controller
        self._timer.stop()
        if self._newest is not None:
            newest, self._newest = self._newest, None
            controller.workers.call_safely(controller.panels.grow, newest)
        if self._text and not (controller.state.bands_steady or self.error):
            self.say(self._text)
        if not controller.state.idle:
            self.bar.value = round(
                _BAR_STEPS * min(self._task_fraction if controller.state.task else self._fraction, 1)
            )
        self.drawing.emit()
        # Drawing holds the GIL, so on a slow display it must leave most of the time to the workers.
        self._redraw_interval = min(max(_MIN_REDRAW_INTERVAL_S, 4 * (time.monotonic() - began)), 0.5)

    def _state_changed(self, state: DockState) -> None:
        now, run = time.monotonic(), self._controller.run
        if state.paused and self._paused_at is None:
            self._paused_at = now
            self.say("Paused.")
        elif not state.paused and self._paused_at is not None:
            self._times, self._paused_at = [mark + now - self._paused_at for mark in self._times], None
        if state.idle:
            self.bar.value = round(_BAR_STEPS * state.finished / len(run.fused)) if run else 0
        self._show_outlook()


def _outlook(controller: Controller) -> str:
    """Say what Run and Export would do now."""
    current, run, paired = controller.current, controller.run, controller.selection.paired
    if not (current and run and run.finished):
        return "Press Run to sharpen the cube." if paired else "Open a cube and its PAN, or a sample."
    export = f"Export writes only {band_count(run)}." if len(run.finished) < len(run.fused) else ""
    if controller.state.working or not paired:
        return export
    try:
        changed = controller.request().difference(current.request)
    except InputError:
        changed = "a setting"
    changed = changed or (None if controller.sliders_describe_run else "a slider")
    if run.remaining and not changed:
        return f"Pressing Run continues from band {run.scene.numbers[run.remaining[0]]}. {export}"
    return f"Pressing Run starts again{f', since {changed} changed' if changed else ''}. {export}".strip()


def format_duration(seconds: float) -> str:
    """Format a duration, as in "40 s", "12 min" or "2 h 05 min"."""
    if seconds < 90:
        return f"{max(round(seconds), 1)} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes:02d} min" if hours else f"{minutes} min"
