import gc
from dataclasses import replace

import napari
import pytest
from napari.settings import get_settings
from napari.utils.events import disconnect_events
from npe2 import PluginManager
from qtpy.QtCore import QEvent, Qt
from qtpy.QtWidgets import QApplication, QFileDialog

from napari_rpnn import load_sample
from napari_rpnn.methods.rpnn import schedule
from napari_rpnn.viewer.control import measurer
from napari_rpnn.viewer.workers import as_work
from tests.formats import builders
from tests.viewer.user import BANDS, User


@pytest.fixture(scope="session", autouse=True)
def plugins():
    """Find the readers and writers, napari's own among them. A `Viewer` does so, but a `ViewerModel` does not."""
    PluginManager.instance().discover()


@pytest.fixture(scope="session")
def pair():
    """Six bands of a part of the sample that is not square: (cube, PAN, wavelengths)."""
    sample = load_sample()
    cube = replace(sample.cube, data=sample.cube.data.select(BANDS))
    return cube.data[:, :12, :16], sample.pan.data[0, :72, :96], cube.wavelengths[BANDS]


@pytest.fixture
def files(pair, tmp_path):
    """The pair as two GeoTIFFs."""
    cube, pan, wavelengths = pair
    paths = tmp_path / "cube é.tif", tmp_path / "sharp.tif"
    builders.geotiff(paths[0], cube, wavelengths, pixel=30.0)
    builders.geotiff(paths[1], pan, pixel=5.0)
    return paths


@pytest.fixture
def other_files(pair, tmp_path):
    """A second pair of the same size, with other pixels and only four bands."""
    cube, pan, wavelengths = pair
    paths = tmp_path / "B.tif", tmp_path / "B sharp.tif"
    builders.geotiff(paths[0], cube[:4, ::-1] * 2, wavelengths[:4], pixel=30.0)
    builders.geotiff(paths[1], pan[::-1], pixel=5.0)
    return paths


@pytest.fixture(scope="session")
def windows(qapp, tmp_path_factory):
    """The viewer that the next test may use, if any: opening and closing one takes longer than most tests."""
    spare, settings = [], get_settings()
    settings.config_path = tmp_path_factory.mktemp("napari") / "settings.yaml"
    settings.reset()
    yield spare
    for viewer in spare:
        viewer.close()


def new_viewer(side_panels):
    """A viewer without two costs of napari's that have no bearing on the dock."""
    viewer = napari.Viewer(show=False, show_welcome_screen=False)
    # It passes every event of every widget through Python, only to show a hidden menu bar under the mouse.
    QApplication.instance().removeEventFilter(viewer.window._qt_window)
    # It collects garbage after each of these, which is slow among all that torch and pytest hold.
    for change in (viewer.layers.events.removing, viewer.layers.events.begin_batch):
        change.connect(lambda _: gc.freeze())
    if not side_panels:
        for panel in (viewer.window._qt_viewer.controls, viewer.window._qt_viewer.layerButtons):
            disconnect_events(viewer.layers.events, panel)
            disconnect_events(viewer.layers.selection.events, panel)
    return viewer


@pytest.fixture
def side_panels():
    """Let napari's own layer controls and buttons follow the layers. They are slow to build, so most tests do not."""


@pytest.fixture
def viewer(windows, request):
    """An empty viewer. It serves the next test too, unless it was shown or closed, or has `side_panels`."""
    side_panels = "side_panels" in request.fixturenames
    viewer = windows.pop() if windows and not side_panels else new_viewer(side_panels)
    window = viewer.window._qt_window
    yield viewer
    for dock in list(viewer.window.dock_widgets.values()):
        viewer.window.remove_dock_widget(dock.native)
    with viewer.layers.batched_update():
        viewer.canvas.grid.enabled = False
        viewer.layers.selection.clear()  # Or each layer would be selected in turn.
        viewer.layers.clear()
    if side_panels or window.isVisible() or not window.testAttribute(Qt.WidgetAttribute.WA_DeleteOnClose):
        viewer.close()
    else:
        windows.append(viewer)
    QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)


@pytest.fixture
def newcomer(viewer, qtbot, monkeypatch, request):
    """A user at an empty viewer with the dock open.

    The verdict takes longer than these small runs do, so only tests marked `verdict` have one.
    """
    if not request.node.get_closest_marker("verdict"):
        monkeypatch.setattr(measurer, "check_result", lambda *_: as_work(int))
    user = User(viewer, qtbot)
    monkeypatch.setattr(QFileDialog, "getSaveFileName", user.answer_dialog)
    monkeypatch.setattr(QFileDialog, "getOpenFileName", user.answer_dialog)
    user.open_dock()
    yield user
    user.dock.close()
    qtbot.waitUntil(lambda: not user.controller.workers.jobs, timeout=60_000)


@pytest.fixture
def brief_tuning(brief_tuning, monkeypatch):
    """Tune the band beyond the gap briefly too."""
    monkeypatch.setattr(schedule, "MOST", 8)


@pytest.fixture
def user(newcomer, files, brief_tuning):
    """A user who has opened the pair, and turned tuning down to a few iterations."""
    newcomer.viewer.open(list(files), plugin="napari-rpnn")
    newcomer.set(alpha=0.05)
    return newcomer
