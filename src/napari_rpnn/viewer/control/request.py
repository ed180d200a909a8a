"""A snapshot of the picked layers and the settings, and the run that a worker opens from it."""

from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.events import Band, Work
from napari_rpnn.runs.inputs import as_wavelengths, path_of
from napari_rpnn.runs.provenance import fingerprint
from napari_rpnn.runs.recipe import Recipe, sliders_of
from napari_rpnn.runs.run import Run
from napari_rpnn.scene.raster import Raster
from napari_rpnn.settings import SLIDERS, Settings
from napari_rpnn.viewer.canvas.frames import Frame
from napari_rpnn.viewer.canvas.image_layers import TRUTH_KEY
from napari_rpnn.viewer.canvas.layer_input import LayerInput
from napari_rpnn.viewer.canvas.mask_layer import MaskInput
from napari_rpnn.viewer.canvas.result_layers import DisplayedRun
from napari_rpnn.viewer.canvas.source_file import file_stamps


class LoadedPair(NamedTuple):
    """The rasters of the two layers, and whether either differs from its file."""

    cube: Raster
    pan: Raster
    edited: bool

    @property
    def fingerprint(self) -> str:
        return fingerprint(self.cube, self.pan)


@dataclass(frozen=True, eq=False)
class LayerPair:
    """The picked cube, PAN and mask. `frame` is where the PAN's layer lies in the viewer."""

    cube: LayerInput
    pan: LayerInput
    frame: Frame
    mask: MaskInput | None = None

    @property
    def layer_ids(self) -> tuple[object, object]:
        return self.cube.layer_id, self.pan.layer_id

    @property
    def sources(self) -> list[str]:
        """The paths that open the pair, or none if either layer has no file."""
        cube, pan = self.cube.sources, self.pan.sources
        return list(dict.fromkeys(cube + pan)) if cube and pan else []

    @property
    def truth(self) -> Raster | None:
        """The reference cube that came in the cube's file."""
        return truth if isinstance(truth := self.cube.metadata.get(TRUTH_KEY), Raster) else None

    def load(self) -> LoadedPair:
        """Turn the layers into rasters. It may read every pixel, so call it in a worker."""
        pan, pan_edited = self.pan.load()
        cube, cube_edited = self.cube.load(pan.data.shape[1:])
        return LoadedPair(cube, pan, cube_edited or pan_edited)

    def pixel_checksums(self) -> Work[object]:
        mask = self.mask and (yield from self.mask.checksum())
        return (yield from self.cube.pixel_checksum()), (yield from self.pan.pixel_checksum()), mask


class RunSignature(NamedTuple):
    """All that a run depends on beside the sliders and the per-band history, in a form that can be compared."""

    pixels: object
    others: object


@dataclass(frozen=True, eq=False)
class RunRequest:
    """The inputs and settings at the moment of a click.

    Attributes:
        pair: The two layers.
        wavelengths: Those that were typed, or their file.
        recipe: The settings, with any history that was loaded.
        notes: What the run should say of where the settings came from.
    """

    pair: LayerPair
    wavelengths: np.ndarray | Path | None
    recipe: Recipe
    notes: tuple[str, ...] = ()

    def difference(self, other: "RunRequest") -> str | None:
        """Name what has changed beside the sliders, as far as that shows without reading a pixel or a file."""
        masks = [one.pair.mask and one.pair.mask.name for one in (self, other)]
        if self.pair.layer_ids != other.pair.layer_ids or masks[0] != masks[1]:
            return "the layers"
        if not np.array_equal(self.wavelengths, other.wavelengths):  # type: ignore[arg-type]
            return "the wavelengths"
        ours, theirs = vars(self.recipe.settings), vars(other.recipe.settings)
        return next((name for name in ours if name not in SLIDERS and ours[name] != theirs[name]), None)

    def signature(self) -> Work[RunSignature]:
        """Read what the layers and files hold now. Arrays and files can change in place, without any event."""
        pair, recipe, given = self.pair, self.recipe, as_wavelengths(self.wavelengths)
        others = (
            pair.cube.metadata_key(),
            pair.pan.metadata_key(),
            (recipe.wavelengths and (recipe.wavelengths, recipe.inputs)) if given is None else given.tolist(),
            replace(recipe.settings, **sliders_of(Settings())),
            file_stamps(filter(None, [path_of(recipe.settings.weights)])),
            recipe.mask,
        )
        return RunSignature((yield from pair.pixel_checksums()), others)


class PreparedRun(DisplayedRun):
    """A run that is ready to be shown, with the request that it was opened for and its signature at that time."""

    def __init__(self, run: Run, request: RunRequest, signature: RunSignature) -> None:
        super().__init__(run, request.pair.frame)
        self.request, self.signature = request, signature

    def retune(self, bands: list[int], sliders: dict[str, object]) -> Work[None]:
        """Retune bands, unless they would then come from other pixels than the rest."""
        if (yield from self.request.pair.pixel_checksums()) != self.signature.pixels:
            raise InputError("A layer was edited since this result was made: press Run to fuse it again.")
        yield from self.for_display(self.run.retune(bands, **sliders))

    def for_display(self, work: Work[None]) -> Work[None]:
        """Drop each new band's pixels, which could pile up in Qt's event queue."""
        with closing(work):
            for event in work:
                if isinstance(event, Band):
                    event = replace(event, image=np.empty((0, 0), np.float32))
                yield event
