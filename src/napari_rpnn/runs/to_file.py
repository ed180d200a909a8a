"""From input files to an output file, with the working folder beside the output."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Protocol

from napari_rpnn import formats
from napari_rpnn.errors import CannotResumeError, InputError, OutputExistsError
from napari_rpnn.events import Work, finish
from napari_rpnn.formats.io.atomic import check_target
from napari_rpnn.formats.writers.encoding import encode
from napari_rpnn.notices import note
from napari_rpnn.runs.existing import check_existing
from napari_rpnn.runs.inputs.loading import Inputs
from napari_rpnn.runs.run import Run
from napari_rpnn.runs.store.cache import folder_for
from napari_rpnn.runs.store.folder import HEADER_FILE, RESULT_FILE
from napari_rpnn.runs.store.output import Output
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
    """Fuse and export. If it ends early, the finished bands stay in the working folder for `resume`."""
    folder = folder_for(target.path)
    # A kill can fall between the moves of an ENVI header and its data, or before the removal of the working folder.
    unfinished = resume and not target.overwrite and (folder / HEADER_FILE).exists()
    data, *header = formats.output_files(target.path, target.format) if unfinished else [target.path]
    exported, stray = unfinished and data.is_file(), [file for file in header if file.is_file() and not data.exists()]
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
            if store.header["digest"].encode() not in b"".join(file.read_bytes().split()):
                raise OutputExistsError(f"{file} exists already")
            file.unlink()
        _check_result(store, target)
        yield from run.fuse_remaining(resume, shared=False)
        yield from store.export(target, move=True)
        yield from extras.write(run, target) if extras else ()


def _check_output(inputs: Inputs, target: Output, folder: Path, resume: bool) -> bool:
    """Refuse an output that cannot be written or has no room. Return whether its bands go straight into it."""
    shape = (len(inputs.order), *inputs.scene.shape[1:])
    apart, within = (sum(file.stat().st_size for file in folder.glob(name)) for name in ("*-0.npy", RESULT_FILE))
    check_target(target.path, overwrite=True)
    grows = target.resolved_format in GROWING_FORMATS and shape == inputs.scene.shape
    grows = grows and not (resume and apart and not within)
    # What an interrupted run has stored needs no further space, or is about to be freed.
    extra = (0 if grows else 4 * math.prod(shape)) - apart - within
    formats.check_output(target.path, shape, **target.options, inputs=inputs.scene.files, extra_bytes=extra)
    return grows


def _layout(inputs: Inputs, target: Output) -> Layout:
    scene = inputs.scene
    cube = Raster(scene.cube.select(window=scene.sensor.cube_window(scene.window)), "the cube", scale=scene.scale)
    coding = finish(encode(cube, target.dtype, _HEADROOM)).coding
    return Layout(target.resolved_format, target.dtype, target.compress, target.overviews, coding.scale, coding.offset)


def _check_result(store: Store, target: Output) -> None:
    """Refuse to go on from a growing output that is gone, or whose integers have lost what is now asked for."""
    if store.result and not store.result.path.exists():
        raise CannotResumeError(f"The bands of the run in {store.folder} were moved or removed")
    if store.result and (dtype := store.result.layout.dtype) not in ("float32", target.dtype):
        raise CannotResumeError(
            f"Cannot resume, since the run in {store.folder} began with dtype {dtype}, not {target.dtype}"
        )
