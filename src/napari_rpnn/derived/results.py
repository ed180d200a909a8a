"""A result that numbers are taken from, be it a file or a run, with its predicted error if that can be had."""

from contextlib import suppress
from pathlib import Path

from napari_rpnn import formats
from napari_rpnn.errors import InputError
from napari_rpnn.events import Progress, Work
from napari_rpnn.formats.io.gdal import same_grid
from napari_rpnn.methods.registry import REGISTRY
from napari_rpnn.notices import note
from napari_rpnn.runs.inputs.images import Image, as_product
from napari_rpnn.runs.inputs.recipe import recipe_of
from napari_rpnn.runs.run import Run
from napari_rpnn.runs.store.sharp_stack import stack_with_sharp
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import ERROR_QUANTITY, Raster


class Result:
    """The finished bands of a `Run`, or any image, as a `raster`. `error` may name the file of its error.

    A run's sharp bands are among them if they are from the cube's own sensor.
    """

    def __init__(self, source: Image | Run, error: Image = None) -> None:
        self._run = source if isinstance(source, Run) else None
        self.raster = self._run.require().raster() if self._run else as_product(source, "the result").cube
        if self._run and self._run.inputs.sharp_completes_cube:
            self.raster, _ = stack_with_sharp(self.raster, self._run.scene)
        self._error = None if error is None else as_product(error, "the error").cube
        if self._error:
            _check_error(self._error, self.raster)

    def errors(self) -> Work[LazyCube | None]:
        """Return the predicted error in the raster's shape, unread: from its file, or else computed from the pair."""
        raster = self.raster
        if self._error:
            return self._error.data
        if "quantity" in (raster.provenance or {}):  # It is itself an error or an index.
            return None
        if stored := _error_beside(raster):
            return stored.data
        if not (raster.recipe and REGISTRY[recipe_of(raster).settings.method].predicts_error):
            return None
        from napari_rpnn.quality.finished import Finished

        yield Progress("Preparing the errors", 0)
        try:
            finished = Finished.of(raster, self._run.inputs) if self._run else Finished.with_pair(raster)
        except InputError as cause:
            yield note("no-error", f"The errors are left empty, since they need their own file or the pair. {cause}")
            return None
        return finished.errors(self._run.fusion if self._run else finished.new_fusion())


def _check_error(error: Raster, result: Raster) -> None:
    """Refuse a file that the user names as a result's error. Only exports tell which run they are from."""
    refusal = f"{error.name} is not the error of {result.name}"
    if not _lies_on(error, result):
        raise InputError(f"{refusal}: its size or grid differs.")
    if error.recipe and "quantity" not in (error.provenance or {}):
        raise InputError(f"{refusal}: it holds a result, and no error.")
    if error.recipe and result.recipe and not _is_error_of(error, result):
        raise InputError(f"{refusal}: another run wrote it.")


def _lies_on(error: Raster, result: Raster) -> bool:
    return error.data.shape == result.data.shape and same_grid(error.grid, result.grid, result.data.shape[1:])


def _is_error_of(error: Raster, result: Raster) -> bool:
    about = error.provenance or {}
    same_inputs = about.get("digest") == (result.provenance or {}).get("digest")
    return about.get("quantity") == ERROR_QUANTITY and same_inputs and recipe_of(error) == recipe_of(result)


def _error_beside(result: Raster) -> Raster | None:
    """Find in a result's folder the error that was written with it, under a name like its own or with "err" in it."""
    if not (result.files and result.recipe):
        return None
    result_file = result.files[0]
    for path in sorted(result_file.parent.glob("*")):
        if _may_be_error(path, result_file):
            with suppress(InputError):
                found = formats.read(path).cube
                if _is_error_of(found, result) and _lies_on(found, result):
                    return found
    return None


def _may_be_error(path: Path, result: Path) -> bool:
    named = "err" in path.name.lower() or path.name.startswith(result.stem)
    return named and path != result and path.suffix.lower() in (".tif", ".tiff", ".img")
