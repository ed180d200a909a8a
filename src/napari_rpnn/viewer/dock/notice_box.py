"""The notices of the current run."""

from html import escape

from qtpy.QtGui import QTextCursor
from qtpy.QtWidgets import QPlainTextEdit, QSizePolicy

from napari_rpnn.events import Notice
from napari_rpnn.runs.run import Run
from napari_rpnn.viewer.dock.plots import ORANGE

# The readers' notes name the command line's flags.
_CONTROLS = {
    ": --calibrate ": ": opening it with Calibrate ticked, under Setup, ",
    ": --image ": ": the box On opening, under Setup, ",
}


class NoticeBox(QPlainTextEdit):
    """Lists each notice once. Those that put the result in doubt come first, in bold orange, so they stay in view."""

    def __init__(self) -> None:
        super().__init__()
        self._notices: dict[Notice, None] = {}
        self.setReadOnly(True)
        self.setPlaceholderText("What was assumed or measured appears here.")
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.setMinimumHeight(56)

    def show_run(self, run: Run) -> None:
        """Replace the notices with those of a run, and of the bands that it has already."""
        records = [versions[-1] for versions in run.records.values()]
        of_bands = [Notice(text, text in record.doubts) for record in records for text in record.notices]
        self._notices = dict.fromkeys([*run.fusion.notices, *of_bands])
        self._write()

    def add(self, notice: Notice) -> None:
        if notice not in self._notices:
            self._notices[notice] = None
            self._write()

    def _write(self) -> None:
        self.clear()
        for notice in sorted(self._notices, key=lambda notice: not notice.doubt):
            text = escape(notice.text)
            for flag, control in _CONTROLS.items():
                text = text.replace(flag, control)
            style = f"color: {ORANGE}; font-weight: bold" * notice.doubt
            self.appendHtml(f"<span style='white-space: pre-wrap; {style}'>{'Warning: ' * notice.doubt}{text}</span>")
        self.moveCursor(QTextCursor.MoveOperation.Start)
