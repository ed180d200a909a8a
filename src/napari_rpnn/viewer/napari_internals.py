"""All that relies on how napari builds its window. Each does nothing if a later napari builds it otherwise."""

from typing import Any

from qtpy.QtWidgets import QWidget


def main_window(viewer: Any) -> Any:
    """Return the viewer's QMainWindow. napari has no public way to learn that it closes."""
    return getattr(viewer.window, "_qt_window", None)


def canvas_widget(viewer: Any) -> Any:
    """Return the widget that the layers are drawn in."""
    window = main_window(viewer)
    centre = window.centralWidget() if window else None
    widgets = centre.findChildren(QWidget) if centre else []
    return next((widget for widget in widgets if widget.inherits("QOpenGLWidget")), None)


def show_slice_numbers(viewer: Any, shown: bool) -> None:
    """Show or hide the count beside napari's sliders, which starts at 0 where band numbers start at 1."""
    if window := main_window(viewer):
        for name in ("slice_label", "slice_label_sep"):
            for widget in window.centralWidget().findChildren(QWidget, name):
                widget.setVisible(shown)
