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
from napari_rpnn.notices import Notice, note, warning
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
# A pair without geotransforms is taken to show one view, and not to have a whole ratio, if that leaves less than this
# share of the misfit.
_CLEARLY_BETTER = 0.9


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
    cube, sharp = open_pair(hs, pan, recipe.settings)
    stamps = stamps_of(cube.files + sharp.files)
    recipe, notes = recipe_for_pair(recipe, fingerprint(cube, sharp), path_of(settings))
    recipe = replace(recipe, settings=_as_opened(recipe.settings, cube, sharp, notes))

    listed = as_wavelengths(recipe.wavelengths if wavelengths is None else wavelengths)
    if listed is not None:
        if wavelengths is not None:
            recipe = replace(recipe, wavelengths=tuple(listed.tolist()))
        cube, listed = _fitted_to_list(cube, sharp, listed, path_of(wavelengths))

    recipe, layer = _with_mask(recipe, mask, notes)
    if recipe.mask == NO_MASK:
        cube = replace(cube, mask=None)
        sharp = replace(sharp, mask=None)

    area, of_area = study_area_of(recipe)
    notes += of_area
    scene, *alternatives = _by_fit(make_scenes(cube, sharp, recipe.settings, listed, layer, area))
    stamps = stamps_of(scene.files) | stamps
    recipe = _with_outline(recipe, scene)

    # No output may replace any of these.
    others = [path_of(wavelengths), path_of(settings), path_of(recipe.settings.weights)]
    if isinstance(area, Area) and (file := area_file(recipe.settings.area)):
        others += vector_files(file)
    files = (*scene.files, *(path for path in others if path and path.is_file()))
    return Inputs(
        scene=replace(scene, files=files, notes=(*scene.notes, *notes)),
        recipe=recipe,
        sources=_sources(hs, pan, sharp),
        alternative_alignments=tuple(alternatives),
        unsaved_mask=None if recipe.mask else layer,
        stamps=stamps,
        products=(cube.product, sharp.product),
    )


def _with_mask(recipe: Recipe, mask: Image, notes: list[str]) -> tuple[Recipe, Raster | None]:
    """Open the given mask, or else the recipe's. Return it, after the recipe that records it."""
    if mask is None:
        mask = recipe.mask
        if recipe.mask_unsaved:
            text = "The settings come from a run whose mask was an array or a layer, which they do not hold."
            notes.append(warning("mask-not-recorded", f"{text} Give that mask again to get the same result."))
    is_file = path_of(mask) is not None
    recipe = replace(recipe, mask=mask_name(mask), mask_unsaved=mask is not None and not is_file)
    if mask is None or recipe.mask == NO_MASK:
        return recipe, None
    layer = formats.read_mask(mask) if is_file else as_product(mask, "the mask").cube
    return recipe, sharp_bands_first(layer)


def _with_outline(recipe: Recipe, scene: Scene) -> Recipe:
    """Record what the study area's file holds, since that may be edited or moved later."""
    file = area_file(recipe.settings.area)
    if not file:
        return replace(recipe, outline=None)
    settings = replace(recipe.settings, area=str(file))
    return replace(recipe, settings=settings, outline=(str(file), outline_to_text(scene.outline)))


def _as_opened(settings: Settings, cube: Raster, sharp: Raster, notes: list[str]) -> Settings:
    """Take the options of reading from the images, which alone know how they were opened. Say what had no effect."""
    in_counts = [image for image in (cube, sharp) if image.product in BY_NAME and BY_NAME[image.product].calibrates]
    calibrate = bool(in_counts) and in_counts[0].calibrated
    if settings.image and settings.image != cube.image:
        text = f"The choice of an image is ignored, since {cube.name} is no NetCDF or HDF5 file, or was open already."
        notes.append(warning("option-ignored", f"{text} Check that it is the image that you meant."))
    if settings.calibrate and not calibrate:
        cause = "it was opened in counts" if in_counts else "it is no product that keeps counts, such as Landsat"
        text = f"{(in_counts or [cube])[0].name} is not calibrated, since {cause}."
        notes.append(warning("option-ignored", f"{text} The result keeps its units: check that they suit you."))
    return replace(settings, image=cube.image, calibrate=calibrate)


def study_area_of(recipe: Recipe) -> tuple[Area | shapely.Geometry | None, list[Notice]]:
    """Return the outline that the recipe recorded, or else the polygons of its setting, and what to tell the user."""
    if not recipe.settings.area:
        return None, []
    if recipe.outline and recipe.outline[0] == recipe.settings.area:
        text = f"The study area is as recorded from {Path(recipe.outline[0]).name}. Name the file to read it again."
        return shapely.from_wkt(recipe.outline[1]), [note("area-recorded", text)]
    return read_area(recipe.settings.area)


def _sources(hs: Image, pan: Image, sharp: Raster) -> tuple[str, ...]:
    """Return the paths that `pair_of_files` makes into this pair again, the cube's first, or none for arrays."""
    given = []
    for image in (hs, pan):
        if image is not None:
            given += list(image) if is_paths(image) else [image]
    paths = [path_of(part) for part in given]
    if not all(paths):
        return ()
    if len(paths) > 2:
        paths.sort(key=lambda path: path in sharp.files)
    return tuple(map(str, paths))


def _fitted_to_list(cube: Raster, sharp: Raster, listed: np.ndarray, file: Path | None) -> tuple[Raster, np.ndarray]:
    """Return the cube and the wavelengths that the user has `listed` for it, perhaps in a `file`."""
    if not listed.all():
        cube, listed = _without_slots(cube, sharp, listed)
    if file and len(listed) not in cube.data.shape:
        raise InputError(f"{file.name} lists {len(listed)} wavelengths for the {len(cube.data)} bands of {cube.name}.")
    return cube, listed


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


def _by_fit(scenes: list[Scene]) -> list[Scene]:
    """Sort the candidate alignments of a pair without geotransforms by how well the bands explain the PAN."""
    if len(scenes) == 1:
        return scenes
    from napari_rpnn.sensor.estimation import rigid_misfit

    whole_ratio, same_view = scenes
    whole_misfit = rigid_misfit(whole_ratio)
    view_misfit = rigid_misfit(same_view)
    if view_misfit is not None and (whole_misfit is None or view_misfit < _CLEARLY_BETTER * whole_misfit):
        return [same_view, whole_ratio]
    if whole_misfit is None:
        text = "The cube could not be matched to the PAN, so how their sizes relate is a guess."
        doubt = warning("sizes-guessed", f"{text} Crop both to the same view, or put them on a map.")
        whole_ratio = replace(whole_ratio, notes=(*whole_ratio.notes, doubt))
    return [whole_ratio, same_view]


def recipe_for_pair(recipe: Recipe, pair: str, file: Path | None) -> tuple[Recipe, list[str]]:
    """Drop a history that belongs to another pair. Return the recipe for this one, and what to tell the user."""
    if recipe.inputs not in (None, pair):
        recipe = replace(recipe, outline=None)
    history = "band count, wavelengths and settings for single bands"
    if recipe.mask or recipe.mask_unsaved:
        history = f"mask, {history}"
    if not has_history(recipe) or recipe.inputs == pair:
        return replace(recipe, inputs=pair), []
    if recipe.inputs:
        text = f"The settings come from a run on other inputs, so its {history} are not used."
        return Recipe(recipe.settings, inputs=pair), [note("settings-of-other-scene", text)]
    if not file:
        return replace(recipe, inputs=pair), []
    text = f"{file.name} may be for another scene. Its {history} were applied anyway: check that they suit this one."
    return replace(recipe, inputs=pair), [warning("settings-unchecked", text)]
