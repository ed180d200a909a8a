"""The reader, the writer, the sample, and layers that came from elsewhere."""

from pathlib import Path

import dask.array
import numpy as np
import pytest
import tifffile
from magicgui.widgets import Container
from napari.components import ViewerModel
from napari.layers import Image
from npe2 import PluginManager, PluginManifest
from npe2.cli import app as npe2_command
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtCore import QSize, Qt
from qtpy.QtWidgets import QFileDialog
from typer.testing import CliRunner

import napari_rpnn
from napari_rpnn import InputError, Product, Raster, pansharpen, read
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.viewer.layers import image_layers, pyramids
from napari_rpnn.viewer.layers.layer_input import LayerInput
from napari_rpnn.viewer.plugin import launch
from napari_rpnn.viewer.plugin.reader import get_reader
from tests.formats import builders
from tests.pairs import reference
from tests.viewer.user import User


def raster_of(layer):
    return LayerInput.of(layer).load()[0]


def extent(layer):
    return layer._extent_world_augmented[:, -2:]


def test_the_manifest_is_valid():
    manifest = Path(napari_rpnn.__file__).with_name("napari.yaml")
    assert "valid!" in CliRunner().invoke(npe2_command, ["validate", "--imports", str(manifest)]).stdout


def test_the_reader_leaves_pictures_to_napari(files, tmp_path):
    tifffile.imwrite(tmp_path / "photo.tif", np.zeros((8, 8, 3), np.uint8))
    assert get_reader(str(tmp_path / "photo.tif")) is None
    assert get_reader(str(tmp_path / "missing.png")) is None
    assert get_reader([str(path) for path in files])
    tifffile.imwrite(tmp_path / "pan.tif", np.zeros((8, 8), np.uint16))
    assert get_reader(str(tmp_path / "pan.tif"))
    plugins = PluginManager()
    plugins.register(PluginManifest.from_distribution("napari-rpnn"))
    names = ("a.png", "a.jpg", "a.txt", "a.npy", "A.HE5", "LC08_L1TP_193023_20220724_20220802_02_T1_MTL.txt")
    assert [name for name in names if list(plugins.iter_compatible_readers(name))] == list(names[-2:])


@pytest.mark.parametrize("interleave", ["band", "pixel"])
def test_a_file_that_napari_opened_keeps_its_wavelengths_and_grid(pair, tmp_path, interleave):
    builders.geotiff(tmp_path / "cube.tif", pair[0], pair[2], interleave=interleave)
    (layer,) = ViewerModel().open(tmp_path / "cube.tif", plugin="napari")
    layer.data = layer.data * 2
    raster = raster_of(layer)
    assert_array_equal(raster.data[:], pair[0] * 2)
    assert_allclose(raster.wavelengths, pair[2])
    assert raster.grid == read(tmp_path / "cube.tif").cube.grid


def test_a_dropped_product_and_the_sample_are_picked_and_overlay(newcomer, pair, tmp_path):
    viewer, picker = newcomer.viewer, newcomer.pickers
    cube, pan = viewer.open(builders.prisma(tmp_path / "PRS_L2D.he5", *pair), plugin=None)
    assert (picker.cube.value, picker.pan.value) == (cube, pan)
    assert_allclose(extent(cube), extent(pan))
    assert_allclose(extent(pan), [[0, 0], [72 * 5, 96 * 5]])
    assert_allclose(cube.metadata["wavelengths"], pair[2])
    cube, pan = viewer.open_sample("napari-rpnn", "indian-pines")
    assert (picker.cube.value, picker.pan.value) == (cube, pan)
    assert_allclose(extent(cube), extent(pan))
    cube.name = "<i>mine</i>"
    newcomer.settle()
    assert picker.cube.current_choice == "<i>mine</i>"
    assert "Press Run" in newcomer.said


def test_layers_of_other_plugins_are_fused(newcomer, pair):
    cube, pan, wavelengths = pair
    newcomer.viewer.add_image([pan, pan[::2, ::2]], multiscale=True, scale=(2, 2), translate=(10, 30))
    newcomer.viewer.add_image(dask.array.from_array(cube), metadata={"Wavelength": list(wavelengths / 1000)})
    newcomer.viewer.add_points([[0, 1, 1]])
    newcomer.set(method="gsa")
    newcomer.press(newcomer.dock.run)
    assert_allclose(newcomer.fused, pansharpen(*pair, method="gsa"), rtol=1e-5)
    assert_allclose(extent(newcomer.layer("Fused")), extent(newcomer.viewer.layers[0]))
    assert len(newcomer.controller.pairs.images) == 2


def test_plain_layers_as_rasters(pair):
    cube, _, wavelengths = pair
    last = raster_of(Image(np.moveaxis(cube, 0, 2), metadata={"wavelengths": wavelengths}))
    assert_array_equal(last.data[:], cube)
    assert_array_equal(raster_of(Image(cube[None])).data[:], cube)
    assert_array_equal(raster_of(Image(np.moveaxis(cube[:3], 0, 2), rgb=True)).data[:], cube[:3])
    assert "do not match" in raster_of(Image(cube, metadata={"wl": [400, 500]})).notes[0]
    assert "cannot be read" in raster_of(Image(cube, metadata={"wl": {"a": 1}})).notes[0]
    with pytest.raises(InputError, match="2 or 3 axes"):
        raster_of(Image(np.zeros((2, 5, 6, 7))))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_lazy_cube_reads_one_band_at_a_time_and_may_have_an_empty_one():
    bands = set()

    def reading(band, rows, cols):
        bands.add(band)
        return np.float32(np.nan if band == 3 else band)

    viewer = ViewerModel()
    ((data, options, _),) = image_layers.product_layers(Product(Raster(LazyCube((200, 300, 300), reading), "cube")))
    layer = viewer.add_image(data, **options)
    viewer.dims.set_point(0, 3)
    assert np.isfinite(layer.contrast_limits).all()
    assert bands <= {0, 3, 99}


def test_a_pyramid_reads_only_the_band_in_view():
    bands = set()

    def reading(band, rows, cols):
        bands.add(band)
        return np.float32(band)

    viewer = ViewerModel()
    layer = viewer.add_image(pyramids.lazy_layer_data(LazyCube((200, 7200, 7200), reading)), contrast_limits=(0, 1))
    bands.clear()
    viewer.dims.set_point(0, 17)
    assert layer.multiscale
    assert bands == {17}


@pytest.mark.usefixtures("brief_tuning")
def test_a_large_scene_is_lazy_and_grows_as_a_pyramid(newcomer, files, monkeypatch):
    for module, name, value in (
        (pyramids, "MAX_SINGLE_SCALE_SIDE", 40),
        (pyramids, "_MAX_COARSEST_SIDE", 30),
        (image_layers, "_MAX_IN_MEMORY", 0),
    ):
        monkeypatch.setattr(module, name, value)
    cube, pan = newcomer.viewer.open(list(files), plugin="napari-rpnn")
    assert isinstance(cube.data, LazyCube)
    assert pan.multiscale
    newcomer.set(alpha=0.05)
    newcomer.press(newcomer.dock.run)
    fused, expected = newcomer.layer("Fused"), reference(*files, alpha=0.05)
    assert_array_equal(np.asarray(fused.data[2]), expected[:, ::4, ::4])
    exp, exact = newcomer.layer("EXP"), newcomer.controller.run.exp[:]
    assert_array_equal(np.asarray(exp.data[0]), exact)
    assert 0 < np.abs(np.asarray(exp.data[2]) - exact[:, ::4, ::4]).mean() < 0.02 * exact.mean()
    newcomer.slide_to(2)
    newcomer.until(lambda: fused.loaded)
    assert_array_equal(fused._slice.thumbnail.raw, expected[2, ::4, ::4])


@pytest.mark.parametrize("plugin", [None, "napari-rpnn"])
def test_an_ordinary_picture_is_still_saved_by_napari(tmp_path, plugin):
    picture = np.arange(192, dtype=np.uint8).reshape(8, 8, 3)
    Image(picture, rgb=True).save(str(tmp_path / "photo.tif"), plugin=plugin)
    assert_array_equal(tifffile.imread(tmp_path / "photo.tif"), picture, strict=True)


def test_launch_refuses_a_bad_file_before_any_window(tmp_path, monkeypatch):
    monkeypatch.setattr(launch, "open_window", pytest.fail)
    with pytest.raises(InputError, match="does not exist"):
        launch.launch(tmp_path / "missing.tif")


@pytest.mark.usefixtures("brief_tuning")
def test_the_demo_runs_at_once(viewer, qtbot, monkeypatch):
    monkeypatch.setattr(launch.napari, "Viewer", lambda **_: viewer)
    monkeypatch.setattr(launch.napari, "run", lambda: None)
    launch.launch(demo=True)
    (dock,) = viewer.window.dock_widgets.values()
    qtbot.waitUntil(lambda: dock.controller.finished > 0, timeout=120_000)
    dock.stop.native.click()
    qtbot.waitUntil(lambda: not dock.controller.workers.jobs, timeout=120_000)
    assert "misalign" in dock.opening.pairs.current_choice
    dock.close()


@pytest.mark.usefixtures("side_panels")
def test_from_the_plugins_menu_the_dock_lies_below_and_fits_a_laptop(viewer, qtbot, files, monkeypatch):
    user = User(viewer, qtbot)
    viewer.show()
    window = user.viewer.window._qt_window
    (action,) = (one for one in user.viewer.window.plugins_menu.actions() if "R-PNN" in one.text())
    action.trigger()
    user.open_dock(*user.viewer.window.dock_widgets.values())
    window.resize(1366, 740)
    monkeypatch.setattr(QFileDialog, "getOpenFileNames", lambda *_: (list(map(str, files)), ""))
    user.press(user.dock.opening.open)
    user.fuse(method="gsa")
    assert isinstance(user.dock, Container)
    assert window.size() == QSize(1366, 740)
    assert min(user.viewer.canvas.viewbox_size(user.viewer.layers)) > 320
    page = user.dock.tabs.currentWidget()
    assert page.widget().size() == page.viewport().size()  # It need not scroll.
    line = user.dock.status.line
    user.dock.status.say("A long message is not cut short. " * 12)
    user.until(lambda: line.height() >= line.heightForWidth(line.width()))
    window.addDockWidget(Qt.DockWidgetArea.RightDockWidgetArea, user.dock.native.parent())
    qtbot.wait(50)
    assert user.dock.native.minimumSizeHint().width() <= 420
    assert window.minimumSizeHint().height() <= 740
    user.dock.close()
