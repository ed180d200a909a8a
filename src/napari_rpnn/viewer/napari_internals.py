"""The only uses of napari's private members. Each does nothing if a later napari lacks the member."""

from collections.abc import Callable
from typing import Any


def main_window(viewer: Any) -> Any:
    """Return the viewer's QMainWindow. napari has no public way to learn that it closes."""
    return getattr(viewer.window, "_qt_window", None)


def slice_in_background(viewer: Any) -> Callable[[], None]:
    """Have this viewer read its layers off the GUI thread, and return a function that undoes that.

    napari's public switch is a saved preference, which would affect every later window.
    """
    slicer = getattr(viewer, "_layer_slicer", None)
    if slicer is None or (was_synchronous := getattr(slicer, "_force_sync", None)) is None:
        return lambda: None

    def set_synchronous(value: bool) -> None:
        slicer._force_sync = value  # noqa: SLF001, RUF100  napari has no public switch for one viewer.

    set_synchronous(False)
    return lambda: set_synchronous(was_synchronous)
