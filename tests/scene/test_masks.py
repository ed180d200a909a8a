"""A mask on any grid marks each cube pixel that it touches, and belongs to its run."""

import re
from dataclasses import replace

import numpy as np
import pytest
import rasterio
from rasterio import warp

import napari_rpnn
from napari_rpnn import InputError, Raster, Run
from napari_rpnn.runs.store.cache import leftovers, new_folder
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Grid
from tests.formats import builders


def marked(shape, *window):
    mask = np.zeros(shape, np.uint8)
    mask[window] = 7
    return mask


def raster(values, grid, name="mask"):
    return Raster(LazyCube.wrap(values[None]), name, grid=grid)


@pytest.fixture
def images(tmp_path, pair):
    return [napari_rpnn.read(path).cube for path in pair.files(tmp_path)]


CLOUD, ON_PAN = marked((14, 18), slice(2, 5), slice(4, 6)), marked((42, 54), slice(8, 13), slice(12, 18))


def test_a_mask_on_any_grid_marks_the_cube_pixels_that_it_touches(pair, images):
    cube, pan = images
    coarser = raster(marked((2, 2), 0, 0), cube.grid.window(2, 4, 3))
    for mask in (CLOUD, ON_PAN, raster(ON_PAN, pan.grid), raster(CLOUD[1:, 3:], cube.grid.window(1, 3))):
        assert (Run(cube, pan, mask=mask).scene.masked == (CLOUD > 0)).all()
    assert (Run(*pair.inputs, mask=ON_PAN > 0).scene.masked == (CLOUD > 0)).all()
    assert (Run(cube, pan, mask=coarser).scene.masked == (marked((14, 18), slice(2, 5), slice(4, 7)) > 0)).all()
    (x,), (y,) = warp.transform(
        cube.grid.crs, "EPSG:4326", *([at] for at in cube.grid.window(6.4, 9.4).transform[2::3])
    )
    speck = raster(marked((3, 3), 1, 1), Grid((1e-5, 0, x, 0, -1e-5, y), "EPSG:4326"))
    assert np.argwhere(Run(cube, pan, mask=speck).scene.masked).tolist() == [[6, 9]]


def test_a_mask_on_any_grid_marks_the_sharp_pixels_under_it(pair, images):
    cube, pan = images
    finer = raster(ON_PAN.repeat(2, 0).repeat(2, 1)[10:], pan.grid.window(5, 0, 0.5))
    cloud = CLOUD.repeat(3, 0).repeat(3, 1)
    for mask, wanted in ((ON_PAN, ON_PAN), (finer, ON_PAN), (CLOUD, cloud), (raster(CLOUD, cube.grid), cloud)):
        for inputs in (images, pair.inputs)[: 1 + isinstance(mask, np.ndarray)]:
            found = Run(*inputs, mask=mask).scene.masked_sharp
            assert (found[0] == (wanted > 0)).all()
            assert (found[0, 9::4, 3:40:5] == (wanted[9::4, 3:40:5] > 0)).all()


def test_a_mask_of_classes_keeps_its_numbers_under_a_palette(tmp_path, images):
    classes = np.where(ON_PAN, np.arange(54) % 5 + 1, 0).astype(np.uint8)
    with rasterio.open(builders.geotiff(tmp_path / "classes.tif", classes[None], pixel=10.0), "r+") as file:
        file.write_colormap(1, {value: (200, 30 * value, 9) for value in range(6)})
    assert (Run(*images, mask=tmp_path / "classes.tif").scene.masked == (CLOUD > 0)).all()


def test_a_mask_turns_with_its_cube(images):
    cube, pan = images
    a, b, c, d, e, f = cube.grid.transform
    flipped = replace(cube, data=LazyCube.wrap(cube.data[:, ::-1]), grid=Grid((a, b, c, d, -e, f + 14 * e)))
    assert (Run(flipped, pan, mask=CLOUD[::-1]).scene.masked == (CLOUD > 0)).all()


def test_cloud_layers_join_the_mask_unless_they_leave_nothing(images):
    cube, pan = images
    cube = replace(cube, mask=raster(marked((14, 18), 0, 0), None, "QA"))
    scene = Run(cube, replace(pan, mask=raster(ON_PAN, pan.grid, "SCL")), mask=marked((14, 18), 9, 9)).scene
    assert scene.masked.sum() == 8
    assert scene.notes[-1].startswith("8 pixels of the cube (3.17%) are masked by the mask and the product's layer QA")
    assert Run(cube, pan, mask="none").scene.masked is None
    overcast = Run(replace(cube, mask=raster(np.ones((14, 18)), None, "QA")), pan).scene
    assert overcast.masked is None
    assert "no clear ground" in overcast.notes[-1]


def test_a_mask_that_cannot_be_meant_is_refused(images):
    for mask, cause in (
        (np.ones((14, 18)), "covers the whole scene"),
        (raster(CLOUD, images[0].grid.window(14, 0)), "does not overlap"),
        (np.ones((9, 9)), "the size of the cube (14 x 18) or of the sharp image (42 x 54)"),
    ):
        with pytest.raises(InputError, match=re.escape(cause)):
            Run(*images, mask=mask)


@pytest.mark.parametrize("as_file", [False, True])
def test_a_masked_run_resumes_only_with_its_mask(tmp_path, pair, as_file):
    files, folder = pair.files(tmp_path), new_folder()
    mask = builders.geotiff(tmp_path / "mask.tif", ON_PAN[None], pixel=10.0) if as_file else ON_PAN
    with Run(*files, mask=mask, method="exp", folder=folder) as run:
        next(event for event in run.work() if isinstance(event, napari_rpnn.Band))
    with Run(*files, method="exp", folder=folder) as run, pytest.raises(InputError, match="began with other inputs"):
        list(run.work(resume=True))
    (left,) = leftovers()
    with Run(*left.sources, settings=left.recipe, folder=folder) as run:
        list(run.work(resume=True))
        list(run.export(tmp_path / "out.tif"))
    assert not folder.exists()
    assert napari_rpnn.read(tmp_path / "out.tif").cube.provenance["masked_pixels"] == 6


def test_the_command_takes_a_mask_and_its_export_repeats_it(tmp_path, cli, pair):
    files, mask = pair.files(tmp_path), builders.geotiff(tmp_path / "mask.tif", ON_PAN[None], pixel=10.0)
    code, _, said = cli("fuse", *files, "-o", tmp_path / "out.tif", "--method", "exp", "--mask", mask)
    assert (code, "6 pixels of the cube (2.38%) are masked by mask.tif" in said) == (0, True)
    assert Run(*files, settings=tmp_path / "out.tif").scene.masked.sum() == 6
    assert "is an input" in cli("fuse", *files, "-o", mask, "--overwrite", "--mask", mask)[2]
    assert cli("compare", *files, "--methods", "exp", "--wald", "--mask", mask)[0] == 0
