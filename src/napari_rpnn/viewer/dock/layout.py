"""Helpers for laying out the dock."""

import textwrap
from collections.abc import Sequence
from typing import Any

from magicgui.widgets import Container, Table, Widget
from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtWidgets import (
    QAbstractSpinBox,
    QBoxLayout,
    QComboBox,
    QFrame,
    QGridLayout,
    QHeaderView,
    QLabel,
    QScrollArea,
    QSizePolicy,
    QSlider,
    QStyledItemDelegate,
    QWidget,
)

SPACING = 4
_UNLIMITED = 2**24 - 1  # Qt's largest width.


class _WheelGuard(QObject):
    """Passes the mouse wheel on to what lies behind a control, such as a page that scrolls."""

    def eventFilter(self, _: object, event: QEvent | None) -> bool:
        if event is None or event.type() != QEvent.Type.Wheel:
            return False
        event.ignore()
        return True


def polish_controls(dock: QWidget) -> None:
    """Wrap every tooltip, let no list's longest entry set the width, and let the mouse wheel change no value."""
    guard: Any = _WheelGuard()
    guard.setParent(dock)
    for widget in dock.findChildren(QWidget):
        widget.setToolTip(textwrap.fill(widget.toolTip(), 60))
        if isinstance(widget, QComboBox | QAbstractSpinBox | QSlider):
            widget.installEventFilter(guard)
        if isinstance(widget, QComboBox):
            widget.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
            widget.setMinimumContentsLength(3)


def make_label(text: str = "", *, small: bool = False) -> QLabel:
    """Make a label that wraps, can be copied from, and does not interpret markup in a file's name."""
    label = QLabel(text)
    if small:
        label.setStyleSheet("font-size: 8pt")
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setWordWrap(True)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    label.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
    return label


def make_table() -> Table:
    """Make a compact, read-only table whose rows can be clicked."""
    table = Table()
    table.read_only = True
    view = table.native
    view.setItemDelegate(QStyledItemDelegate(view))  # magicgui's own would drop trailing zeros.
    view.setSelectionBehavior(view.SelectionBehavior.SelectRows)
    view.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
    view.setStyleSheet("* { font-size: 8pt } QHeaderView::section { padding: 1px 4px; min-width: 0 }")
    view.verticalHeader().hide()
    view.verticalHeader().setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
    view.horizontalHeader().setStretchLastSection(True)
    view.horizontalHeader().setDefaultAlignment(Qt.AlignmentFlag.AlignLeft)
    return table


def show_rows(table: Table, header: list[str], rows: list[list[str]]) -> None:
    table.set_value((rows, [], header))
    # Under napari's style, Qt's own widths clip the headings. The last column takes what is left.
    for at, texts in enumerate([*zip(header[:-1], *rows, strict=False), header[-1:]]):
        table.native.setColumnWidth(at, max(map(table.native.fontMetrics().horizontalAdvance, texts)) + 10)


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
    box = fill(Container(labels=False), [widget for _, widget in lines], ())
    grid = QGridLayout()
    box.native.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Fixed)
    box.native.layout().addLayout(grid)
    grid.setColumnStretch(1, 1)
    for at, (text, widget) in enumerate(lines):
        grid.addWidget(QLabel(text), at, 0)
        grid.addWidget(widget.native, at, 1)
    return box


def scrolling(box: Container) -> QScrollArea:
    """Give a container the room that is there, and a scroll bar when it needs more."""
    area = QScrollArea()
    area.setWidgetResizable(True)
    area.setFrameShape(QFrame.Shape.NoFrame)
    area.setWidget(box.native)
    return area


def fill(box: Container, items: Sequence[Any], grow: Sequence[int]) -> Container:
    box.extend([item for item in items if isinstance(item, Widget)])
    box.margins = (0, 0, 0, 0)
    layout = box.native.layout()
    layout.setSpacing(SPACING)
    for at, item in enumerate(items):
        if not isinstance(item, Widget):
            layout.insertWidget(at, item)
        layout.setStretch(at, int(at in grow))
    return box


def set_wide(box: Container, wide: bool, first_width: int) -> None:
    """Lay a container's parts side by side with the first this wide, or else one above the other."""
    box.native.layout().setDirection(QBoxLayout.Direction.LeftToRight if wide else QBoxLayout.Direction.TopToBottom)
    box[0].min_width = first_width if wide else 0
    box[0].max_width = first_width if wide else _UNLIMITED
