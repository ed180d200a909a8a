from dataclasses import replace

import pytest
from npe2 import PluginManager
from qtpy.QtWidgets import QFileDialog

from napari_rpnn import load_sample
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
def newcomer(make_napari_viewer, qtbot, monkeypatch):
    """A user at an empty viewer with the dock open."""
    user = User(make_napari_viewer(), qtbot)
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: user.answer)
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: user.answer)
    user.open_dock()
    yield user
    user.dock.close()
    qtbot.waitUntil(lambda: not user.controller.workers.jobs, timeout=60_000)


@pytest.fixture
def user(newcomer, files):
    """A user who has opened the pair, and turned tuning down to a few iterations."""
    newcomer.viewer.open(list(files), plugin="napari-rpnn")
    newcomer.set(alpha=0.05)
    return newcomer
