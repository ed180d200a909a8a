"""A file appears whole or not at all, and harms no other."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from napari_rpnn import formats
from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.atomic import atomic
from napari_rpnn.formats.writers import mat
from tests.formats import builders
from tests.formats.checks import CUBE, PAN, assert_values, sample, save

SHAPE = (3, 5, 7)
OUTPUTS = pytest.mark.parametrize(
    ("name", "format"), [("a.tif", "geotiff"), ("a.tif", "stack"), ("a.img", "envi"), ("a.mat", "mat")]
)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@OUTPUTS
def test_stopping_early_keeps_the_older_file(tmp_path, name, format):
    save(tmp_path / name, sample(), format=format)
    before = contents(tmp_path)
    steps = formats.write(formats.Output(tmp_path / name, format=format, overwrite=True), sample(CUBE))
    next(steps)
    steps.close()
    assert contents(tmp_path) == before


@OUTPUTS
@pytest.mark.parametrize("room", [100, 5000, 70_000])
@pytest.mark.parametrize("large", [False, True])
def test_a_full_disk_keeps_the_older_file(tmp_path, monkeypatch, name, format, room, large):
    resource = pytest.importorskip("resource")
    save(tmp_path / name, sample(), format=format)
    before, limits = contents(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    if large:
        monkeypatch.setattr(mat, "SMALL_BYTES", 1)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(OSError, match="too large") as caught:
            save(tmp_path / name, sample(builders.pattern((3, 80, 90))), format=format, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert Path(caught.value.filename).stem == "a"
    assert contents(tmp_path) == before


def test_a_failed_rename_restores_both_envi_files(tmp_path, monkeypatch):
    save(tmp_path / "a.img", sample())
    before, replace, failures = contents(tmp_path), Path.replace, [PermissionError(errno.EACCES, "In use")]

    def failing(source, target):
        if target.name == "a.img" != source.name and failures:
            raise failures.pop()
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", failing)
    with pytest.raises(PermissionError):
        save(tmp_path / "a.img", sample(CUBE), overwrite=True)
    assert contents(tmp_path) == before


def test_what_a_kill_left_is_removed_by_the_next_write(tmp_path):
    code = "import os, sys\nfrom napari_rpnn.formats.io.atomic import atomic\nwith atomic(sys.argv[1]): os._exit(0)"
    subprocess.run([sys.executable, "-c", code, tmp_path / "a.tif"], check=True)
    assert [name[0] for name in contents(tmp_path)] == ["."]
    save(tmp_path / "a.tif", sample())
    assert list(contents(tmp_path)) == ["a.tif"]


def test_atomic_does_not_replace_a_file_that_appeared_meanwhile(tmp_path):
    path = tmp_path / ("é" * 120 + ".json")
    with pytest.raises(InputError, match="overwrite it"), atomic(path):
        path.write_text("theirs")
    with atomic(path, overwrite=True) as temp:
        temp.write_text("ours")
        assert (temp.suffix, path.read_text()) == (".json", "theirs")
    assert contents(tmp_path) == {path.name: b"ours"}


@pytest.mark.parametrize(
    ("name", "old"),
    [("a.tif", "a.tif"), ("a.tif", "a.tif.aux.xml"), ("a.img", "a.hdr"), ("a.hdr", "a.img.hdr")],
)
def test_a_file_or_sidecar_is_replaced_only_when_asked(tmp_path, name, old):
    (tmp_path / old).write_text("old")
    with pytest.raises(InputError, match=f"{old} exists.*overwrite it"):
        formats.check_output(formats.Output(tmp_path / name), SHAPE)
    save(tmp_path / name, sample(), overwrite=True)
    assert set(tmp_path.iterdir()) == set(formats.Output(tmp_path / name).files)
    assert_values(formats.read(tmp_path / name).cube, sample().data[:])


@pytest.mark.parametrize(
    ("data", "sidecar", "name"),
    [
        ("a.dat", "a.hdr", "a.img"),
        ("a.dat", "a.hdr", "a.hdr"),
        ("a", "a.hdr", "a.img"),
        ("a.rfl", "a.HDR", "a.img"),
        ("a.tif", "a.hdr", "a.img"),
        ("a.tif.dat", "a.tif.hdr", "a.tif"),
        ("a.img", "a.img.hdr", "a.hdr"),
        ("a.img", "a.hdr", "a.img.hdr"),
    ],
)
@pytest.mark.parametrize("writer", ["ours", "other"])
def test_a_part_of_another_image_is_never_replaced(tmp_path, data, sidecar, name, writer):
    first = tmp_path / f"first{Path(data).suffix}"
    if data == "a.tif" or writer == "other":
        builders.envi(first, CUBE)
    else:
        save(first, sample(), format="envi")
    first.rename(tmp_path / data)
    first.with_suffix(".hdr").rename(tmp_path / sidecar)
    before = contents(tmp_path)
    with pytest.raises(InputError, match="never overwritten: choose another name"):
        save(tmp_path / name, sample(), overwrite=True)
    assert contents(tmp_path) == before


def test_the_world_file_of_another_tiff_is_never_removed(tmp_path):
    for name in ("a.tif", "a.tiff", "a.tfw"):
        (tmp_path / name).write_text("old")
    with pytest.raises(InputError, match=r"a.tfw belongs to a.tiff"):
        save(tmp_path / "a.tif", sample(), overwrite=True)


@pytest.mark.parametrize("writer", ["ours", "other"])
def test_an_envi_image_is_replaced_among_files_of_the_same_stem(tmp_path, writer):
    builders.envi(tmp_path / "a.dat", CUBE).with_suffix(".hdr").rename(tmp_path / "a.dat.hdr")
    for name in ("a.tif", "a.mat"):
        save(tmp_path / name, sample())
    (tmp_path / "a.png").write_text("a quicklook")
    save(tmp_path / "a.img", sample(CUBE)) if writer == "ours" else builders.envi(tmp_path / "a.img", CUBE)
    save(tmp_path / "a.img", sample(), overwrite=True)
    assert_values(formats.read(tmp_path / "a.hdr").cube, sample().data[:])
    assert_values(formats.read(tmp_path / "a.dat").cube, CUBE)


def test_no_input_is_overwritten(tmp_path):
    data, pan = builders.envi(tmp_path / "hs.bsq", CUBE), builders.geotiff(tmp_path / "pan.tif", PAN)
    folder = builders.landsat(tmp_path / "scene", builders.pattern((7, 4, 5)), None)
    os.link(pan, tmp_path / "link.tif")
    cases = [(pan, pan), ("link.tif", pan), ("scene/../pan.tif", pan), ("hs.img", data)]
    cases += [(data, tmp_path / "hs.hdr"), (next(folder.glob("*B2.TIF")), folder)]
    for output, source in cases:
        with pytest.raises(InputError, match="never overwritten"):
            formats.check_output(formats.Output(tmp_path / output, overwrite=True), SHAPE, inputs=[source])
    with pytest.raises(InputError, match="never overwritten"):
        save(pan, formats.read(pan).cube, overwrite=True)
    assert save(tmp_path / "hs.tif", sample(), inputs=[data]).exists()
    assert save(folder / "fused.tif", sample(), inputs=[folder]).exists()


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("a.png", {}, "format of a.png is unknown"),
        ("a.tif", {"format": "jpeg"}, "not one of"),
        ("a.tif", {"format": "envi"}, "does not suit"),
        ("a.tif", {"dtype": "uint8"}, "not one of"),
        ("missing/a.tif", {}, "does not exist"),
        ("", {}, "is a folder"),
        ("a" * 300 + ".tif", {}, "Cannot write"),
    ],
)
def test_outputs_that_cannot_be(tmp_path, name, options, cause):
    with pytest.raises(InputError, match=cause):
        formats.check_output(formats.Output(tmp_path / name, **options), SHAPE)


def test_free_space_counts_the_type_and_the_working_files(tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=30_000_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    formats.check_output(formats.Output(tmp_path / "a.img", dtype="int16"), (10, 1000, 1000))
    for dtype, extra in (("float32", 0), ("int16", 20_000_000)):
        with pytest.raises(InputError, match=r"needs 41 MB.* has 30 MB"):
            formats.check_output(formats.Output(tmp_path / "a.img", dtype=dtype), (10, 1000, 1000), extra_bytes=extra)
    assert not contents(tmp_path)
