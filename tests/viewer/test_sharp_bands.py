"""A sharp image of several bands: picking it, stacking it, showing it in colour, and its sample."""

import copy

import numpy as np
import pytest
from napari.layers import Image
from numpy.testing import assert_allclose, assert_array_equal
from rasterio import Affine

from napari_rpnn import load_sample, pansharpen, read
from napari_rpnn.viewer.control import file_opener
from napari_rpnn.viewer.layers import pictures, pyramids
from napari_rpnn.viewer.layers.layer_input import LayerInput
from napari_rpnn.viewer.plugin.reader import read_layers
from tests.formats import builders

NM = [490.0, 560.0, 665.0, 840.0]


@pytest.fixture(scope="module")
def sharp():
    """Blue, green, red and near infrared over the ground of `pair`."""
    truth = load_sample().truth
    return truth.data[[int(np.abs(truth.wavelengths - nm).argmin()) for nm in NM], :72, :96]


def raster_of(layer):
    return LayerInput.of(layer, sharp=True).load()[0]


def bands_shown(picture, bands):
    """The band that each channel of a picture follows best."""
    return [int(np.argmax([np.corrcoef(picture[..., c].flat, b.flat)[0, 1] for b in bands])) for c in range(3)]


def test_an_rgba_layer_is_picked_masked_and_shown_in_colour(newcomer, pair, sharp):
    rgb = (sharp[2::-1] * (255 / sharp[:3].max())).astype(np.uint8)
    rgba = np.dstack([*rgb, np.full((72, 96), 255, np.uint8)])
    rgba[:6, :6, 3] = 0
    picture = newcomer.viewer.add_image(rgba)
    cube = newcomer.viewer.add_image(pair[0], metadata={"wavelengths": pair[2]})
    assert (newcomer.pickers.cube.value, newcomer.pickers.pan.value) == (cube, picture)
    newcomer.fuse(method="inject", bands="1-2")
    assert_array_equal(newcomer.controller.run.scene.sharp[:], np.where(rgba[..., 3], rgb, np.nan))
    assert newcomer.layer("PAN").rgb
    assert bands_shown(np.asarray(newcomer.layer("PAN").data)[6:], rgb[:, 6:]) == [0, 1, 2]


def test_an_rgb_file_opens_in_colour_beside_the_cube_and_is_fused_as_stored(newcomer, files, sharp, tmp_path):
    rgb = (sharp[2::-1] * (255 / sharp[:3].max())).astype(np.uint8)
    path = builders.geotiff(tmp_path / "rgb.tif", rgb, pixel=5.0, photometric="RGB")
    cube, picture = newcomer.viewer.open([files[0], path], plugin="napari-rpnn")
    assert picture.rgb
    assert_array_equal(picture.data, np.dstack(list(rgb)))
    assert newcomer.controller.panels.annotations.captions() == [((0, 0), cube.name, ""), ((0, 1), "rgb.tif", "")]
    newcomer.slide_to(0)
    newcomer.viewer.cursor.position = (0, *picture.data_to_world((8, 14)))
    band, place, value = newcomer.status_bar()
    assert (band, place[-15:], value) == ("band 1", "(row 8, col 14)", f"{cube.name}: {cube.data[0, 1, 2]:.5g}")
    newcomer.fuse(method="exp", bands="1")
    assert_array_equal(newcomer.controller.run.scene.sharp[:], rgb)
    assert "edited" not in newcomer.notices


def test_an_rgb_file_of_16_bits_is_shown_stretched_and_keeps_its_values(sharp, tmp_path):
    rgb = sharp[2::-1].astype(np.uint16)
    ((data, options, _),) = read_layers(builders.geotiff(tmp_path / "rgb.tif", rgb, photometric="RGB"))
    layer = copy.deepcopy(Image(data, **options).as_layer_data_tuple())  # As napari duplicates one.
    assert bands_shown(np.asarray(layer[0]), rgb) == [0, 1, 2]
    assert_array_equal(raster_of(Image.create(*layer)).data[:], rgb)


@pytest.mark.parametrize("large", [False, True])
def test_band_files_are_stacked_chosen_from_and_saved(newcomer, pair, sharp, tmp_path, monkeypatch, large):
    if large:
        monkeypatch.setattr(pyramids, "MAX_SINGLE_SCALE_SIDE", 40)
        monkeypatch.setattr(pictures, "_MAX_WHOLE_SIDE", 40)
        monkeypatch.setattr(pyramids, "_MAX_COARSEST_SIDE", 30)
    paths = [builders.geotiff(tmp_path / "cube.tif", pair[0], pair[2])]
    paths += [builders.geotiff(tmp_path / f"{i}.tif", sharp[i], [NM[i]], pixel=5.0) for i in range(4)]
    cube, stack = newcomer.viewer.open(paths, stack=True, plugin="napari-rpnn")
    assert (newcomer.pickers.cube.value, newcomer.pickers.pan.value) == (cube, stack)
    assert newcomer.controller.pair.snapshot().sources == list(map(str, paths))
    settings = {"method": "inject", "bands": "1-2", "pan_bands": "2-4" if large else "1-3"}
    newcomer.fuse(**settings)
    assert newcomer.notes[1] == "560 nm"
    newcomer.look(colours="true")
    fused, panel, used = newcomer.layer("Fused"), newcomer.layer("PAN"), slice(large, 3 + large)
    assert (panel.rgb, panel.multiscale) == (True, large)
    assert_allclose(np.asarray(fused.data[0] if large else fused.data), pansharpen(paths, None, **settings), rtol=1e-5)
    assert bands_shown(np.asarray(panel.data[0] if large else panel.data), sharp[used]) == [2, 1, 0]
    panel.save(str(tmp_path / "saved.tif"), plugin="napari-rpnn")
    saved = read(tmp_path / "saved.tif").cube
    assert_array_equal(saved.data[:], sharp[used])
    assert_allclose(saved.wavelengths, NM[used])
    assert_allclose(saved.grid.transform, read(paths[1]).cube.grid.transform)


def test_files_dropped_together_become_one_image(newcomer, pair, sharp, tmp_path, monkeypatch):
    cube, _, wavelengths = pair
    paths = [builders.geotiff(tmp_path / f"{at}.tif", cube[at : at + 3], wavelengths[at : at + 3]) for at in (0, 3)]
    paths += [builders.geotiff(tmp_path / f"b{i}.tif", sharp[i], [NM[i]], pixel=5.0) for i in range(3)]
    monkeypatch.setattr(file_opener, "_TOGETHER_S", 60)
    for path in paths:  # As napari does with a drop. It handles events in between.
        newcomer.viewer.open(path, plugin="napari-rpnn")
        newcomer.settle()
    assert list(newcomer.viewer.layers) == [newcomer.pickers.cube.value, newcomer.pickers.pan.value]
    assert_array_equal(newcomer.viewer.layers[0].data, cube)
    assert_array_equal(raster_of(newcomer.viewer.layers[1]).data[:], sharp[:3])


def test_files_of_neighbouring_ground_are_tiles_and_not_bands(sharp, tmp_path):
    corners = [(32633, 5e5 + 96 * 30 * at, 4e6) for at in range(2)]
    paths = [builders.geotiff(tmp_path / f"{at}.tif", sharp[at], corner=corners[at]) for at in range(2)]
    ((data, _, _),) = read_layers(paths)
    assert_array_equal(data, np.hstack(sharp[:2]))


def test_a_plain_array_may_have_its_sharp_bands_last(sharp):
    for bands in (sharp, np.concatenate([sharp, sharp])):
        assert_array_equal(raster_of(Image(np.dstack(list(bands)))).data[:], bands)


def test_a_hyperspectral_cube_takes_the_finer_of_two_stacks(newcomer, sharp, tmp_path):
    viewer, picker, truth = newcomer.viewer, newcomer.pickers, load_sample().truth
    paths = [
        builders.geotiff(tmp_path / "hs.tif", truth.data[:, :72:3, :96:3], truth.wavelengths, pixel=30.0),
        builders.geotiff(tmp_path / "20.tif", truth.data[20:26, :72:2, :96:2], truth.wavelengths[20:26], pixel=20.0),
        builders.geotiff(tmp_path / "10.tif", sharp, NM, pixel=10.0),
    ]
    cube, coarse, fine = viewer.open(paths, plugin="napari-rpnn")
    assert (picker.cube.value, picker.pan.value) == (cube, fine)
    viewer.layers.remove(cube)
    newcomer.settle()
    assert (picker.cube.value, picker.pan.value) == (coarse, fine)


def test_a_turned_cube_lies_over_the_pan(newcomer, pair, tmp_path):
    fine = Affine(5, 0, 5e5, 0, -5, 4e6)
    turned = fine @ Affine.translation(20, -5) @ Affine.rotation(25) @ Affine.scale(6)
    paths = [builders.geotiff(tmp_path / "cube.tif", pair[0], pair[2], transform=turned)]
    paths += [builders.geotiff(tmp_path / "pan.tif", pair[1], transform=fine)]
    cube, pan = newcomer.viewer.open(paths, plugin="napari-rpnn")
    for row, col in ((0, 0), (11, 0), (3, 15)):
        across, down = ~fine @ turned @ (col + 0.5, row + 0.5)
        assert_allclose(cube.data_to_world((0, row, col))[1:], pan.data_to_world((down - 0.5, across - 0.5)), atol=1e-3)


def test_the_multiband_sample_is_picked_and_repeats(newcomer):
    newcomer.viewer.add_image(np.zeros((432, 432)), name="an older PAN that the sharp bands would fit as a cube")
    cube, pan = newcomer.viewer.open_sample("napari-rpnn", "indian-pines-multiband")
    assert (newcomer.pickers.cube.value, newcomer.pickers.pan.value) == (cube, pan)
    assert (newcomer.controller.pair.ratio, pan.data.shape) == (3, (4, 144, 144))
    assert "simulated" in pan.name
    assert_allclose(cube._extent_world_augmented[:, -2:], pan._extent_world_augmented[:, -2:])
    both = load_sample(multiband=True, misaligned=True)
    assert_array_equal(both.pan.data[:], pan.data)
    assert both.cube.data.shape == cube.data.shape
    assert not np.allclose(both.cube.data[:], cube.data)
