"""`fuse` writes each band once, into the file that becomes the output, while it fuses the next."""

import errno
import os
import shutil
import threading
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import rasterio

import napari_rpnn
from napari_rpnn import Band, InputError, Run
from napari_rpnn.runs.store.band_files import BandFiles
from napari_rpnn.runs.store.result_file import Layout, ResultFile
from tests.pairs import make_pair, reference
from tests.runs.test_resume import cube_in

LARGE = make_pair((90, 100), bands=3)  # So that its pixels outweigh the other files.
FORMS = [
    ("out.tif", {}),
    ("out.tif", {"compress": True, "overviews": True, "direction": "backward"}),
    ("out.tif", {"dtype": "uint16"}),
    ("out.img", {"dtype": "int16", "direction": "backward"}),
    ("out.hdr", {}),
]


def size_of(folder):
    with os.scandir(folder) as entries:
        return sum(size_of(entry) if entry.is_dir() else entry.stat().st_size for entry in entries)


def at_each_step(patch, see):
    """Call `see` before each flush to the disk, renaming and removal."""
    busy = threading.Lock()

    def watched(function):
        def call(*arguments, **options):
            if busy.acquire(blocking=False):
                see()
                busy.release()
            return function(*arguments, **options)

        return call

    for name in ("fsync", "replace", "unlink"):
        patch.setattr(os, name, watched(getattr(os, name)))


@pytest.mark.parametrize(("name", "options"), FORMS)
def test_the_disk_holds_the_result_once(tmp_path, monkeypatch, name, options):
    pair = LARGE
    sizes = []
    at_each_step(monkeypatch, lambda: sizes.append(size_of(tmp_path)))
    napari_rpnn.fuse(*pair.inputs, output=tmp_path / name, method="exp", **options)
    assert size_of(tmp_path) <= max(sizes) < 1.1 * size_of(tmp_path)
    np.testing.assert_allclose(
        cube_in(tmp_path / name), reference(*pair.inputs, method="exp"), atol=3e-5 * ("dtype" in options)
    )


@pytest.mark.parametrize(("name", "options"), [FORMS[1], FORMS[3]])
def test_a_kill_at_any_step_resumes_to_the_same_file(tmp_path, monkeypatch, name, options):
    pair, whole, killed = make_pair(bands=2), tmp_path / "whole", {}
    whole.mkdir()

    def copy():
        state = tuple((path.name, path.read_bytes()) for path in sorted(whole.rglob("*")) if path.is_file())
        killed[state] = killed.get(state) or shutil.copytree(whole, tmp_path / str(len(killed)))

    with monkeypatch.context() as patch:
        at_each_step(patch, copy)
        napari_rpnn.fuse(*pair.inputs, output=whole / name, method="exp", **options)
    expected = {path.name: path.read_bytes() for path in whole.iterdir()}
    assert len(killed) > 12
    for folder in killed.values():
        assert not (folder / name).exists() or (folder / name).read_bytes() == expected[name]
        if not (folder / name).exists() or any(folder.glob("*/run.json")):
            napari_rpnn.fuse(*pair.inputs, output=folder / name, method="exp", resume=True, **options)
        assert {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()} == expected


def interrupted(monkeypatch, pair, output, **options):
    """Leave two finished bands, and a third that is written but not recorded."""
    save = BandFiles.save_records

    def fail(self, records):
        if len(list(output.parent.glob("*/0*.json"))) == 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        save(self, records)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):  # noqa: PT012
        patch.setattr(BandFiles, "save_records", fail)
        napari_rpnn.fuse(*pair.inputs, output=output, method="exp", **options)
    return next(output.parent.glob("*/run-result.part"))


def test_a_torn_write_is_undone_and_a_shortened_file_refused(tmp_path, monkeypatch, pair):
    growing = interrupted(monkeypatch, pair, tmp_path / "out.tif")
    whole = growing.read_bytes()
    growing.write_bytes(whole[:-1])
    with pytest.raises(InputError, match="damaged"):
        napari_rpnn.fuse(*pair.inputs, output=tmp_path / "out.tif", method="exp", resume=True)
    growing.write_bytes(bytes(40) + whole[40:] + b"half a tile")
    napari_rpnn.fuse(*pair.inputs, output=tmp_path / "out.tif", method="exp", resume=True)
    np.testing.assert_array_equal(cube_in(tmp_path / "out.tif"), pair.fused(method="exp"))


def test_resuming_may_change_the_form_but_not_regain_lost_digits(tmp_path, monkeypatch, pair):
    interrupted(monkeypatch, pair, tmp_path / "a.tif")
    napari_rpnn.fuse(*pair.inputs, output=tmp_path / "a.tif", method="exp", resume=True, compress=True)
    with rasterio.open(tmp_path / "a.tif") as source:
        assert source.compression
        np.testing.assert_array_equal(source.read(), pair.fused(method="exp"))
    interrupted(monkeypatch, pair, tmp_path / "b.img", dtype="uint16")
    with pytest.raises(InputError, match="began with dtype uint16, not float32"):
        napari_rpnn.fuse(*pair.inputs, output=tmp_path / "b.img", method="exp", resume=True)


def test_a_band_that_outgrows_the_integers_is_not_clipped(tmp_path, pair):
    pair.pan[20, 20] *= 30
    pair.hs[:3, 6, 6] *= 2
    expected = pair.fused(method="gsa")
    assert expected.max() > 2 * pair.hs.max()
    napari_rpnn.fuse(*pair.inputs, output=tmp_path / "out.img", method="gsa", dtype="uint16")
    np.testing.assert_allclose(cube_in(tmp_path / "out.img"), expected, atol=expected.max() / 60_000)


@pytest.mark.parametrize("format", ["geotiff", "envi"])
def test_a_band_is_written_without_a_copy_of_it(tmp_path, format):
    band = np.ones((1500, 1500), np.float32)
    (result := ResultFile(tmp_path, (1, *band.shape), Layout(format, "float32", False, False))).create()
    tracemalloc.start()
    try:
        assert result.add(0, 0, band)
        assert tracemalloc.get_traced_memory()[1] < band.nbytes / 3
    finally:
        tracemalloc.stop()


def test_free_space_for_the_result_once_is_enough(tmp_path, monkeypatch):
    pair, usage = make_pair((170, 170), bands=3), shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=1.5 * pair.truth.nbytes))
    napari_rpnn.fuse(*pair.inputs, output=tmp_path / "out.tif", method="exp")
    with pytest.raises(InputError, match="free space"):
        napari_rpnn.fuse(*pair.inputs, output=tmp_path / "out.mat", method="exp")


def test_a_band_is_readable_and_safe_from_its_reader_while_it_is_written(monkeypatch, pair):
    go_on, save = threading.Semaphore(0), BandFiles.save_image
    monkeypatch.setattr(BandFiles, "save_image", lambda *given: go_on.acquire(timeout=5) and save(*given))
    expected = pair.fused(method="exp")
    with Run(*pair.inputs, method="exp") as run:
        for band in (event for event in run.work() if isinstance(event, Band)):
            assert not (run.folder / f"{band.index:04d}.json").exists()
            band.image[:] = 0
            np.testing.assert_array_equal(run.fused[band.index], expected[band.index])
            go_on.release()
        np.testing.assert_array_equal(run.fused[:], expected)


def test_an_output_that_is_open_elsewhere_is_refused_before_any_work(tmp_path, monkeypatch, cli, pair):
    def in_use(source, target):
        raise PermissionError(errno.EACCES, "The file is being used by another process")

    files = pair.files(tmp_path)
    (tmp_path / "out.tif").write_text("open in QGIS")
    monkeypatch.setattr(Path, "replace", in_use)
    code, _, said = cli("fuse", *files, "-o", tmp_path / "out.tif", "--overwrite")
    assert (code, said.count("\n"), "is open in another program" in said) == (2, 1, True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["hs.tif", "out.tif", "pan.tif"]
