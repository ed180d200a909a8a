"""From input files to an output file, with the working folder beside the output."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Protocol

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
from napari_rpnn.runs.store.folder import HEADER_FILE, RESULT_FILE
from napari_rpnn.runs.store.result_file import GROWING_FORMATS, Layout
from napari_rpnn.runs.store.store import Store
from napari_rpnn.scene.raster import Raster

# The scale of integers is chosen before any band is fused, and sharpening takes values past the cube's extremes.
_HEADROOM = 2


class Companions(Protocol):
    """Further files that are made from a finished export."""

    def check(self, inputs: Inputs, target: Output) -> None: ...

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
    # A kill can fall between the moves of an ENVI header and its data, or before the removal of the working folder.
    unfinished = resume and not target.overwrite and (folder / HEADER_FILE).exists()
    data, *parts = target.files if unfinished else [target.path]
    exported = unfinished and data.is_file()
    stray = [file for file in parts if file.is_file() and not data.exists()]
    grows = _check_output(
        inputs, replace(target, overwrite=target.overwrite or exported or bool(stray)), folder, resume
    )
    if extras:
        extras.check(inputs, replace(target, overwrite=target.overwrite or exported))
    with Run(inputs, folder=folder) as run:
        layout = _layout(inputs, target) if grows else None
        store = yield from run.begin(resume=resume, restart=target.overwrite, layout=layout)
        if exported:
            try:
                yield from check_existing(target, run.inputs)
            except InputError:
                raise OutputExistsError(f"{target.path} exists already") from None
            store.mark_exported()
            yield note("finished-already", f"{target.path.name} was finished already.")
            yield from extras.write(run, target) if extras else ()
            return
        for file in stray:
            if not _was_moved_early(file, store):
                raise OutputExistsError(f"{file} exists already")
            file.unlink()
        _check_result(store, target)
        yield from run.fuse_remaining(resume, shared=False)
        yield from run.write(target, move=True)
        yield from extras.write(run, target) if extras else ()


def _was_moved_early(file: Path, store: Store) -> bool:
    """Check whether an ENVI header, or a part of a compact result, is this run's own."""
    if file.suffix == ".tif":
        return store.complete and file.stat().st_mtime >= (store.folder / HEADER_FILE).stat().st_mtime
    return store.header["digest"].encode() in b"".join(file.read_bytes().split())


def _check_output(inputs: Inputs, target: Output, folder: Path, resume: bool) -> bool:
    """Refuse an output that cannot be written or has no room. Return whether its bands go straight into it."""
    shape = (len(inputs.order), *inputs.scene.shape[1:])
    apart = _size(folder, "*-0.npy")
    within = _size(folder, RESULT_FILE) + _size(folder, f"*{SKETCH_SUFFIX}")
    check_target(target.path, overwrite=True)
    if target.resolved_format == "vrt":
        grows = shape == inputs.scene.shape
    else:
        grows = target.resolved_format in GROWING_FORMATS and shape == inputs.scene.shape and not target.with_sharp
    grows = grows and not (resume and apart and not within)
    # What an interrupted run has stored needs no further space, or is about to be freed.
    extra = (0 if grows else 4 * math.prod(shape)) - apart - within
    shape = (shape[0] + target.with_sharp * len(inputs.scene.sharp), *shape[1:])
    formats.check_output(target, shape, inputs.scene.files, extra_bytes=extra)
    return grows


def _size(folder: Path, pattern: str) -> int:
    return sum(file.stat().st_size for file in folder.glob(pattern))


def _layout(inputs: Inputs, target: Output) -> Layout:
    scene = inputs.scene
    cube = Raster(scene.cube.select(window=scene.sensor.cube_window(scene.window)), "the cube", scale=scene.scale)
    coding = finish(encode(cube, target.dtype, _HEADROOM)).coding
    form = target.resolved_format, target.dtype, target.compress, target.overviews
    return Layout(*form, coding.scale, coding.offset, coarse_step(scene.sensor.whole_ratio))


def _check_result(store: Store, target: Output) -> None:
    """Refuse to go on from a growing output that is gone, or whose integers have lost what is now asked for."""
    if store.result and store.result.is_gone:
        raise CannotResumeError(f"The bands of the run in {store.folder} were moved or removed")
    if store.result and store.result.layout.format == "vrt" and target.resolved_format != "vrt":
        raise CannotResumeError(f"Cannot resume, since the run in {store.folder} keeps only a compact result")
    if store.result and (dtype := store.result.layout.dtype) not in ("float32", target.dtype):
        raise CannotResumeError(
            f"Cannot resume, since the run in {store.folder} began with dtype {dtype}, not {target.dtype}"
        )
