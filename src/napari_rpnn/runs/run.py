"""A run that keeps its bands on disk, so that it can be stopped, resumed, retuned and exported."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from napari_rpnn.events import Progress, Work, complete, warn_if_dropped
from napari_rpnn.formats import check_output
from napari_rpnn.formats.writers.output import Output
from napari_rpnn.methods.registry import REGISTRY
from napari_rpnn.runs.base_run import BaseRun
from napari_rpnn.runs.engine.cubes import BandOrigin, cube_with_gaps, error_cube
from napari_rpnn.runs.inputs.images import Image, as_path
from napari_rpnn.runs.inputs.loading import Wavelengths, load_inputs
from napari_rpnn.runs.inputs.recipe import PathLike, Recipe, portable
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.settings import Settings


class Run(BaseRun):
    """A pair, its settings, and the bands that are fused so far. Use it in a `with` block, or close it.

    Opening one checks the pair, and neither computes nor writes. Bands are named by their index in the result.

    Args:
        hs: The cube, as a path, a `Raster` or an array of (band, row, col).
        pan: The PAN or a sharp image of up to 16 bands likewise, unless `hs` holds both.
        wavelengths: Numbers in nm or um, or a file of them, in place of the cube's own.
        settings: `Settings`, a `Recipe`, a settings file or an earlier export.
        folder: Where the bands are kept. By default a temporary folder, which is removed when the run is closed.
        mask: Nonzero on ground to leave out, as for `pansharpen`.
        changes: Any setting, by name.
    """

    def __init__(
        self,
        hs: Image,
        pan: Image = None,
        wavelengths: Wavelengths = None,
        *,
        settings: Settings | Recipe | PathLike | None = None,
        folder: PathLike | None = None,
        mask: Image = None,
        **changes: Any,
    ) -> None:
        super().__init__(load_inputs(hs, pan, wavelengths, settings, changes, mask), folder)

    @property
    def settings(self) -> Settings:
        """The settings under which the next band is fused."""
        return self._settings

    @property
    def recipe(self) -> Recipe:
        """The recipe that reproduces the finished bands, or the whole cube if none is finished."""
        if self.store and self.finished:
            return self.store.recipe
        return portable(replace(self.inputs.recipe, settings=self.settings))

    @property
    def wavelengths(self) -> np.ndarray | None:
        """The result's wavelengths in nm, ascending."""
        return self.scene.wavelengths

    @property
    def finished(self) -> list[int]:
        """The bands that are fused, ascending."""
        return sorted(self.records)

    @property
    def fused(self) -> LazyCube:
        """The result, (band, row, col), read where it is indexed. Unfinished bands are NaN."""

        def read(index: int, rows: slice, cols: slice) -> np.ndarray | None:
            store = self.store
            return store.bands.read(index, rows, cols) if store else None

        return cube_with_gaps(self.scene.shape, read)

    @property
    def error(self) -> LazyCube | None:
        """The predicted standard error of `fused`, computed where it is indexed. None for a method that has none."""
        if not REGISTRY[self.settings.method].predicts_error:
            return None

        def origin_of(index: int) -> BandOrigin | None:
            made = self.records.get(index)
            return BandOrigin(index, made[-1].sliders["beta"], made[-1].band_model) if made else None

        return error_cube(self.fused, self.scene.shape[0], origin_of, lambda: self.fusion)

    @property
    def exp(self) -> LazyCube:
        """The interpolated cube in the result's shape, computed where it is indexed."""
        return self.fusion.exp

    @property
    def sensor_model(self) -> dict[str, Any]:
        """The pair's `shift`, `mtf_nyquist` and `field`, and in `bands` those of each finished band, as in exports."""
        return {**self.fusion.calibration.to_dict(), "bands": self.store.band_models() if self.store else []}

    def adjust(self, **sliders: Any) -> None:
        """Change `alpha`, `sigma` or `beta` from the next band on. Any thread may call it."""
        self._settings = replace(self.settings, **self.sliders(**sliders))
        if store := self.store:
            store.sliders = self.sliders()

    def work(self, *, resume: bool = False) -> Work[None]:
        """Fuse the remaining bands, yielding events. Stop iterating to stop, and call it again to go on.

        With `resume`, it goes on from what an earlier run of the same inputs and settings left in `folder`, under
        the sliders as that run left them.
        """

        def steps() -> Work[None]:
            yield Progress("Preparing", 0)
            yield from self.fuse_remaining(resume, shared=True)

        return warn_if_dropped(steps(), "Run.work() was never iterated, so nothing was fused: loop over it.")

    def retune(self, bands: int | Iterable[int], **sliders: Any) -> Work[None]:
        """Fuse finished bands again, each from the state with which it began, yielding events.

        It takes the current `alpha`, `sigma` and `beta`, or those given. No other band changes.
        """

        def steps() -> Work[None]:
            indices = [int(index) for index in bands] if isinstance(bands, Iterable) else [int(bands)]
            yield from self.fuse_again(indices, self.sliders(**sliders))

        return warn_if_dropped(steps(), "Run.retune() was never iterated, so no band changed: loop over it.")

    def undo(self) -> list[int]:
        """Take back the latest `retune` exactly, and return its bands."""
        edit = self.last_edit
        if not edit:
            return []
        bands = [index for index in self.finished if self.records[index][-1].edit == edit]
        for index in bands:
            self.require().drop_newest(index)
        return bands

    def save(
        self,
        path: PathLike,
        *,
        format: str | None = None,
        dtype: str = "float32",
        overwrite: bool = False,
        compress: bool = False,
        overviews: bool = False,
        with_sharp: bool = False,
    ) -> None:
        """Write the finished bands with their wavelengths, geotransform, recipe and provenance.

        A run that has no band yet is fused first. The options are those of `fuse`.
        """
        output = Output(as_path(path), format, dtype, overwrite, compress, overviews, with_sharp)
        if not self.records:
            check_output(output, self.scene.shape, self.scene.files)
            complete(self.work())
        complete(self.write(output))

    def export(
        self,
        path: PathLike,
        *,
        format: str | None = None,
        dtype: str = "float32",
        overwrite: bool = False,
        compress: bool = False,
        overviews: bool = False,
        with_sharp: bool = False,
    ) -> Work[None]:
        """Write the finished bands as `save` does, but only while it is iterated, yielding progress."""
        output = Output(as_path(path), format, dtype, overwrite, compress, overviews, with_sharp)
        message = f"Run.export() was never iterated, so {output.path.name} was not written: call Run.save()."
        return warn_if_dropped(self.write(output), message)

    def to_xarray(self) -> Any:
        """Return the finished bands as a lazy `xarray.DataArray`, as `Raster.to_xarray` does.

        A run that has no band yet is fused first. The array can be read until the run is closed.
        """
        if not self.records:
            complete(self.work())
        return self.require().raster().to_xarray()

    def close(self, *, keep: bool | None = None) -> None:
        """Remove the working files, or `keep` them. By default they stay if `folder` was given and not exported."""
        store = self.store
        self.store = None
        if store:
            store.close(keep)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
