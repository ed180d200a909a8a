"""Helpers for laying out the dock."""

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

SPACING = 4
_CONTROLS_WIDTH = 340


def qt_widget(widget: Any) -> QWidget:
    """Return the Qt widget of a magicgui control. A Qt widget passes through."""
    widget = getattr(widget, "native", widget)
    if isinstance(widget, QComboBox):  # Otherwise the longest layer name would set the dock's width.
        widget.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        widget.setMinimumContentsLength(4)
    return widget


def wrap_tooltip(text: str) -> str:
    """Break a tooltip into lines, since Qt does not wrap plain ones."""
    return textwrap.fill(text, 60)


def make_label(text: str = "") -> QLabel:
    """Make a label that wraps, can be copied from, and does not interpret markup in a file's name."""
    label = QLabel(text)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setWordWrap(True)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    label.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
    return label


def hbox(*widgets: Any, grow: int | None = None) -> QWidget:
    """Put widgets side by side. They share the width equally, unless the one at index `grow` takes the rest."""
    box = QWidget()
    layout = QHBoxLayout(box)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(SPACING)
    for at, widget in enumerate(widgets):
        layout.addWidget(qt_widget(widget), int(grow in (None, at)))
    return box


def form_box(*lines: Any) -> QWidget:
    """Lay out lines of controls, each a widget or a (label, widget)."""
    box = QWidget()
    layout = QFormLayout(box)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(SPACING)
    layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    for line in lines:
        if isinstance(line, tuple):
            label, widget = QLabel(line[0]), qt_widget(line[1])
            label.setToolTip(widget.toolTip())
            layout.addRow(label, widget)
        else:
            layout.addRow(qt_widget(line))
    return box


def vbox(*widgets: Any, grow: Sequence[int] = ()) -> QWidget:
    """Stack widgets. Those at the indices `grow` share the spare height, which is otherwise left at the bottom."""
    box = QWidget()
    layout = QVBoxLayout(box)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(SPACING)
    for at, widget in enumerate(widgets):
        layout.addWidget(qt_widget(widget), int(at in grow))
    if not grow:
        layout.addStretch()
    return box


def in_scroll_area(widget: QWidget) -> QScrollArea:
    area = QScrollArea()
    area.setWidget(widget)
    area.setWidgetResizable(True)
    area.setFrameShape(QFrame.Shape.NoFrame)
    return area


class SplitPanel(QWidget):
    """Controls and their output: one above the other in a tall dock, and side by side in a wide one."""

    def set_parts(self, controls: QWidget | None, figure: QWidget, width: int = _CONTROLS_WIDTH) -> None:
        self._controls, self._width = controls, width
        self._box = QBoxLayout(QBoxLayout.Direction.TopToBottom, self)
        self._box.setContentsMargins(SPACING, SPACING, SPACING, SPACING)
        if controls:
            self._box.addWidget(controls)
        self._box.addWidget(figure, 1)

    def set_wide(self, wide: bool) -> None:
        self._box.setDirection(QBoxLayout.Direction.LeftToRight if wide else QBoxLayout.Direction.TopToBottom)
        if self._controls:
            self._controls.setMinimumWidth(self._width if wide else 0)
            self._controls.setMaximumWidth(self._width if wide else 2**24 - 1)


class ReadOnlyTable(QTableWidget):
    """A read-only table whose rows can be clicked."""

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
