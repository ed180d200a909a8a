"""A run never ends well with a wrong cube."""

import errno
import json
import os
import time

import numpy as np
import pytest

import napari_rpnn
from napari_rpnn import Band, InputError, ResultWarning, Run
from napari_rpnn.formats import Output
from napari_rpnn.formats.io import atomic
from napari_rpnn.runs.store import cache
from napari_rpnn.runs.store.band_files import BandFiles
from tests.formats import builders
from tests.pairs import make_pair
from tests.runs.test_growing_output import interrupted
from tests.runs.test_resume import cube_in, work_until


def after_first_band(monkeypatch, act):
    save = BandFiles.save_records
    pending = [act]
    monkeypatch.setattr(BandFiles, "save_records", lambda *given: save(*given) or (pending and pending.pop()()))


def flip_byte(path, at):
    data = bytearray(path.read_bytes())
    data[at] ^= 0x10
    with path.open("r+b") as file:
        file.write(data)


@pytest.mark.parametrize("date_restored", [False, True])
def test_an_input_that_is_overwritten_during_a_run_stops_it(tmp_path, monkeypatch, cli, pair, date_restored):
    cube = builders.envi(tmp_path / "hs.img", pair.hs, pair.wavelengths).with_suffix(".img")
    pan = builders.geotiff(tmp_path / "pan.tif", pair.pan, corner=None)
    before = cube.stat()

    def overwrite():
        with cube.open("r+b") as file:
            file.write((2 * pair.hs).tobytes())
        if date_restored:
            os.utime(cube, ns=(before.st_atime_ns, before.st_mtime_ns))

    after_first_band(monkeypatch, overwrite)
    code, _, said = cli("fuse", cube, pan, "-o", tmp_path / "out.tif", "--method", "exp")
    assert (code, "hs.img changed while" in said, (tmp_path / "out.tif").exists()) == (2, True, False)


def test_new_permissions_of_an_input_stop_nothing(tmp_path, monkeypatch, pair):
    files = pair.files(tmp_path)
    after_first_band(monkeypatch, lambda: files[0].chmod(0o444))
    napari_rpnn.fuse(*files, output=tmp_path / "out.tif", method="exp")
    np.testing.assert_array_equal(cube_in(tmp_path / "out.tif"), pair.fused(method="exp"))


def test_a_stream_stops_too_when_its_input_changes(tmp_path, pair):
    files = pair.files(tmp_path)
    stream = napari_rpnn.pansharpen_stream(*files, method="exp")
    next(event for event in stream if isinstance(event, Band))
    flip_byte(files[0], 2000)
    with pytest.raises(InputError, match="changed while"):
        list(stream)


@pytest.mark.parametrize("name", ["out.tif", "out.img"])
def test_damaged_pixels_do_not_pass_through_resuming(tmp_path, monkeypatch, cli, pair, name):
    growing = interrupted(monkeypatch, pair, tmp_path / name)
    flip_byte(growing, growing.stat().st_size // 2)
    with pytest.raises(InputError, match=r"Band 2 of the run .* is damaged"):
        napari_rpnn.fuse(*pair.inputs, output=tmp_path / name, method="exp", resume=True)
    napari_rpnn.fuse(*pair.inputs, output=tmp_path / name, method="exp", resume=True, overwrite=True)
    np.testing.assert_array_equal(cube_in(tmp_path / name), pair.fused(method="exp"))


def test_a_damaged_band_of_a_leftover_is_not_exported(tmp_path, pair):
    with Run(*pair.inputs, method="exp", folder=cache.new_folder()) as run:
        work_until(run, 2)
    flip_byte(run.folder / "0001-0.npy", 999)
    with pytest.raises(InputError, match="damaged"):
        list(cache.leftovers()[0].write(Output(tmp_path / "out.tif")))


def test_work_that_is_dropped_unstarted_warns_and_save_needs_no_loop(tmp_path, pair):
    with Run(*pair.inputs, method="exp") as run:
        with pytest.warns(RuntimeWarning, match="nothing was fused"):
            run.work()
        run.save(tmp_path / "saved.tif")
        with pytest.warns(RuntimeWarning, match=r"out\.tif was not written"):
            run.export(tmp_path / "out.tif")
    assert [path.name for path in tmp_path.iterdir()] == ["saved.tif"]
    np.testing.assert_array_equal(cube_in(tmp_path / "saved.tif"), pair.fused(method="exp"))


def test_settings_say_that_they_lack_a_mask_which_was_an_array(tmp_path, pair):
    napari_rpnn.fuse(*pair.inputs, output=tmp_path / "out.tif", method="gsa", mask=pair.hs[0] > 0.5)
    with pytest.warns(ResultWarning, match="Give that mask again"):
        napari_rpnn.pansharpen(*pair.inputs, settings=tmp_path / "out.tif")


@pytest.mark.parametrize("opened", [False, True])
def test_the_record_says_how_the_images_were_really_opened(tmp_path, pair, opened):
    folder = builders.landsat(tmp_path / "scene", builders.pattern((7, 14, 18), "u2"), builders.pattern((27, 35), "u2"))
    scales = "".join(f"REFLECTANCE_MULT_BAND_{n} = 2e-5\nREFLECTANCE_ADD_BAND_{n} = -0.1\n" for n in range(1, 9))
    band = next(folder.glob("*_B1.TIF"))
    band.with_name(band.name.replace("B1.TIF", "MTL.txt")).write_text(f"SUN_ELEVATION = 90\n{scales}")
    product = napari_rpnn.read(folder, calibrate=opened)
    with Run(product.cube, product.pan, calibrate=not opened) as run:
        assert run.recipe.settings.calibrate == opened


def test_a_folder_that_lost_its_header_is_cleared_by_overwriting(tmp_path, monkeypatch, cli, pair):
    interrupted(monkeypatch, pair, tmp_path / "out.tif").with_name("run.json").unlink()
    command = ("fuse", *pair.files(tmp_path), "-o", tmp_path / "out.tif", "--method", "exp")
    code, _, said = cli(*command, "--resume")
    assert (code, "lost its run.json: start again with --overwrite" in said) == (2, True)
    assert cli(*command, "--overwrite")[0] == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["hs.tif", "out.tif", "pan.tif"]


@pytest.mark.parametrize("flag", ["-o", "--error", "--report"])
def test_a_mistyped_folder_is_reported_before_the_inputs_are_opened(tmp_path, cli, flag):
    names = {"-o": tmp_path / "out.tif", flag: tmp_path / "typo" / ("a.html" if flag == "--report" else "a.tif")}
    code, _, said = cli("fuse", tmp_path / "no such cube", *(word for entry in names.items() for word in entry))
    assert (code, "typo does not exist" in said) == (2, True)


def test_a_full_disk_mentions_resuming(tmp_path, monkeypatch, cli, pair):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    after_first_band(monkeypatch, lambda: monkeypatch.setattr(BandFiles, "save_records", fail))
    code, _, said = cli("fuse", *pair.files(tmp_path), "-o", tmp_path / "out.tif", "--method", "exp")
    assert (code, "The disk is full" in said, "--resume" in said.splitlines()[-1]) == (1, True, True)


def test_another_hosts_temporary_file_is_left_while_it_may_be_in_use(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(atomic.platform, "node", lambda: "another node")
        with atomic.temporary_beside(tmp_path / "out.tif") as theirs:
            pass
    theirs.touch()
    assert atomic.orphaned_temporary_files(tmp_path / "out.tif") == []
    os.utime(theirs, (0, time.time() - 8 * 24 * 3600))
    assert atomic.orphaned_temporary_files(tmp_path / "out.tif") == [theirs]


def test_a_released_run_goes_on_although_its_collar_is_now_read_as_nodata(tmp_path):
    pair = make_pair((24, 24))
    pair.hs[:, np.tri(24, k=-14, dtype=bool)] = -10_000
    files = pair.files(tmp_path)
    with Run(*files, method="exp", folder=tmp_path / "run") as run:
        work_until(run, 2)
    header = json.loads((tmp_path / "run/run.json").read_text())
    del header["begun_as"]
    (tmp_path / "run/run.json").write_text(json.dumps(header | {"version": 2, "digest": "of the collar as data"}))
    with Run(*files, method="exp", folder=tmp_path / "run") as run:
        assert "resumed-across-releases" in [getattr(event, "code", "") for event in run.work(resume=True)]
    os.utime(files[0], (0, time.time() + 60))
    with Run(*files, method="exp", folder=tmp_path / "run") as run, pytest.raises(InputError, match="other inputs"):
        list(run.work(resume=True))
