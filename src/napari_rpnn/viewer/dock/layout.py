"""The small parts that the dock is laid out with."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QAbstractItemView,
    QBoxLayout,
    QComboBox,
    QFormLayout,
    QFrame,
    QHBoxLayout,
    QHeaderView,
    QLabel,
    QScrollArea,
    QSizePolicy,
    QTableWidget,
    QTableWidgetItem,
    QVBoxLayout,
    QWidget,
)

GAP = 4
#: The width of a column of controls.
COLUMN = 340


def native(widget: Any) -> QWidget:
    """The Qt widget of a magicgui control, or a Qt widget itself."""
    widget = getattr(widget, "native", widget)
    if isinstance(widget, QComboBox):  # Or the longest layer name would set the dock's width.
        widget.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        widget.setMinimumContentsLength(4)
    return widget


def tip(text: str) -> str:
    """A tooltip in lines, since Qt does not wrap plain ones."""
    return textwrap.fill(text, 60)


def note(text: str = "") -> QLabel:
    """A label that wraps, can be copied from, and never takes a file's name for markup."""
    label = QLabel(text)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setWordWrap(True)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    label.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
    return label


def row(*widgets: Any, grow: int | None = None) -> QWidget:
    """Widgets side by side. They share the width equally, unless the one at `grow` takes what is spare."""
    box = QWidget()
    layout = QHBoxLayout(box)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(GAP)
    for at, widget in enumerate(widgets):
        layout.addWidget(native(widget), int(grow in (None, at)))
    return box


def column(*lines: Any) -> QWidget:
    """Lines of controls, each a widget or a (label, widget)."""
    box = QWidget()
    layout = QFormLayout(box)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(GAP)
    layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    for line in lines:
        if isinstance(line, tuple):
            label, widget = QLabel(line[0]), native(line[1])
            label.setToolTip(widget.toolTip())
            layout.addRow(label, widget)
        else:
            layout.addRow(native(line))
    return box


def stack(*widgets: Any, grow: Sequence[int] = ()) -> QWidget:
    """Widgets one above the other. Those at `grow` share the spare height, or else it is left below."""
    box = QWidget()
    layout = QVBoxLayout(box)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(GAP)
    for at, widget in enumerate(widgets):
        layout.addWidget(native(widget), int(at in grow))
    if not grow:
        layout.addStretch()
    return box


def scrolled(widget: QWidget) -> QScrollArea:
    area = QScrollArea()
    area.setWidget(widget)
    area.setWidgetResizable(True)
    area.setFrameShape(QFrame.Shape.NoFrame)
    return area


class SplitPanel(QWidget):
    """Controls and what they show: one above the other in a tall dock, and side by side in a wide one."""

    def fill(self, controls: QWidget | None, figure: QWidget, width: int = COLUMN) -> None:
        self._controls, self._width = controls, width
        self._box = QBoxLayout(QBoxLayout.Direction.TopToBottom, self)
        self._box.setContentsMargins(GAP, GAP, GAP, GAP)
        if controls:
            self._box.addWidget(controls)
        self._box.addWidget(figure, 1)

    def set_wide(self, wide: bool) -> None:
        self._box.setDirection(QBoxLayout.Direction.LeftToRight if wide else QBoxLayout.Direction.TopToBottom)
        if self._controls:
            self._controls.setMinimumWidth(self._width if wide else 0)
            self._controls.setMaximumWidth(self._width if wide else 2**24 - 1)


class ReadOnlyTable(QTableWidget):
    """A table to read, whose rows can be clicked."""

    def __init__(self) -> None:
        super().__init__()
        self.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.setMinimumHeight(60)
        self.setStyleSheet("QHeaderView::section { padding: 1px 4px; min-width: 0 }")
        side, top = self.verticalHeader(), self.horizontalHeader()
        if side is not None and top is not None:
            side.hide()
            side.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
            top.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
            top.setStretchLastSection(True)
            top.setDefaultAlignment(Qt.AlignmentFlag.AlignLeft)

    def show_rows(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        rows = list(rows)
        self.setColumnCount(len(header))
        self.setRowCount(len(rows))
        self.setHorizontalHeaderLabels(header)
        for down, cells in enumerate(rows):
            for across, cell in enumerate(cells):
                text = f"{cell:.4g}" if isinstance(cell, float) else "" if cell is None else str(cell)
                self.setItem(down, across, QTableWidgetItem(text))
