"""A finished result beside the pair that it was made from, be it a run's or an export's."""

from dataclasses import dataclass, replace
from pathlib import Path

from napari_rpnn.errors import InputError
from napari_rpnn.quality.protocols import in_scene_layout, matching_bands
from napari_rpnn.runs.engine.fusion import Fusion
from napari_rpnn.runs.inputs.images import Image
from napari_rpnn.runs.inputs.loading import NO_MASK, Inputs, Wavelengths, load_inputs
from napari_rpnn.runs.inputs.recipe import Recipe, from_json
from napari_rpnn.scene.geometry import BandModel
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Raster
from napari_rpnn.sensor.calibration import Calibration, model_from_dict


@dataclass(frozen=True, eq=False)
class Finished:
    """Some fused bands, placed in their scene.

    Attributes:
        raster: The bands, with their recipe and provenance if they have any.
        inputs: The pair.
        bands: For each band's index in the scene, its place in the `raster`.
        calibration: The sensor model that was used, if it is recorded for these very inputs.
        models: Likewise each band's, by its index.
    """

    raster: Raster
    inputs: Inputs
    bands: dict[int, int]
    calibration: Calibration | None
    models: dict[int, BandModel]

    @classmethod
    def of(cls, raster: Raster, inputs: Inputs) -> "Finished":
        scene, made = inputs.scene, recipe_of(raster)
        if raster.recipe and len(raster.data) == len(order := replace(inputs, recipe=made).order):
            bands = {index: at for at, index in enumerate(sorted(order))}
        else:
            bands = matching_bands(raster, scene)
        if not (made.inputs == inputs.recipe.inputs and (stored := (raster.provenance or {}).get("sensor_model"))):
            return cls(raster, inputs, bands, None, {})
        try:
            by_number = {band["number"]: model_from_dict(band) for band in stored["bands"]}
            models = {index: by_number[n] for index, n in enumerate(scene.numbers.tolist()) if n in by_number}
            return cls(raster, inputs, bands, Calibration.from_dict(stored), models)
        except (ValueError, TypeError, LookupError) as error:
            raise InputError(f"{raster.name} is damaged: its sensor model cannot be read.") from error

    @property
    def fused(self) -> LazyCube:
        """The bands in the scene's shape. Only those in `bands` can be read."""
        return in_scene_layout(self.raster, self.inputs.scene, self.bands)

    def error(self, fusion: Fusion, index: int) -> LazyCube | None:
        """Return a band's predicted error, (1, row, col), unread."""
        made, number = recipe_of(self.raster), int(self.inputs.scene.numbers[index])
        beta = (made.retuned.get(number) or made.tuned.get(number) or {}).get("beta", made.settings.beta)
        model = self.models.get(index, fusion.calibration.model)
        return fusion.error(index, model, beta, self.fused.select([index]))


def recipe_of(raster: Raster) -> Recipe:
    return from_json(raster.recipe, raster.name) if raster.recipe else Recipe()


def inputs_of(raster: Raster, hs: Image, pan: Image, wavelengths: Wavelengths) -> Inputs:
    """Open a pair as the run that made a `raster` did: on its bands and region, and with its mask if that exists."""
    made = recipe_of(raster)
    mask = made.mask if made.mask == NO_MASK or (made.mask and Path(made.mask).is_file()) else None
    # The history holds even for other inputs, such as a copy of the pair in other units: it describes the export.
    return load_inputs(hs, pan, wavelengths, replace(made, inputs=None, mask=mask), {})
