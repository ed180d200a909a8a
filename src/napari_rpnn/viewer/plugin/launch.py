"""Opening napari with the dock, for the commands `view` and `demo`."""

from collections.abc import Sequence
from pathlib import Path

import napari
from qtpy.QtCore import QTimer

from napari_rpnn.viewer.dock.main_widget import Dock
from napari_rpnn.viewer.layers.image_layers import LayerData
from napari_rpnn.viewer.plugin.reader import read_layers
from napari_rpnn.viewer.plugin.sample import misaligned_sample_layers


def launch(hs: Path | None = None, pan: Path | None = None, more: Sequence[Path] = (), *, demo: bool = False) -> None:
    """Open the window on some files, or with `demo` start fusing the sample. Return when it is closed.

    Raises:
        InputError: If a file cannot be read, before any window opens.
    """
    paths = [path for path in (hs, pan, *more) if path]
    viewer, dock = open_window(read_layers(paths) if paths or not demo else misaligned_sample_layers())
    if demo:
        QTimer.singleShot(0, dock.run.native.click)
    napari.run()
    del viewer


def open_window(layers: list[LayerData]) -> tuple[napari.Viewer, Dock]:
    """Open a viewer with the layers and the dock."""
    viewer = napari.Viewer(title="napari-rpnn", show=False)
    for data, options, _ in layers:
        viewer.add_image(data, **options)
    _, dock = viewer.window.add_plugin_dock_widget("napari-rpnn")
    viewer.show()
    return viewer, dock
