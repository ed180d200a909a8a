"""Reading MATLAB files: which variable is the cube, which the PAN and which the truth."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from napari_rpnn.errors import Doubt, InputError
from napari_rpnn.formats import record
from napari_rpnn.formats.mat_variables import Variable
from napari_rpnn.formats.units import BandMetadata, parse_bands
from napari_rpnn.scene.axes import MAX_SHARP_BANDS, BandAxis, find_band_axis, size_mismatch
from napari_rpnn.scene.raster import MAX_BANDS, Product, Raster

# Each role's names in lower case without underscores, the likeliest first.
CUBE_NAMES = ("imslr", "ihslr", "hsim", "lrhs", "lrhsi", "hslr", "mslr", "ihs", "hs", "hsi", "ms", "ims", "cube")
PAN_NAMES = ("ipan", "pcim", "pan", "panim", "panchromatic")
SHARP_NAMES = (*PAN_NAMES, "hrmsi", "hrms", "msi", "rgb", "sharp")
TRUTH_NAMES = ("igt", "gt", "iref", "ref", "reference", "truth", "groundtruth", "hrhs", "hrhsi")
CENTRE_NAMES = r"(band|cent(er|re|ral))?_?(wavelengths?|wave|wvl|wls?|lambdas?|cwl?|cent(er|re)s)_?(nm|um)?"


def read_mat(path: Path, found: list[Variable], pan_shape: Sequence[int] | None = None) -> Product:
    """Pick the cube, the PAN and the truth among the variables. `pan_shape` is a separate PAN's (rows, cols)."""
    name = path.name
    texts = (
        v.values().astype("u1").tobytes().decode("latin-1") for v in found if v.is_text and v.name == record.RECORD_NAME
    )
    ours = record.parse_record(next(texts, None), name)
    numeric = [v for v in found if not v.is_text]
    lists = [v for v in numeric if max(v.shape) == math.prod(v.shape) <= MAX_BANDS]
    centres = next((v for v in lists if re.fullmatch(CENTRE_NAMES, _key(v))), None)
    images = [v for v in numeric if _is_image(v)]
    if not images:
        raise InputError(f"{name} holds no image: none of its variables is a cube or a PAN.")

    cube, pan = _pair(name, images)
    if cube.name != "I_MS":  # A workspace saved after one of our results was loaded into it.
        ours = {}
    axis = BandAxis(last=True)  # As in our exports, and in a variable of two axes.
    if not ours and cube.shape[2] > 1:
        size, listed = pan.shape[:2] if pan else pan_shape, max(centres.shape) if centres else None
        axis = find_band_axis(f"{cube.name} in {name}", cube.shape, pan_shape=size, band_count=listed, default="last")
    first = not axis.last
    count = cube.shape[0 if first else 2]

    def raster(variable: Variable, title: str, bands_first: bool = False) -> Raster:
        coding = record.recorded_coding(ours) if variable is cube else None
        stored = variable.stored((2, 1, 0) if bands_first else (0, 2, 1))
        return Raster(stored.cube(coding), title, (path,), scale=stored.shared_scale([coding]) if coding else None)

    widths = next((v.values() for v in lists if _key(v) == "fwhm"), None)
    bands = parse_bands(name, count, centres.values(), None, widths) if centres else BandMetadata()
    bands = bands.otherwise(record.recorded_bands(ours, name, count))
    notes: list[str] = []
    if pan and not (_key(cube) in CUBE_NAMES and _key(pan) in SHARP_NAMES):
        note = f"In {name}, {cube.name} is taken as the cube and {pan.name} as the PAN."
        notes.append(Doubt(note) if len(images) > 2 else note)
    elif not pan and len(images) > 1 and _key(cube) not in CUBE_NAMES:
        notes.append(Doubt(f"In {name}, {cube.name} is taken as the image."))
    if first or axis.doubt:
        notes.append(axis.doubt or f"In {name}, {cube.name} is read with its bands first.")
    # A pair in one file comes from the pansharpening toolboxes. For a lone cube, only its name shows that.
    phase = pan is not None or _key(cube) in ("imslr", "ihslr")
    main = replace(raster(cube, name, first), toolbox_phase=phase, **bands.fields(*notes))

    # The interpolated cube has the truth's shape too, so only a name can tell the truth.
    truth = _named([v for v in images if v is not cube and v.shape[0 if first else 2] == count], TRUTH_NAMES)
    return Product(
        record.apply_record(ours, main),
        raster(pan, f"{pan.name} in {name}") if pan else None,
        replace(raster(truth, f"{truth.name} in {name}", first), **bands.fields()) if truth else None,
    )


def _key(variable: Variable) -> str:
    return variable.name.lower().replace("_", "")


def _named(images: list[Variable], names: Sequence[str]) -> Variable | None:
    return next((image for name in names for image in images if _key(image) == name), None)


def _is_image(variable: Variable) -> bool:
    """Check for an image. A small matrix, which may be a kernel or a table, needs one of the usual image names."""
    rows, cols, bands = variable.shape
    if _key(variable) in CUBE_NAMES + PAN_NAMES:
        return True
    return min(rows, cols) >= (2 if bands > 1 else 6)


def _pair(name: str, images: list[Variable]) -> tuple[Variable, Variable | None]:
    """Pick the cube, or the lone image, and the PAN."""
    flat = [image for image in images if 1 in (image.shape[0], image.shape[2])]
    pan = _named([image for image in flat if image.shape[2] == 1], PAN_NAMES)
    if pan is None and (known := _named(images, CUBE_NAMES)):
        pan = _named([v for v in images if 1 < v.shape[2] <= MAX_SHARP_BANDS and _coarser(known, v)], SHARP_NAMES)
    cubes = [image for image in images if image is not pan and (image not in flat or _key(image) in CUBE_NAMES)]
    if not cubes:
        others = [image for image in flat if image is not pan]
        cubes = [image for image in others if pan and _coarser(image, pan)]
        if not cubes:
            return pan or _only(name, _largest(others), "the image"), None
    if pan is None:
        known = _named(cubes, CUBE_NAMES)
        fitting = [
            image
            for image in flat
            if image not in cubes and any(_coarser(cube, image) for cube in ([known] if known else cubes))
        ]
        pan = _only(name, _largest(fitting), "the PAN") if fitting else None
    if pan is None:
        return _named(cubes, CUBE_NAMES) or _only(name, cubes, "the cube"), None
    coarse = [cube for cube in cubes if _coarser(cube, pan)]
    coarse = coarse or [cube for cube in cubes if cube.shape[:2] != pan.shape[:2]]
    if not coarse:  # A result, saved with its PAN.
        return _named(cubes, CUBE_NAMES) or _only(name, cubes, "the cube"), pan
    return _named(coarse, CUBE_NAMES) or _only(name, coarse, "the cube"), pan


def _coarser(cube: Variable, pan: Variable) -> bool:
    sizes = (cube.shape[:2], cube.shape[1:]) if cube.shape[2] > 1 else (cube.shape[:2],)
    return any(size_mismatch(size, pan.shape[:2]) < math.inf and max(pan.shape) > 1.5 * max(size) for size in sizes)


def _largest(images: list[Variable]) -> list[Variable]:
    most = max(math.prod(image.shape) for image in images)
    return [image for image in images if math.prod(image.shape) == most]


def _only(name: str, candidates: list[Variable], role: str) -> Variable:
    if len(candidates) > 1:
        names = ", ".join(repr(candidate.name) for candidate in candidates[:5])
        raise InputError(f"{name} has several variables that may be {role} ({names}): use I_MS_LR and I_PAN.")
    return candidates[0]
