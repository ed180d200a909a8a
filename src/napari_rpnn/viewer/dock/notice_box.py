"""The notices of the current run."""

from collections.abc import Iterable

from qtpy.QtGui import QColor, QFont, QTextCharFormat, QTextCursor
from qtpy.QtWidgets import QPlainTextEdit, QSizePolicy

from napari_rpnn.events import Notice
from napari_rpnn.runs.run import Run
from napari_rpnn.viewer.dock.plots import ORANGE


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
        self._write(self._notices)

    def add(self, notice: Notice) -> None:
        if notice not in self._notices:
            self._notices[notice] = None
            self._write(self._notices)

    def _write(self, notices: Iterable[Notice]) -> None:
        warning = QTextCharFormat()
        warning.setForeground(QColor(ORANGE))
        warning.setFontWeight(QFont.Weight.Bold)
        self.clear()
        cursor = QTextCursor(self.document())
        for at, notice in enumerate(sorted(notices, key=lambda notice: not notice.doubt)):
            text = f"Warning: {notice.text}" if notice.doubt else notice.text
            cursor.insertText("\n" * bool(at) + text, warning if notice.doubt else QTextCharFormat())
        self.moveCursor(QTextCursor.MoveOperation.Start)
