"""Telling which variables of a file are the cube, the sharp image and the truth: by name, or else by shape."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from napari_rpnn.errors import InputError
from napari_rpnn.formats.readers.variables import Variable
from napari_rpnn.notices import note, warning
from napari_rpnn.scene.axes import size_mismatch
from napari_rpnn.scene.placement import MIN_RATIO

# Each role's names in lower case without underscores, the likeliest first.
_CUBES = (
    "reflectance", "reflectancedata", "surfacereflectance", "rfl", "rhos", "radiance", "toaradiance",
    "imslr", "ihslr", "hsim", "lrhs", "lrhsi", "hslr", "mslr", "ihs", "hs", "hsi", "ms", "ims", "cube", "data",
)  # fmt: skip
_PANS = ("ipan", "pcim", "pan", "panim", "panchromatic")
_SHARP = (*_PANS, "hrmsi", "hrms", "msi", "rgb", "sharp")
_TRUTHS = ("igt", "gt", "iref", "ref", "reference", "truth", "groundtruth", "hrhs", "hrhsi")
_CLASSES = r"gt$|truth|label|class|mask"
_COORDINATES = r"lat(itude)?|lon(gitude)?|glt_.|.*_(bnds|bounds)"
_LEAST_MATRIX_SIDE = 6
_COLOURS = ("coastal", "blue", "green", "yellow", "red", "rededge", "nir", "swir")
#: What tells one band's variable from another's: a colour, or numbers such as 443 and 8A.
_BAND = re.compile(rf"(?<![a-z])({'|'.join(_COLOURS)})_?(\d*)$|(\d+(?:\.\d+)?)a?")


@dataclass(frozen=True, eq=False)
class StoredImage:
    """One variable, or one variable for each band, such as Rrs_443 and Rrs_490 or red and nir."""

    parts: Sequence[Variable]

    @property
    def is_split(self) -> bool:
        """Whether it has a variable for each band."""
        return len(self.parts) > 1

    @property
    def has_named_axes(self) -> bool:
        return any(self.parts[0].dims)

    @property
    def key(self) -> str:
        """Its name in lower case, without underscores and without what tells its bands apart."""
        key = self.parts[0].key
        if self.is_split:
            key = _BAND.sub("", key)
        return key.replace("_", "")

    @property
    def title(self) -> str:
        path = self.parts[0].path
        return f"{path} and the like" if self.is_split else path

    @property
    def shape(self) -> tuple[int, ...]:
        """Three axes, of which the first or the last holds the bands."""
        part_shape = self.parts[0].shape
        return (len(self.parts), *part_shape[-2:]) if self.is_split else (1, *part_shape)[-3:]

    @property
    def flat(self) -> bool:
        """Whether it has one band."""
        return 1 in (self.shape[0], self.shape[2])

    @property
    def sizes(self) -> list[tuple[int, ...]]:
        """Its (rows, cols) if the bands are first, and if they are last."""
        return [self.shape[1:], self.shape[:2]]

    def differs_in_size(self, other: "StoredImage") -> bool:
        return set(self.sizes).isdisjoint(other.sizes)

    def is_coarser(self, sharp: "StoredImage") -> bool:
        """Check whether it has the proportions of a sharp image, and far fewer pixels."""
        fine = sharp.shape[1:] if sharp.shape[0] < sharp.shape[2] else sharp.shape[:2]
        sizes = self.sizes[:1] if self.shape[0] == 1 else self.sizes
        if fine in sizes:
            return False
        return any(size_mismatch(size, fine) < math.inf and max(fine) > MIN_RATIO * max(size) for size in sizes)


def find_roles(
    name: str, variables: list[Variable], wanted: str | None, notes: list[str]
) -> tuple[StoredImage, StoredImage | None, StoredImage | None]:
    """Return the cube, or the lone image, and any sharp image and truth. `wanted` names the cube."""
    images = _images(variables)
    if not images:
        raise InputError(f"{name} holds no image: none of its variables is a cube or a PAN.")
    # The interpolated cube has the truth's shape too, so only a name can tell the truth.
    pan = _sharp_image(name, images)
    truth = _named(images, _TRUTHS)
    cube = _cube(name, images, pan) if wanted is None else _wanted(name, images, wanted.strip("/").lower())
    pan, truth = (None if other and cube.parts[0] in other.parts else other for other in (pan, truth))
    # Flags and angles are no rivals of an image that has a variable for each band.
    layered = cube.is_split and cube.has_named_axes
    rivals = [image for image in images if image not in (cube, pan, truth) and not (layered and image.flat)]
    named = wanted is not None or cube.key in (*_CUBES, *_PANS)
    advice = "It holds other images too, and the option image chooses one by name."
    if pan and not (named and pan.key in _SHARP):
        text = f"In {name}, {cube.title} is taken as the cube and {pan.title} as the PAN."
        notes.append(warning("image-guessed", f"{text} {advice}") if rivals else note("image-chosen", text))
    elif (rivals or truth) and not named:
        notes.append(warning("image-guessed", f"In {name}, {cube.title} is taken as the image. {advice}"))
    return cube, pan, truth


def numbers_in(variable: Variable) -> list[float]:
    """List the numbers in a variable's name. A colour counts as its place in the spectrum."""
    found = _BAND.findall(variable.key)
    places = [_COLOURS.index(colour) for colour, _, _ in found if colour]
    return [*places, *(float(of_colour or number or 0) for _, of_colour, number in found)]


def _images(variables: list[Variable]) -> list[StoredImage]:
    """List the images. Single bands of one group and shape, whose names differ only by the band, make one."""
    kinds: dict[object, list[Variable]] = {}
    for variable in filter(_is_image, variables):
        shape = variable.shape
        is_one_band = len(shape) == 2 or (len(shape) == 3 and (shape[0] == 1 or variable.dims[:1] == ("time",)))
        group = variable.path.rpartition("/")[0]
        kind = (group, _BAND.sub("#", variable.key), shape)
        kinds.setdefault(kind if is_one_band else variable, []).append(variable)
    return [StoredImage(sorted(parts, key=lambda part: (numbers_in(part), part.key))) for parts in kinds.values()]


def _is_image(variable: Variable) -> bool:
    """Check for an image. A small matrix, which may be a kernel or a table, needs a usual name or named axes."""
    shape = variable.shape
    if variable.array.dtype.kind not in "biuf" or not 2 <= len(shape) <= 4 or not variable.size:
        return False
    if re.fullmatch(_COORDINATES, variable.key):
        return False
    least_side = _LEAST_MATRIX_SIDE if len(shape) == 2 and not any(variable.dims) else 2
    is_large = min(shape[-2:]) >= least_side or min(shape[:2]) >= least_side
    return is_large or variable.key.replace("_", "") in _CUBES + _PANS


def _sharp_image(name: str, images: list[StoredImage]) -> StoredImage | None:
    if len(images) > 1 and (pan := _named(images, _PANS)):
        return pan
    known = _named(images, _CUBES)
    cubes = [known] if known else [image for image in images if not image.flat]
    matrices = [image for image in images if image.flat and not image.has_named_axes]
    fitting = [matrix for matrix in matrices if any(cube.is_coarser(matrix) for cube in cubes)]
    if known and all(re.search(_CLASSES, image.key) for image in fitting):
        # An RGB image of the cube's own size is a preview.
        larger = [image for image in images if image.differs_in_size(known) and max(image.shape) > known.shape[1]]
        if sharp := _named(larger, _SHARP):
            return sharp
    # Bands of one kind come in two sizes, as Sentinel-2's do.
    split = [image for image in images if image.is_split]
    fitting += [fine for fine in split if any(cube.key == fine.key and cube.is_coarser(fine) for cube in split)]
    return _largest(name, fitting, "the PAN") if fitting else None


def _cube(name: str, images: list[StoredImage], pan: StoredImage | None) -> StoredImage:
    others = [image for image in images if image is not pan]
    cubes = [image for image in others if not image.flat or image.key in _CUBES]
    if pan:  # Only a result is saved with a PAN of its own size.
        coarse = [image for image in cubes or others if image.is_coarser(pan)]
        cubes = coarse or [image for image in cubes if image.differs_in_size(pan)] or cubes or [pan]
    return _named(cubes, _CUBES) or _largest(name, cubes or others, "the image")


def _wanted(name: str, images: list[StoredImage], wanted: str) -> StoredImage:
    for image in images:
        if parts := [part for part in image.parts if wanted in (part.path.lower(), part.key)]:
            return StoredImage(parts[:1])
    if found := _named(images, [wanted.replace("_", "")]):
        return found
    titles = ", ".join(image.title for image in images[:8])
    raise InputError(f"{name} has no image called {wanted!r}: it has {titles}.")


def _named(images: list[StoredImage], names: Sequence[str]) -> StoredImage | None:
    return next((image for name in names for image in images if image.key == name), None)


def _largest(name: str, images: list[StoredImage], role: str) -> StoredImage:
    """Return the largest image. Cubes of one size are refused, and so are any two in a MATLAB workspace."""
    first, *others = sorted(images, key=lambda image: -math.prod(image.shape))
    tied = [image for image in others if math.prod(image.shape) == math.prod(first.shape)]
    if first.parts[0].matlab:
        rivals = tied if first.flat else others
        way = "use I_MS_LR and I_PAN"
    else:  # NetCDF has many layers of one size, and a doubt names the one that is taken.
        rivals = [] if first.flat or first.is_split else tied
        way = "choose one by its name"
    if rivals:
        titles = ", ".join(image.title for image in (first, *rivals[:7]))
        raise InputError(f"{name} has several variables that may be {role} ({titles}): {way}.")
    return first
