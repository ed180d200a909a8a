import io
import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image

import napari_rpnn
from napari_rpnn.cli import main
from napari_rpnn.scene.raster import take_bands
from tests.formats import builders
from tests.pairs import make_pair


@pytest.fixture
def here(tmp_path, monkeypatch, pair):
    pair.files(tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("fuse gone.tif pan.tif -o o.tif", "gone.tif"),
        ("fuse empty.tif pan.tif -o o.tif", "empty.tif"),
        ("fuse cut.tif pan.tif -o o.tif", "cut.tif"),
        ("fuse hs.tif -o o.tif", "hs.tif holds no PAN"),
        ("fuse hs.tif rgb.tif -o o.tif", "rgb.tif has no detail"),
        ("fuse hs.tif pan.tif -o o.tif --wavelengths two.txt", "two.txt lists 2 wavelengths for the 5 bands"),
        ("fuse hs.tif pan.tif -o o.tif --beta -1", "beta must be a number from 0"),
        ("fuse hs.tif pan.tif -o o.tif --alpha nan", "alpha must be"),
        ("fuse hs.tif pan.tif -o o.tif --sigma 2.5", "sigma must be a whole number"),
        ("fuse hs.tif pan.tif -o o.tif --device cuda:99", "'cuda:99' is not on this machine"),
        ("fuse hs.tif pan.tif -o o.tif --method best", "method must be one of"),
        ("fuse hs.tif pan.tif -o o.tif --method hyperpnn1", "too small to train"),
        ("fuse hs.tif pan.tif -o o.tif --bands 4-9", "bands '4-9'"),
        ("fuse hs.tif pan.tif -o o.tif --weights two.txt", "two.txt is not a file of weights"),
        ("fuse hs.tif pan.tif -o o.tif --settings two.txt", "two.txt is not a settings file"),
        ("fuse hs.tif pan.tif -o o.tif --settings pan.tif", "pan.tif holds no settings"),
        ("fuse hs.tif pan.tif -o o.tif --colour red", "--colour"),
        ("fuse hs.tif pan.tif", "--output"),
        ("fuse hs.tif pan.tif -o nowhere/o.tif", "nowhere"),
        ("fuse hs.tif pan.tif -o rgb.tif", "--overwrite"),
        ("fuse hs.tif pan.tif -o rgb.tif --resume", "--overwrite"),
        ("fuse hs.tif pan.tif -o pan.tif --overwrite", "is an input"),
        ("assess hs.tif --hs hs.tif --pan pan.tif", "does not cover"),
        ("compare hs.tif pan.tif --border 30", "border must be"),
        ("compare hs.tif pan.tif --methods exp,best", "'best'"),
        ("pretrain -o w.npz --method gsa", "to be pretrained"),
        ("batch gone -o out", "does not exist"),
        ("view gone.tif", "gone.tif"),
    ],
)
def test_bad_input_gets_one_sentence_and_leaves_nothing(here, monkeypatch, cli, arguments, words):
    monkeypatch.setattr("napari_rpnn.viewer.plugin.display.display_problem", lambda: "there is no display")
    Path("empty.tif").touch()
    Path("cut.tif").write_bytes(Path("hs.tif").read_bytes()[:3000])
    Path("two.txt").write_text("450\n550\n")
    tifffile.imwrite("rgb.tif", np.zeros((42, 54, 3), np.uint8))
    before = {path: path.read_bytes() for path in here.iterdir()}
    code, printed, said = cli(*arguments.split())
    assert (code, printed, said.count("\n")) == (2, "", 1)
    assert words in said
    assert set(here.iterdir()) == set(before)
    assert all(path.read_bytes() == content for path, content in before.items())


def test_free_space_is_checked_before_the_work(here, monkeypatch, cli):
    usage = shutil.disk_usage(here)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=1000))
    code, _, said = cli("fuse", "hs.tif", "pan.tif", "-o", "o.tif")
    assert (code, "free space" in said) == (2, True)


def test_gdal_and_tifffile_open_the_result_as_the_cube(here, cli, pair):
    code, _, said = cli("fuse", "hs.tif", "pan.tif", "-o", "o.tif", "--beta", "1")
    assert (code, "5/5: band 5, 710 nm" in said) == (0, True)
    expected = pair.fused(beta=1)
    with rasterio.open("o.tif") as result, rasterio.open("pan.tif") as pan:
        assert (result.transform, result.crs) == (pan.transform, pan.crs)
        assert [float(result.tags(band)["wavelength"]) for band in result.indexes] == pair.wavelengths.tolist()
        np.testing.assert_array_equal(result.read(), expected)
    np.testing.assert_array_equal(tifffile.imread("o.tif"), expected)


def test_the_same_scene_gives_the_same_cube_from_every_format(tmp_path):
    pair = make_pair((12, 15), 6, shift=(0.5, 0.5))
    hs, pan, wavelengths = pair.inputs
    tifffile.imwrite(tmp_path / "last.tif", np.moveaxis(hs, 0, 2), photometric="minisblack")
    sources = {
        "geotiff": pair.files(tmp_path),
        "band-last": (tmp_path / "last.tif", pan, wavelengths),
        "envi": (
            builders.envi(tmp_path / "a.img", hs, wavelengths, interleave="bip"),
            builders.envi(tmp_path / "b.img", pan[None]),
        ),
        "mat 5": (builders.mat(tmp_path / "a.mat", hs, pan, wavelengths),),
        "mat 7.3": (builders.mat(tmp_path / "b.mat", hs, pan, wavelengths, version="7.3"),),
        "prisma": (builders.prisma(tmp_path / "a.he5", hs, pan, wavelengths),),
        "zip": (builders.prisma(tmp_path / "b.zip", hs, pan, wavelengths, level="L1", zipped="deflated"),),
    }
    expected = pair.fused(method="inject")
    for name, inputs in sources.items():
        np.testing.assert_allclose(napari_rpnn.pansharpen(*inputs, method="inject"), expected, atol=2e-3, err_msg=name)


@pytest.mark.parametrize(
    ("inputs", "pan", "bands", "method"),
    [
        (["landsat8"], "landsat8/LC08_L1TP_195025_20130707_20170503_01_T1_B8.TIF", 6, "inject"),
        (["pamplona/ms_example.tif", "pamplona/pan_example.tif"], "pamplona/pan_example.tif", 4, "gsa"),
    ],
)
def test_real_pairs_land_on_their_pan(shared, tmp_path, cli, inputs, pan, bands, method):
    inputs = [shared / "files" / name for name in inputs]
    assert cli("fuse", *inputs, "-o", tmp_path / "o.tif", "--method", method)[0] == 0
    with rasterio.open(tmp_path / "o.tif") as result, rasterio.open(shared / "files" / pan) as original:
        assert (result.count, result.shape, result.crs) == (bands, original.shape, original.crs)
        assert result.transform.almost_equals(original.transform)
        assert np.corrcoef(result.read(2).ravel(), original.read(1).ravel())[0, 1] > 0.95


def test_the_paris_mat_file_is_the_paris_pair(shared):
    from_mat = napari_rpnn.pansharpen(shared / "files/matlab/paris_data_hs_pan.mat", method="gsa")
    from_tiffs = napari_rpnn.pansharpen(shared / "scenes/paris/hs.tif", shared / "scenes/paris/pan.tif", method="gsa")
    np.testing.assert_allclose(from_mat, from_tiffs, atol=1e-4)


def test_demo_without_a_display_writes_a_cube_and_a_picture_and_replaces_nothing(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    sample = napari_rpnn.load_sample(misaligned=True)  # The package check runs the demo on all of its bands.
    few = replace(sample, cube=take_bands(sample.cube, np.arange(0, 20, 4)))
    monkeypatch.setattr("napari_rpnn.data.samples.load_sample", lambda misaligned: few)
    Path("rpnn-demo.png").write_text("mine")
    assert cli("demo")[0] == 0
    assert Path("rpnn-demo.png").read_text() == "mine"
    assert tifffile.imread("rpnn-demo-2.tif").shape == (5, 144, 144)
    with Image.open("rpnn-demo-2.png") as picture:
        exp, _, fused = np.array_split(np.asarray(picture, float)[50:-20], 3, axis=1)
    assert np.abs(np.diff(fused, axis=0)).mean() > 1.5 * np.abs(np.diff(exp, axis=0)).mean()


def test_a_console_that_cannot_spell_a_name_is_no_failure(here, monkeypatch):
    out, err = (io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True) for _ in range(2))
    monkeypatch.setattr(sys, "stdout", out)
    monkeypatch.setattr(sys, "stderr", err)
    command = ["compare", "hs.tif", "pan.tif", "--methods", "exp"]
    assert (main(command), b"D_lambda" in out.buffer.getvalue()) == (0, True)
    assert (main([*command, "--truth", "Città 東.tif"]), b"Citt\\xe0" in err.buffer.getvalue()) == (2, True)


def test_help_and_version_load_nothing_heavy():
    script = (
        "import sys, json; from napari_rpnn.cli import main; "
        "main(['--version']); main(['fuse', '--help']); print(json.dumps(list(sys.modules)))"
    )
    lines = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.splitlines()
    assert lines[0] == f"napari-rpnn {napari_rpnn.__version__}"
    assert not {"torch", "numpy", "napari", "qtpy", "rasterio"} & set(json.loads(lines[-1]))
