"""From input files to an output file, with the working folder beside the output."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Protocol

import numpy as np

from napari_rpnn import formats
from napari_rpnn.errors import CannotResumeError, InputError, OutputExistsError
from napari_rpnn.events import Work, finish
from napari_rpnn.formats.io.atomic import check_target
from napari_rpnn.formats.writers.compactor import SKETCH_SUFFIX, coarse_step
from napari_rpnn.formats.writers.encoding import encode
from napari_rpnn.formats.writers.output import Output
from napari_rpnn.notices import note
from napari_rpnn.runs.existing import check_existing
from napari_rpnn.runs.inputs.loading import Inputs
from napari_rpnn.runs.run import Run
from napari_rpnn.runs.store.cache import folder_for
from napari_rpnn.runs.store.folder import EXPORTED_FILE, HEADER_FILE, RESULT_FILE
from napari_rpnn.runs.store.result_file import GROWING_FORMATS, Layout
from napari_rpnn.runs.store.store import Store
from napari_rpnn.scene.raster import Raster

# The scale of integers is chosen before any band is fused, and sharpening takes values past the cube's extremes.
_HEADROOM = 2


class Companions(Protocol):
    """Further files that are made from a finished export."""

    def check(self, inputs: Inputs, target: Output, exported: bool) -> None: ...

    def write(self, run: Run, target: Output) -> Work[None]: ...


def fuse_to_file(inputs: Inputs, target: Output, resume: bool, extras: Companions | None = None) -> Work[None]:
    """Fuse and export. If it ends early, the finished bands stay in the working folder for `resume`.

    With both `resume` and the target's `overwrite`, a run that cannot be resumed is begun again.
    """
    try:
        yield from _fuse(inputs, target, resume, extras)
    except CannotResumeError as refusal:
        if not (resume and target.overwrite):
            raise
        yield note("started-again", f"{refusal.args[0]}, so it is started again.")
        yield from _fuse(inputs, target, False, extras)


def _fuse(inputs: Inputs, target: Output, resume: bool, extras: Companions | None) -> Work[None]:
    folder = folder_for(target.path)
    exported, stray = _left_by_earlier_run(target, folder) if resume else (False, [])
    may_exist = target.overwrite or exported or bool(stray)
    grows = _check_output(inputs, replace(target, overwrite=may_exist), folder, resume)
    if extras:
        extras.check(inputs, target, exported)
    with Run(inputs, folder=folder) as run:
        layout = _layout(inputs, target) if grows else None
        store = yield from run.begin(resume=resume, restart=target.overwrite, layout=layout)
        if exported:
            yield from _check_exported(target, run.inputs)
            store.mark_exported()
            yield note("finished-already", f"{target.path.name} was finished already.")
        else:
            for file in stray:
                if not _was_moved_early(file, store):
                    raise OutputExistsError(f"{file} exists already")
                file.unlink()
            _check_result(store, target)
            yield from run.fuse_remaining(resume, shared=False)
            yield from run.write(target, move=True)
        if extras:
            yield from extras.write(run, target)


def _left_by_earlier_run(target: Output, folder: Path) -> tuple[bool, list[Path]]:
    """Return whether the run in a `folder` may have written the output, and else any stray parts of that.

    A run can end between the moves of an ENVI header and its data, or before the working folder is removed.
    """
    if not (folder / HEADER_FILE).exists():
        return False, []
    data, *parts = target.files
    if target.overwrite:  # The file may be the older one that is to be replaced.
        return data.is_file() and (folder / EXPORTED_FILE).exists(), []
    if data.exists():
        return data.is_file(), []
    return False, [file for file in parts if file.is_file()]


def _check_exported(target: Output, inputs: Inputs) -> Work[None]:
    """Refuse to take an existing output for this run's, unless it is the one that the run would write."""
    try:
        yield from check_existing(target, inputs)
    except InputError:
        if target.overwrite:
            raise CannotResumeError(f"{target.path.name} is not the result that is asked for") from None
        raise OutputExistsError(f"{target.path} exists already") from None


def _was_moved_early(file: Path, store: Store) -> bool:
    """Check whether an ENVI header, or a part of a compact result, is this run's own."""
    if file.suffix == ".tif":
        return store.complete and file.stat().st_mtime >= (store.folder / HEADER_FILE).stat().st_mtime
    unwrapped = b"".join(file.read_bytes().split())  # A header's record is broken into lines.
    return store.header["digest"].encode() in unwrapped


def _check_output(inputs: Inputs, target: Output, folder: Path, resume: bool) -> bool:
    """Refuse an output that cannot be written or has no room. Return whether its bands go straight into it."""
    scene = inputs.scene
    check_target(target.path, overwrite=True)
    shape = (len(inputs.order), *scene.shape[1:])
    in_band_files = _size(folder, "*-0.npy")
    in_result = _size(folder, RESULT_FILE) + _size(folder, f"*{SKETCH_SUFFIX}")
    format = target.resolved_format
    # Only a compact result can take the sharp bands after the others.
    can_grow = format == "vrt" or (format in GROWING_FORMATS and not target.with_sharp)
    began_without = resume and in_band_files and not in_result
    grows = can_grow and shape == scene.shape and not began_without
    working = 0 if grows else np.dtype(np.float32).itemsize * math.prod(shape)
    # What an interrupted run has stored needs no further space, or is about to be freed.
    working -= in_band_files + in_result
    if target.with_sharp:
        shape = (shape[0] + len(scene.sharp), *shape[1:])
    formats.check_output(target, shape, scene.files, extra_bytes=working)
    return grows


def _size(folder: Path, pattern: str) -> int:
    return sum(file.stat().st_size for file in folder.glob(pattern))


def _layout(inputs: Inputs, target: Output) -> Layout:
    scene = inputs.scene
    cube = Raster(scene.cube.select(window=scene.sensor.cube_window(scene.window)), "the cube", scale=scene.scale)
    coding = finish(encode(cube, target.dtype, _HEADROOM)).coding
    return Layout(
        format=target.resolved_format,
        dtype=target.dtype,
        compress=target.compress,
        overviews=target.overviews,
        scale=coding.scale,
        offset=coding.offset,
        step=coarse_step(scene.sensor.whole_ratio),
    )


def _check_result(store: Store, target: Output) -> None:
    """Refuse to go on from a growing output that is gone, or whose integers have lost what is now asked for."""
    result = store.bands.result
    if result is None:
        return
    if result.is_gone:
        raise CannotResumeError(f"The bands of the run in {store.folder} were moved or removed")
    refusal = f"Cannot resume, since the run in {store.folder}"
    if result.layout.format == "vrt" and target.resolved_format != "vrt":
        raise CannotResumeError(f"{refusal} keeps only a compact result")
    if result.layout.dtype not in ("float32", target.dtype):
        raise CannotResumeError(f"{refusal} began with dtype {result.layout.dtype}, not {target.dtype}")
