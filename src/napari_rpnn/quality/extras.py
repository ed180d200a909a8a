"""The files that `fuse` may write beside a result: its predicted error and its report."""

import math
from dataclasses import dataclass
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
        alike = Output(self.error).resolved_format == "geotiff"
        compress = alike and result.compress
        overviews = alike and result.overviews
        return Output(self.error, overwrite=result.overwrite, compress=compress, overviews=overviews)

    def check_names(self, target: Output) -> None:
        """Refuse a mistyped folder or suffix among these files and the result's, before the inputs are opened."""
        target.check()
        if error := self.error_output(target):
            error.check()
        if self.report:
            check_page(self.report, True, ())

    def check(self, inputs: Inputs, target: Output) -> None:
        """Refuse files that could not be written, before any work."""
        scene = inputs.scene
        method = inputs.recipe.settings.method
        if self.report:
            check_page(self.report, target.overwrite, scene.files)
        if not (error := self.error_output(target)):
            return
        if not REGISTRY[method].predicts_error:
            raise InputError(f"The method {method} predicts no error: only rpnn does.")
        error_files, others = ({file.resolve() for file in one.files} for one in (error, target))
        if error_files & others:
            raise InputError(f"The error and the result cannot both be written to {min(error_files & others).name}.")
        shape = (len(inputs.order), *scene.shape[1:])
        beside = math.prod(shape) * np.dtype(target.dtype).itemsize * (not target.path.exists())
        formats.check_output(error, shape, scene.files, extra_bytes=beside)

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
            if (error := self.error_output(target)) and (target.overwrite or not error.path.exists()):
                yield from write_error(result, run.fusion, error)
            if self.report and (target.overwrite or not self.report.exists()):
                yield from write_report(result, run.fusion, self.report, target.overwrite)
        except BaseException:
            run.close(keep=True)
            raise
