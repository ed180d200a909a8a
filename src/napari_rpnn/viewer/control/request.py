"""What the dock asks for at one moment, and the run that a worker opens from it."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.events import Band, Work
from napari_rpnn.runs.inspection import stretch
from napari_rpnn.runs.recipe import Recipe, sliders_of
from napari_rpnn.runs.run import Run
from napari_rpnn.scene.raster import Raster
from napari_rpnn.settings import Settings
from napari_rpnn.viewer.canvas.image_layers import TRUTH, Frame
from napari_rpnn.viewer.canvas.layer_input import raster_of, source_of
from napari_rpnn.viewer.dock.form import Form
from napari_rpnn.viewer.dock.pickers import Picker

Limits = tuple[float, float]


@dataclass(frozen=True, eq=False)
class RunRequest:
    """The inputs and settings, taken from the controls so that a worker need not touch them.

    Attributes:
        arrays: The data of the two layers, by whose identity a pair is known again.
        sources: The paths that open the pair, or none if either layer has no file.
        frame: Where the PAN's layer lies in the viewer.
    """

    cube: Raster
    pan: Raster
    truth: Raster | None
    wavelengths: np.ndarray | Path | None
    recipe: Recipe
    arrays: tuple[Any, Any]
    sources: list[str]
    frame: Frame

    @classmethod
    def of(cls, picker: Picker, form: Form) -> "RunRequest":
        if not picker.paired:
            raise InputError("Open a cube and its PAN, and pick their layers first.")
        cube, pan = picker.cube.value, picker.pan.value
        if cube is pan:
            raise InputError(f"{cube.name} is picked as both the cube and the PAN.")
        sources = [path for layer in (cube, pan) if (path := source_of(layer))]
        return cls(
            raster_of(cube),
            raster_of(pan),
            truth if isinstance(truth := cube.metadata.get(TRUTH), Raster) else None,
            picker.given_wavelengths(),
            replace(form.recipe(), wavelengths=None),
            (cube.data, pan.data),
            list(dict.fromkeys(sources)) if len(sources) == 2 else [],
            Frame.of(pan),
        )

    def has_arrays(self, arrays: Sequence[Any]) -> bool:
        return all(mine is theirs for mine, theirs in zip(self.arrays, arrays, strict=True))

    def same_pair(self, other: "RunRequest") -> bool:
        return self.has_arrays(other.arrays)

    def same_run(self, other: "RunRequest") -> bool:
        """Whether the two differ in the sliders at most."""
        mine, theirs = (replace(one.recipe.settings, **sliders_of(Settings())) for one in (self, other))
        return self.same_pair(other) and mine == theirs and self._listed() == other._listed()

    def _listed(self) -> object:
        listed = self.cube.wavelengths if self.wavelengths is None else self.wavelengths
        return listed.tolist() if isinstance(listed, np.ndarray) else listed


@dataclass(frozen=True, eq=False)
class PreparedRun:
    """A run that is ready to be shown, with the contrast limits of its PAN and of its bands so far."""

    run: Run
    request: RunRequest
    pan_limits: Limits
    limits: dict[int, Limits] = field(default_factory=dict)

    @property
    def frame(self) -> Frame:
        """Where the result lies in the viewer."""
        return self.request.frame.window(self.run.scene.origin)

    @property
    def extent(self) -> np.ndarray:
        """The result's corners in the viewer: ((top, left), (bottom, right))."""
        return self.frame.corners((0, 0, *self.run.scene.pan.shape))

    def limits_of(self, band: int) -> Limits:
        """A band's contrast limits. The first call reads the band, so leave that to a worker."""
        if band not in self.limits:
            self.limits[band] = stretch(self.run.scene.cube, band)
        return self.limits[band]

    def index_of(self, number: int) -> int:
        """The place in the result of the input's band `number`, or of the nearest that was chosen."""
        return int(np.abs(self.run.scene.numbers - number).argmin())

    def check_finished(self, bands: list[int]) -> None:
        if missing := [band for band in bands if band not in self.run.records]:
            raise InputError(f"This needs {self.run.scene.label(missing[0])}, which is not fused yet.")

    def lightened(self, work: Work[None]) -> Work[None]:
        """The work with each band's contrast found, and without its pixels, which could pile up in Qt's queue."""
        with closing(work):
            for event in work:
                if isinstance(event, Band):
                    self.limits_of(event.index)
                    event = replace(event, image=np.empty((0, 0), np.float32))
                yield event
