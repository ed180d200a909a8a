"""From the arguments of the API to a scene and its recipe."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import shapely

from napari_rpnn import formats
from napari_rpnn.errors import InputChangedError, InputError
from napari_rpnn.events import Work, finish
from napari_rpnn.formats.products.registry import BY_NAME
from napari_rpnn.formats.vectors import vector_files
from napari_rpnn.notices import note, warning
from napari_rpnn.runs.inputs.identity import Stamps, changed_files, fingerprint, matches_digest, scene_digest, stamps_of
from napari_rpnn.runs.inputs.images import Image, as_product, is_paths, open_pair, path_of
from napari_rpnn.runs.inputs.recipe import PathLike, Recipe, as_recipe, has_history
from napari_rpnn.runs.inputs.study_area import area_file, read_area
from napari_rpnn.scene.area import Area, outline_to_text
from napari_rpnn.scene.axes import put_bands_first, sharp_bands_first
from napari_rpnn.scene.pairing import make_scenes
from napari_rpnn.scene.raster import Raster
from napari_rpnn.scene.scene import Scene
from napari_rpnn.settings import Settings

#: A path, or numbers in nm or um.
Wavelengths: TypeAlias = Any
#: In place of a mask, this turns off the product's own cloud layer.
NO_MASK = "none"


def as_wavelengths(wavelengths: Wavelengths) -> np.ndarray | None:
    if wavelengths is None:
        return None
    if isinstance(wavelengths, str | os.PathLike):
        return formats.read_wavelengths(wavelengths, empty_slots=True)
    return formats.to_nm(wavelengths, empty_slots=True)


@dataclass(frozen=True, eq=False)
class Inputs:
    """All that a run starts from.

    Attributes:
        scene: The pair, checked and cut to the bands and the ground that are asked for.
        recipe: The settings, and any history that belongs to this pair.
        sources: The paths that open the pair again. Empty for arrays.
        alternative_alignments: Of a pair without geotransforms, the scene that fitted less well.
        unsaved_mask: The user's mask, if it was not given as a file.
        stamps: The state of the images' files when they were opened.
        products: The vendor's product that each image was recognised as, if any.
    """

    scene: Scene
    recipe: Recipe
    sources: tuple[str, ...] = ()
    alternative_alignments: tuple[Scene, ...] = ()
    unsaved_mask: Raster | None = None
    stamps: Stamps = field(default_factory=dict)
    products: tuple[str | None, str | None] = (None, None)

    @property
    def sharp_completes_cube(self) -> bool:
        """Whether the sharp bands are more of the cube's own sensor, as Sentinel-2's of 10 m are beside those of 20."""
        cube, sharp = self.products
        known = self.scene.wavelengths is not None and self.scene.sharp_wavelengths is not None
        return cube is not None and cube == sharp and known and len(self.scene.sharp) > 1

    @property
    def order(self) -> list[int]:
        """The indices of the bands to fuse, in the order of fusing."""
        return self.scene.order(self.recipe.settings.direction)[: self.recipe.count]

    @property
    def weights(self) -> bytes:
        """The user's file of starting weights, if there is one."""
        path = path_of(self.recipe.settings.weights)
        return path.read_bytes() if path and path.is_file() else b""

    def digest(self) -> Work[str]:
        """Hash the pair and the starting weights. It reads all that lies under the result."""
        return scene_digest(self.scene, self.weights)

    def check_unchanged(self, digest: str | None = None) -> None:
        """Refuse to go on if a file was written to since it was opened.

        One that was merely touched passes if the pair still has the `digest` that was taken before.
        """
        written, touched = changed_files(self.stamps)
        if touched and not written and digest:
            stamps = stamps_of(touched)
            if finish(matches_digest(self.scene, self.weights, digest)):
                self.stamps.update(stamps)
                return
        if written or touched:
            name = (written or touched)[0].name
            raise InputChangedError(f"{name} changed while it was being fused: start again once it is complete.")


def load_inputs(
    hs: Image,
    pan: Image,
    wavelengths: Wavelengths,
    settings: Settings | Recipe | PathLike | None,
    changes: dict[str, Any],
    mask: Image = None,
) -> Inputs:
    """Open and check what the usual arguments of the API describe. `Inputs` given as `hs` pass through."""
    if isinstance(hs, Inputs):
        return hs
    recipe = as_recipe(settings, changes)
    cube, panchromatic = open_pair(hs, pan, recipe.settings)
    stamps = stamps_of(cube.files + panchromatic.files)
    recipe, notes = recipe_for_pair(recipe, fingerprint(cube, panchromatic), path_of(settings))
    recipe = replace(recipe, settings=_as_opened(recipe.settings, cube, panchromatic, notes))
    listed = as_wavelengths(recipe.wavelengths if wavelengths is None else wavelengths)
    if listed is not None and wavelengths is not None:
        recipe = replace(recipe, wavelengths=tuple(listed.tolist()))
    if listed is not None and not listed.all():
        cube, listed = _without_slots(cube, panchromatic, listed)
    if listed is not None and (path := path_of(wavelengths)) and len(listed) not in cube.data.shape:
        raise InputError(f"{path.name} lists {len(listed)} wavelengths for the {len(cube.data)} bands of {cube.name}.")
    if recipe.mask_unsaved and mask is None:
        text = "The settings come from a run whose mask was an array or a layer, which they do not hold."
        notes.append(warning("mask-not-recorded", f"{text} Give that mask again to get the same result."))
    mask = recipe.mask if mask is None else mask
    recipe = replace(recipe, mask=mask_name(mask), mask_unsaved=mask is not None and not path_of(mask))
    layer = None
    if recipe.mask == NO_MASK:
        cube = replace(cube, mask=None)
        panchromatic = replace(panchromatic, mask=None)
    elif mask is not None:
        layer = sharp_bands_first(formats.read_mask(mask) if path_of(mask) else as_product(mask, "the mask").cube)
    area = _study_area(recipe, notes)
    scene, *alternatives = _by_fit(make_scenes(cube, panchromatic, recipe.settings, listed, layer, area))
    stamps = stamps_of(scene.files) | stamps
    others = [path_of(wavelengths), path_of(settings), path_of(recipe.settings.weights)]
    recipe = replace(recipe, outline=None)
    if file := area_file(recipe.settings.area):
        outline = str(file), outline_to_text(scene.outline)
        recipe = replace(recipe, settings=replace(recipe.settings, area=str(file)), outline=outline)
        others += vector_files(file) if isinstance(area, Area) else []
    files = (*scene.files, *(path for path in others if path and path.is_file()))
    scene = replace(scene, files=files, notes=(*scene.notes, *notes))
    return Inputs(
        scene,
        recipe,
        _sources(hs, pan, panchromatic),
        tuple(alternatives),
        None if recipe.mask else layer,
        stamps,
        (cube.product, panchromatic.product),
    )


def _as_opened(settings: Settings, cube: Raster, sharp: Raster, notes: list[str]) -> Settings:
    """Take the options of reading from the images, which alone know how they were opened. Say what had no effect."""
    counted = [image for image in (cube, sharp) if image.product in BY_NAME and BY_NAME[image.product].calibrates]
    calibrate = bool(counted) and counted[0].calibrated
    if settings.image and settings.image != cube.image:
        text = f"The choice of an image is ignored, since {cube.name} is no NetCDF or HDF5 file, or was open already."
        notes.append(warning("option-ignored", f"{text} Check that it is the image that you meant."))
    if settings.calibrate and not calibrate:
        cause = "it was opened in counts" if counted else "it is no product that keeps counts, such as Landsat"
        text = f"{(counted or [cube])[0].name} is not calibrated, since {cause}."
        notes.append(warning("option-ignored", f"{text} The result keeps its units: check that they suit you."))
    return replace(settings, image=cube.image, calibrate=calibrate)


def _study_area(recipe: Recipe, notes: list[str]) -> Area | shapely.Geometry | None:
    """Return the outline that the recipe recorded, or else the polygons of its setting."""
    if not recipe.settings.area:
        return None
    if recipe.outline and recipe.outline[0] == recipe.settings.area:
        text = f"The study area is as recorded from {Path(recipe.outline[0]).name}. Name the file to read it again."
        notes.append(note("area-recorded", text))
        return shapely.from_wkt(recipe.outline[1])
    area, said = read_area(recipe.settings.area)
    notes += said
    return area


def _sources(hs: Image, pan: Image, sharp: Raster) -> tuple[str, ...]:
    """Return the paths that `pair_of_files` makes into this pair again, the cube's first, or none for arrays."""
    given = [part for image in (hs, pan) if image is not None for part in (image if is_paths(image) else [image])]
    paths = [path for part in given if (path := path_of(part))]
    if len(paths) > 2:
        paths.sort(key=sharp.files.__contains__)
    return tuple(map(str, paths)) if len(paths) == len(given) else ()


def _without_slots(cube: Raster, sharp: Raster, listed: np.ndarray) -> tuple[Raster, np.ndarray]:
    """Leave out the bands that the user lists with a wavelength of 0, unless their file's reader has done so."""
    if len(listed) in cube.data.shape and np.count_nonzero(listed) != len(cube.data):
        cube = put_bands_first(cube, sharp, len(listed))
    if len(listed) == len(cube.data):
        cube = formats.drop_empty_slots(replace(cube, wavelengths=listed))
    return cube, listed[listed > 0]


def mask_name(mask: Image) -> str | None:
    """Return what a recipe records of a mask: its absolute path, `NO_MASK`, or None for an array."""
    if not (path := path_of(mask)):
        return None
    return NO_MASK if os.fspath(mask) == NO_MASK else str(path)


def _by_fit(readings: list[Scene]) -> list[Scene]:
    """Sort the candidate alignments of a pair without geotransforms by how well the bands explain the PAN."""
    if len(readings) == 1:
        return readings
    from napari_rpnn.sensor.estimation import rigid_misfit

    whole, same_view = (rigid_misfit(scene) for scene in readings)
    if same_view is not None and (whole is None or same_view < 0.9 * whole):
        return readings[::-1]
    text = "The cube could not be matched to the PAN, so how their sizes relate is a guess."
    doubts = [warning("sizes-guessed", f"{text} Crop both to the same view, or put them on a map.")] * (whole is None)
    return [replace(readings[0], notes=(*readings[0].notes, *doubts)), readings[1]]


def recipe_for_pair(recipe: Recipe, pair: str, file: Path | None) -> tuple[Recipe, list[str]]:
    """Drop a history that belongs to another pair. Return the recipe for this one, and what to tell the user."""
    if recipe.inputs not in (None, pair):
        recipe = replace(recipe, outline=None)
    history = (
        f"{'mask, ' if recipe.mask or recipe.mask_unsaved else ''}band count, wavelengths and settings for single bands"
    )
    if not has_history(recipe) or recipe.inputs == pair:
        return replace(recipe, inputs=pair), []
    if recipe.inputs:
        text = f"The settings come from a run on other inputs, so its {history} are not used."
        return Recipe(recipe.settings, inputs=pair), [note("settings-of-other-scene", text)]
    if not file:
        return replace(recipe, inputs=pair), []
    text = f"{file.name} may be for another scene. Its {history} were applied anyway: check that they suit this one."
    return replace(recipe, inputs=pair), [warning("settings-unchecked", text)]
