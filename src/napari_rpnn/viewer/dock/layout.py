"""Helpers for laying out the dock."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from magicgui.widgets import Container, Widget
from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QAbstractItemView,
    QBoxLayout,
    QComboBox,
    QGridLayout,
    QHeaderView,
    QLabel,
    QSizePolicy,
    QTableWidget,
    QTableWidgetItem,
)

SPACING = 4


def wrap_tooltip(text: str) -> str:
    """Break a tooltip into lines, since Qt does not wrap plain ones."""
    return textwrap.fill(text, 60)


def make_label(text: str = "", *, small: bool = False) -> QLabel:
    """Make a label that wraps, can be copied from, and does not interpret markup in a file's name."""
    label = QLabel(text)
    label.setStyleSheet("font-size: 8pt" * small)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setWordWrap(True)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    label.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
    return label


def row(*items: Any, grow: Sequence[int] | None = None) -> Container:
    """Put widgets of magicgui or Qt side by side. They share the width, unless those at the indices `grow` do."""
    return fill(Container(layout="horizontal", labels=False), items, range(len(items)) if grow is None else grow)


def column(*items: Any, grow: Sequence[int] = ()) -> Container:
    """Stack widgets. Those at the indices `grow` share the spare height, which is otherwise left at the bottom."""
    box = fill(Container(labels=False), items, grow)
    box.native.layout().addStretch(int(not grow))
    return box


def labelled(*lines: tuple[str, Widget]) -> Container:
    """Stack magicgui widgets, each after its label."""
    # magicgui's own labels are clipped, since it measures them in a smaller font than napari's.
    box, grid = fill(Container(labels=False), [widget for _, widget in lines], ()), QGridLayout()
    box.native.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Fixed)
    box.native.layout().addLayout(grid)
    grid.setColumnStretch(1, 1)
    for at, (text, widget) in enumerate(lines):
        grid.addWidget(QLabel(text), at, 0)
        grid.addWidget(widget.native, at, 1)
    return box


def fill(box: Container, items: Sequence[Any], grow: Sequence[int]) -> Container:
    box.extend([item for item in items if isinstance(item, Widget)])
    box.margins, layout = (0, 0, 0, 0), box.native.layout()
    layout.setSpacing(SPACING)
    for at, item in enumerate(items):
        if not isinstance(item, Widget):
            layout.insertWidget(at, item)
        elif isinstance(item.native, QComboBox):  # Otherwise the longest layer name would set the dock's width.
            item.native.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
            item.native.setMinimumContentsLength(3)
        layout.setStretch(at, int(at in grow))
    return box


def set_wide(box: Container, wide: bool, first_width: int) -> None:
    """Lay a container's parts side by side with the first this wide, or else one above the other."""
    box.native.layout().setDirection(QBoxLayout.Direction.LeftToRight if wide else QBoxLayout.Direction.TopToBottom)
    box[0].min_width, box[0].max_width = (first_width, first_width) if wide else (0, 2**24 - 1)


class ReadOnlyTable(QTableWidget):
    """A read-only table whose rows can be clicked."""

    def __init__(self) -> None:
        super().__init__()
        self.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.setStyleSheet("QHeaderView::section { padding: 1px 4px; min-width: 0 }")
        side, top = self.verticalHeader(), self.horizontalHeader()
        if side is not None and top is not None:
            side.hide()
            side.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
            top.setStretchLastSection(True)
            top.setDefaultAlignment(Qt.AlignmentFlag.AlignLeft)

    def show_rows(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        rows = list(rows)
        self.setColumnCount(len(header))
        self.setRowCount(len(rows))
        self.setHorizontalHeaderLabels(header)
        for down, cells in enumerate(rows):
            for across, cell in enumerate(cells):
                self.setItem(down, across, QTableWidgetItem(str(cell)))
        # Under napari's style, Qt's own widths clip the headings.
        for across, texts in enumerate(zip(header, *rows, strict=True)):
            measured = texts if across < len(header) - 1 else texts[:1]  # The last column takes what is left.
            self.setColumnWidth(across, max(self.fontMetrics().horizontalAdvance(str(one)) for one in measured) + 10)
