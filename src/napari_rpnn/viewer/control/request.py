"""A snapshot of the picked layers and the settings, and the run that a worker opens from it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import mode
from typing import Any

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.events import Progress, Work
from napari_rpnn.formats.io.atomic import file_stamp
from napari_rpnn.notices import Notice, stored_notices
from napari_rpnn.quality.verdict import Verdict
from napari_rpnn.runs.inputs.images import path_of
from napari_rpnn.runs.inputs.study_area import area_file
from napari_rpnn.runs.run import Run
from napari_rpnn.scene.raster import Raster
from napari_rpnn.settings import SLIDERS
from napari_rpnn.viewer.canvas.result_layers import DisplayedRun
from napari_rpnn.viewer.control.losses import BandLosses
from napari_rpnn.viewer.control.settings_model import SettingsModel
from napari_rpnn.viewer.layers.frames import Frame
from napari_rpnn.viewer.layers.image_layers import TRUTH_KEY
from napari_rpnn.viewer.layers.layer_input import LayerInput
from napari_rpnn.viewer.layers.mask_layer import MaskInput


@dataclass(frozen=True, eq=False)
class LayerPair:
    """The picked cube, PAN and mask. `frame` is where the PAN's layer lies in the viewer."""

    cube: LayerInput
    pan: LayerInput
    frame: Frame
    mask: MaskInput | None = None

    @property
    def sources(self) -> list[str]:
        """The paths that open the pair, or none if either layer has no file."""
        cube = self.cube.sources
        pan = self.pan.sources
        return list(dict.fromkeys(cube + pan)) if cube and pan else []

    @property
    def truth(self) -> Raster | None:
        """The reference cube that came in the cube's file."""
        truth = self.cube.metadata.get(TRUTH_KEY)
        return truth if isinstance(truth, Raster) else None

    def load(self) -> tuple[Raster, Raster, bool]:
        """Return the cube, the PAN, and whether either differs from its file. It may read every pixel."""
        pan, pan_edited = self.pan.load()
        cube, cube_edited = self.cube.load(pan.data.shape[1:])
        return cube, pan, cube_edited or pan_edited

    def pixel_checksums(self) -> Work[object]:
        """Read what the layers hold now. Arrays and files can change in place, without any event."""
        cube = yield from self.cube.pixel_checksum()
        pan = yield from self.pan.pixel_checksum()
        mask = (yield from self.mask.checksum()) if self.mask else None
        return cube, pan, mask


class RunRequest:
    """The inputs and settings at the moment of a click.

    Attributes:
        pair: The layers.
        wavelengths: Those that were typed, or their file.
        typed_values: The settings as their controls showed them.
        recipe: The settings, with any history that was loaded.
        notes: What the run should say of where the settings came from.
        parts: All that its results depend on beside the sliders and the pixels, by the name that a user knows.
        start: All that matters only to a run that has not begun, in a form that can be compared.
    """

    def __init__(self, pair: LayerPair, settings: SettingsModel) -> None:
        recipe = settings.recipe()
        typed = settings.typed_wavelengths()
        self.pair = pair
        self.wavelengths = typed
        self.typed_values = dict(settings.values)
        self.recipe = recipe
        self.notes = settings.notes
        self.start = (recipe.tuned, recipe.retuned, recipe.count, recipe.inputs, self.notes, pair.frame)
        listed = typed.tolist() if isinstance(typed, np.ndarray) else typed and (typed, file_stamp(typed))
        weights = path_of(recipe.settings.weights)
        area = area_file(recipe.settings.area)
        self.parts = {
            "the layers": (pair.cube.metadata_key(), pair.pan.metadata_key(), pair.mask and pair.mask.name),
            "the wavelengths": listed or (recipe.wavelengths and (recipe.wavelengths, recipe.inputs)),
            **{name: value for name, value in vars(recipe.settings).items() if name not in SLIDERS},
            "the weights": weights and file_stamp(weights),
            "the mask": recipe.mask,
            "the area's file": area and file_stamp(area),
        }

    def difference(self, other: "RunRequest") -> str | None:
        """Name what has changed beside the sliders and the pixels."""
        return next((name for name, value in self.parts.items() if value != other.parts[name]), None)

    def open(self, known: Iterable["PreparedRun"], folder: Path) -> Work["PreparedRun"]:
        """Return the first `known` run of the same inputs, since a large pair takes seconds to open, or a new one."""
        pixels = yield from self.pair.pixel_checksums()
        for prepared in known:
            if prepared.pixels == pixels and not self.difference(prepared.request):
                return prepared
        yield Progress("Checking the pair", 0)
        cube, pan, _ = self.pair.load()
        cube = replace(cube, notes=(*self.notes, *cube.notes))
        mask = self.pair.mask and self.pair.mask.load(cube, pan)
        # A run that is given its folder is not temporary, so its unexported bands outlive it.
        run = Run(cube, pan, self.wavelengths, settings=self.recipe, folder=folder, mask=mask)
        run.inputs = replace(run.inputs, sources=tuple(self.pair.sources))
        yield Progress("Measuring the sensor model", 0)
        return PreparedRun(run, self, pixels)


class PreparedRun(DisplayedRun):
    """A run that is ready to be shown, with the request that it was opened for and the checksums of its `pixels`.

    Attributes:
        ended_with: The sliders and the loaded recipe when the last work on it ended.
        events: The notices that the work on it has yielded.
        verdicts: The verdict, or why there is none, by the values of the sliders that were checked.
        losses: Those that were measured so far, by band.
    """

    def __init__(self, run: Run, request: RunRequest, pixels: object) -> None:
        super().__init__(run, request.pair.frame)
        self.request = request
        self.pixels = pixels
        self.ended_with: object = None
        self.events: list[Notice] = []
        self.verdicts: dict[object, Verdict | Notice] = {}
        self.losses: dict[int, BandLosses] = {}

    @property
    def usual_sliders(self) -> tuple[Any, ...]:
        """The values of `SLIDERS` under which most of the finished bands were made."""
        used = [tuple(made[-1].sliders[name] for name in SLIDERS) for made in self.run.records.values()]
        return mode(used) if used else ()

    @property
    def verdict(self) -> Verdict | Notice | None:
        return self.verdicts.get(self.usual_sliders)

    @property
    def notices(self) -> list[Notice]:
        """Those of the pair, of its finished bands and of the work, each once."""
        of_bands = [notice for made in self.run.records.values() for notice in stored_notices(vars(made[-1]))]
        checked = self.verdict.warnings if isinstance(self.verdict, Verdict) else []
        return list(dict.fromkeys([*self.run.fusion.notices, *self.events, *of_bands, *checked]))

    def retune(self, bands: list[int], sliders: dict[str, object]) -> Work[None]:
        """Retune bands, unless they would then come from other pixels than the rest."""
        if (yield from self.request.pair.pixel_checksums()) != self.pixels:
            raise InputError("A layer was edited since this result was made: press Run to fuse it again.")
        yield from self.run.retune(bands, **sliders)
