"""The notices of the current run."""

from html import escape

from qtpy.QtCore import Qt
from qtpy.QtGui import QTextCursor
from qtpy.QtWidgets import QHBoxLayout, QPlainTextEdit, QScrollBar, QSizePolicy, QToolButton

from napari_rpnn.notices import Notice, stored_notices
from napari_rpnn.runs.run import Run
from napari_rpnn.viewer.dock.plots import ORANGE


class NoticeBox(QPlainTextEdit):
    """Lists each notice once. Those that put the result in doubt come first, in bold orange, so they stay in view.

    Measurements wait behind a button in its corner.
    """

    def __init__(self) -> None:
        super().__init__()
        self._notices: dict[Notice, None] = {}
        self.setReadOnly(True)
        self.setPlaceholderText("What was assumed or measured appears here.")
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.setMinimumHeight(56)
        self.details = QToolButton()
        self.details.setText("Details")
        self.details.setToolTip("Also show what was measured.")
        self.details.setCheckable(True)
        self.details.toggled.connect(self._write)
        corner = QHBoxLayout(self)  # Not of the viewport, whose children scroll away.
        corner.setContentsMargins(0, 0, QScrollBar().sizeHint().width(), 0)
        corner.addWidget(self.details, alignment=Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignBottom)

    def show_run(self, run: Run) -> None:
        """Replace the notices with those of a run, and of the bands that it has already."""
        records = [versions[-1] for versions in run.records.values()]
        of_bands = [notice for record in records for notice in stored_notices(vars(record))]
        self._notices = dict.fromkeys([*run.fusion.notices, *of_bands])
        self._write()

    def add(self, notice: Notice) -> None:
        if notice not in self._notices:
            self._notices[notice] = None
            self._write()

    def _write(self) -> None:
        self.clear()
        shown = (notice for notice in self._notices if self.details.isChecked() or not notice.detail)
        for notice in sorted(shown, key=lambda notice: not notice.doubt):
            text = escape(notice.text)
            style = f"color: {ORANGE}; font-weight: bold" * notice.doubt
            self.appendHtml(f"<span style='white-space: pre-wrap; {style}'>{'Warning: ' * notice.doubt}{text}</span>")
        self.moveCursor(QTextCursor.MoveOperation.Start)
