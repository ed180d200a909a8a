"""A finished result beside the pair that it was made from, be it a run's or an export's."""

from dataclasses import dataclass, replace
from pathlib import Path

from napari_rpnn.errors import InputError
from napari_rpnn.quality.protocols import in_scene_layout, matching_bands
from napari_rpnn.runs.engine.cubes import BandOrigin, error_cube
from napari_rpnn.runs.engine.fusion import Fusion
from napari_rpnn.runs.inputs.identity import same_pair
from napari_rpnn.runs.inputs.images import Image, pair_of_files
from napari_rpnn.runs.inputs.loading import NO_MASK, Inputs, Wavelengths, load_inputs
from napari_rpnn.runs.inputs.recipe import final_sliders, recipe_of
from napari_rpnn.scene.geometry import BandModel
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Raster, fused_places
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
        """Place some bands in a scene: by their recipe if they have one, and else by wavelength or number."""
        scene = inputs.scene
        made = recipe_of(raster)
        order = replace(inputs, recipe=made).order
        places = fused_places(raster)
        if raster.recipe and len(places) == len(order):
            bands = dict(zip(sorted(order), places, strict=True))
        else:
            bands = matching_bands(raster, scene)
        stored = (raster.provenance or {}).get("sensor_model")
        if not (stored and same_pair(made, inputs.recipe)):
            return cls(raster, inputs, bands, None, {})
        try:
            by_number = {band["number"]: model_from_dict(band) for band in stored["bands"]}
            calibration = Calibration.from_dict(stored)
        except (ValueError, TypeError, LookupError) as error:
            raise InputError(f"{raster.name} is damaged: its sensor model cannot be read.") from error
        numbers = enumerate(scene.numbers.tolist())
        models = {index: by_number[number] for index, number in numbers if number in by_number}
        return cls(raster, inputs, bands, calibration, models)

    @classmethod
    def with_pair(
        cls, raster: Raster, hs: Image = None, pan: Image = None, wavelengths: Wavelengths = None
    ) -> "Finished":
        """Place an export in the very pair that it was made from. Without `hs`, that is taken from where it was."""
        if hs is None:
            sources = (raster.provenance or {}).get("sources")
            if not (isinstance(sources, list) and sources and all(isinstance(source, str) for source in sources)):
                raise InputError(f"{raster.name} does not record where its pair is.")
            hs, pan = pair_of_files(*map(Path, sources))
        inputs = inputs_of(raster, hs, pan, wavelengths)
        made = recipe_of(raster)
        if made.inputs and not same_pair(made, inputs.recipe):
            raise InputError(f"{raster.name} was made from other inputs, or they have changed since.")
        return cls.of(raster, inputs)

    def new_fusion(self) -> Fusion:
        """Set the method up on the scene as it was for this result."""
        return Fusion(self.inputs.scene, self.inputs.recipe.settings, self.calibration)

    @property
    def fused(self) -> LazyCube:
        """The bands in the scene's shape. Only those in `bands` can be read."""
        return in_scene_layout(self.raster, self.inputs.scene, self.bands)

    def errors(self, fusion: Fusion) -> LazyCube | None:
        """Return the predicted error in the raster's shape, unread. It is NaN in a band that was not fused."""
        if not fusion.traits.predicts_error:
            return None
        made = recipe_of(self.raster)
        origins = {}
        for index, place in self.bands.items():
            sliders = final_sliders(made, int(self.inputs.scene.numbers[index]))
            origins[place] = BandOrigin(index, sliders["beta"], self.models.get(index))
        return error_cube(self.fused, len(self.raster.data), origins.get, lambda: fusion)


def inputs_of(raster: Raster, hs: Image, pan: Image, wavelengths: Wavelengths) -> Inputs:
    """Open a pair as the run that made a `raster` did: on its bands and region, and with its mask if that exists."""
    made = recipe_of(raster)
    mask = made.mask
    if mask and mask != NO_MASK and not Path(mask).is_file():
        mask = None
    # The history holds even for other inputs, such as a copy of the pair in other units: it describes the export.
    return load_inputs(hs, pan, wavelengths, replace(made, inputs=None, mask=mask), {})
