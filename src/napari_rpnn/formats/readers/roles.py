"""Telling which variables of a file are the cube, the sharp image and the truth: by name, or else by shape."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from napari_rpnn.errors import InputError
from napari_rpnn.formats.readers.variables import Variable
from napari_rpnn.notices import note, warning
from napari_rpnn.scene.axes import size_mismatch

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
_COLOURS = ("coastal", "blue", "green", "yellow", "red", "rededge", "nir", "swir")
#: What tells one band's variable from another's: a colour, or numbers such as 443 and 8A.
_BAND = re.compile(rf"(?<![a-z])({'|'.join(_COLOURS)})_?(\d*)$|(\d+(?:\.\d+)?)a?")


@dataclass(frozen=True, eq=False)
class StoredImage:
    """One variable, or one variable for each band, such as Rrs_443 and Rrs_490 or red and nir."""

    parts: Sequence[Variable]

    @property
    def key(self) -> str:
        """Its name in lower case, without underscores and without what tells its bands apart."""
        return (_BAND.sub("", self.parts[0].key) if len(self.parts) > 1 else self.parts[0].key).replace("_", "")

    @property
    def title(self) -> str:
        return self.parts[0].path + " and the like" * (len(self.parts) > 1)

    @property
    def shape(self) -> tuple[int, ...]:
        """Three axes, of which the first or the last holds the bands."""
        part_shape = self.parts[0].shape
        return (1, *part_shape)[-3:] if len(self.parts) == 1 else (len(self.parts), *part_shape[-2:])

    @property
    def flat(self) -> bool:
        return 1 in self.shape[::2]

    def differs_in_size(self, other: "StoredImage") -> bool:
        return not {self.shape[1:], self.shape[:2]} & {other.shape[1:], other.shape[:2]}

    def is_coarser(self, sharp: "StoredImage") -> bool:
        """Check whether it has the proportions of a sharp image, and far fewer pixels."""
        fine = sharp.shape[1:] if sharp.shape[0] < sharp.shape[2] else sharp.shape[:2]
        sizes = [self.shape[1:]] if self.shape[0] == 1 else [self.shape[1:], self.shape[:2]]
        fitting = (size for size in sizes if size_mismatch(size, fine) < math.inf)
        return fine not in sizes and any(max(fine) > 1.5 * max(size) for size in fitting)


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
    layered = len(cube.parts) > 1 and any(cube.parts[0].dims)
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
    """List the images. A small matrix, which may be a kernel or a table, needs a usual name or named axes."""
    kinds: dict[object, list[Variable]] = {}
    for variable in variables:
        shape = variable.shape
        named = variable.key.replace("_", "") in _CUBES + _PANS
        if variable.array.dtype.kind not in "biuf" or not 2 <= len(shape) <= 4 or not variable.size:
            continue
        least = 6 if len(shape) == 2 and not any(variable.dims) else 2
        large = min(shape[-2:]) >= least or min(shape[:2]) >= least
        if (named or large) and not re.fullmatch(_COORDINATES, variable.key):
            one_band = len(shape) == 2 or (len(shape) == 3 and (shape[0] == 1 or variable.dims[:1] == ("time",)))
            kind = (variable.path.rpartition("/")[0], _BAND.sub("#", variable.key), shape)
            kinds.setdefault(kind if one_band else variable, []).append(variable)
    return [StoredImage(sorted(parts, key=lambda part: (numbers_in(part), part.key))) for parts in kinds.values()]


def _sharp_image(name: str, images: list[StoredImage]) -> StoredImage | None:
    if len(images) > 1 and (pan := _named(images, _PANS)):
        return pan
    known = _named(images, _CUBES)
    # An RGB image of the cube's own size is a preview.
    larger = [i for i in images if known and i.differs_in_size(known) and max(i.shape) > known.shape[1]]
    cubes = [known] if known else [image for image in images if not image.flat]
    unnamed = [image for image in images if image.flat and not any(image.parts[0].dims)]
    fitting = [image for image in unnamed if any(cube.is_coarser(image) for cube in cubes)]
    if (sharp := _named(larger, _SHARP)) and all(re.search(_CLASSES, image.key) for image in fitting):
        return sharp
    # Bands of one kind come in two sizes, as Sentinel-2's do.
    bands = [image for image in images if image.parts[1:]]
    fitting += [fine for fine in bands if any(cube.key == fine.key and cube.is_coarser(fine) for cube in bands)]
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
    raise InputError(f"{name} has no image called {wanted!r}: it has {', '.join(i.title for i in images[:8])}.")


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
        rivals = [] if first.flat or first.parts[1:] else tied
        way = "choose one by its name"
    if rivals:
        titles = ", ".join(image.title for image in (first, *rivals[:7]))
        raise InputError(f"{name} has several variables that may be {role} ({titles}): {way}.")
    return first
