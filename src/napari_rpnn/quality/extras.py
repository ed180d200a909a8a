"""The files that `fuse` may write beside a result: its predicted error and its report."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from napari_rpnn import formats
from napari_rpnn.errors import InputError
from napari_rpnn.events import Work
from napari_rpnn.formats.writers.output import Output, check_page
from napari_rpnn.methods.registry import REGISTRY
from napari_rpnn.runs.inputs.loading import Inputs
from napari_rpnn.runs.run import Run


@dataclass(frozen=True)
class Extras:
    """The files that may be written beside a result: its predicted `error`, and its `report`."""

    error: Path | None = None
    report: Path | None = None

    def error_output(self, result: Output) -> Output | None:
        """Return the error's file. It is float32, and a GeoTIFF is compressed as the `result` is."""
        if self.error is None:
            return None
        output = Output(self.error, overwrite=result.overwrite)
        if output.resolved_format != "geotiff":
            return output
        return replace(output, compress=result.compress, overviews=result.overviews)

    def check_names(self, target: Output) -> None:
        """Refuse a mistyped folder or suffix among these files and the result's, before the inputs are opened."""
        target.check()
        if error := self.error_output(target):
            error.check()
        if self.report:
            check_page(self.report, overwrite=True, inputs=())

    def check(self, inputs: Inputs, target: Output, exported: bool) -> None:
        """Refuse files that could not be written, before any work. A resumed run may have `exported` its result."""
        scene = inputs.scene
        method = inputs.recipe.settings.method

        def may_exist(path: Path) -> bool:
            return target.overwrite or (exported and _written_since(path, target))

        if self.report:
            check_page(self.report, may_exist(self.report), scene.files)
        error = self.error_output(target)
        if error is None:
            return
        if not REGISTRY[method].predicts_error:
            raise InputError(f"The method {method} predicts no error: only rpnn does.")
        if shared := {file.resolve() for file in error.files} & {file.resolve() for file in target.files}:
            raise InputError(f"The error and the result cannot both be written to {min(shared).name}.")
        shape = (len(inputs.order), *scene.shape[1:])
        result_bytes = 0 if target.path.exists() else math.prod(shape) * np.dtype(target.dtype).itemsize
        error = replace(error, overwrite=may_exist(error.files[0]))
        formats.check_output(error, shape, scene.files, extra_bytes=result_bytes)

    def write(self, run: Run, target: Output) -> Work[None]:
        """Write them for a finished export. If that ends early, the run stays, so that resuming can finish them."""
        if not (self.error or self.report):
            return
        from napari_rpnn.quality.finished import Finished
        from napari_rpnn.quality.reporting import write_error, write_report

        try:
            result = Finished.of(formats.read(target.path).cube, run.inputs)
            run.fusion.release()
            run.inputs.check_unchanged(run.require().header["digest"])
            error = self.error_output(target)
            if error and (target.overwrite or not error.path.exists()):
                yield from write_error(result, run.fusion, error)
            if self.report and (target.overwrite or not self.report.exists()):
                yield from write_report(result, run.fusion, self.report, target.overwrite)
        except BaseException:
            run.close(keep=True)
            raise


def _written_since(path: Path, result: Output) -> bool:
    """Check whether a file is no older than a result. An older one was not made from it."""
    return path.exists() and path.stat().st_mtime_ns >= result.files[0].stat().st_mtime_ns
