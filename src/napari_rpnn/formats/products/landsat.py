"""Landsat 7, 8 and 9 at level 1 or 2: a folder with one GeoTIFF for each band."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.folders import find_beside
from napari_rpnn.formats.io.pixels import LARGEST_INTEGER, Coding, drop_flagged
from napari_rpnn.formats.io.text import read_text
from napari_rpnn.formats.products.vendor import Reading, Vendor, bands_left_out, counts_notice
from napari_rpnn.formats.readers.images import (
    open_flags,
    open_image,
    open_mask,
    stack_band_files,
)
from napari_rpnn.notices import note, warning
from napari_rpnn.presets import PRESETS
from napari_rpnn.scene.raster import Product, Raster

_BAND = re.compile(r"(?:(?P<scene>[^.].*?)[_.-])??(?:SR_)?B(?:and)?_?(?P<band>\d{1,2})\.TIFF?", re.IGNORECASE)
_METADATA = re.compile(r"(?P<scene>.*?)_?MTL\.(txt|xml|json)", re.IGNORECASE)
_MISSION = re.compile(r"(?<![A-Z])L[COETM]0?([1-9])[_\d]|LANDSAT[_ ]?([1-9])", re.IGNORECASE)
#: The reflective bands at 30 m, in the order of the presets' centres.
_REFLECTIVE = {7: (1, 2, 3, 4, 5, 7), 8: (1, 2, 3, 4, 5, 6, 7), 9: (1, 2, 3, 4, 5, 6, 7)}
_PAN = 8
# Bits of QA_PIXEL.
_CLOUD = 1 << 3
_CLEAR = 1 << 6
_COUNTS = Coding(invalid=(0, LARGEST_INTEGER))


def _scenes(path: Path) -> list[Path]:
    """Take an MTL file, or a folder of bands that says which Landsat they are from."""
    if not path.is_dir():
        return [path] if _METADATA.fullmatch(path.name) else []
    scenes = landsat_scenes(path)
    if not any(_mission(path, scene) for scene in scenes):
        return []
    metadata = [file for scene in scenes for file in _metadata_files(path, scene)[:1]]
    return metadata if len(set(metadata)) == len(scenes) > 1 else [path]


def landsat_files(path: Path) -> list[Path]:
    """List the band and metadata files in a folder, or beside an MTL file."""
    folder = path if path.is_dir() else path.parent
    return sorted(file for file in folder.iterdir() if _BAND.fullmatch(file.name) or _METADATA.fullmatch(file.name))


def landsat_scenes(path: Path) -> dict[str, dict[int, Path]]:
    """Map each scene's name to its files by band number. An MTL file selects its own scene."""
    found: dict[str, dict[int, Path]] = {}
    for file in landsat_files(path):
        if (match := _BAND.fullmatch(file.name)) and not re.search(r"_(ST|GM)$", match["scene"] or ""):
            found.setdefault(match["scene"] or "", {})[int(match["band"])] = file
    # Level 2 has no PAN, so users copy in the B8 of level 1.
    pans = {scene: files[_PAN] for scene, files in found.items() if _PAN in files}
    found = {scene: files for scene, files in found.items() if set(files) != {_PAN}} or found
    for scene, files in found.items():
        lone = len(pans) == len(found) == 1
        if others := [pan for other, pan in pans.items() if lone or _acquisition(other) == _acquisition(scene)]:
            files.setdefault(_PAN, others[0])
    if not path.is_dir() and (match := _METADATA.fullmatch(path.name)) and match["scene"] in found:
        return {match["scene"]: found[match["scene"]]}
    return found


def _bands_among(paths: Sequence[Path]) -> list[Path]:
    """Pick the files of one scene, if there are several: its reflective bands, B8 and MTL files.

    Its other bands count only if every band is there, as with a wildcard. Otherwise the user has chosen them.
    """
    for folder in dict.fromkeys(path.parent for path in paths if _BAND.fullmatch(path.name) and path.exists()):
        for scene, files in landsat_scenes(folder).items():
            reflective = _REFLECTIVE.get(_mission(folder, scene) or 0, ())
            named = {band: file for band, file in files.items() if file in paths}
            bands = [file for band, file in named.items() if band in (*reflective, _PAN) or named == files]
            if len(bands) > 1 and named.keys() & set(reflective):
                return bands + [file for file in _metadata_files(folder, scene) if file in paths]
    return []


def _read(path: Path, options: Reading) -> Product:
    """Open a folder, or the folder of an MTL file, in counts or calibrated to reflectance."""
    calibrate = options.calibrate
    only = options.only
    name = path.name
    found = landsat_scenes(path)
    if only:
        chosen = {scene: {b: file for b, file in files.items() if file in only} for scene, files in found.items()}
        found = {s: files for s, files in chosen.items() if set(only) <= {*files.values(), *_metadata_files(path, s)}}
    if not found:
        raise InputError(f"{name} holds no image: there are no Landsat bands such as *_B2.TIF beside it.")
    if len(found) > 1:
        raise InputError(
            f"{name} holds {len(found)} Landsat scenes: name the MTL file of one, or move them to separate folders."
        )
    ((scene, files),) = found.items()
    number = _mission(path, scene)
    if number not in _REFLECTIVE:
        cause = f"is from Landsat {number}" if number else "does not say which satellite it is from"
        raise InputError(f"{name} {cause}, and only Landsat 7, 8 and 9 folders are read.")
    sensor = f"landsat{number}"
    centres = dict(zip(_REFLECTIVE[number], PRESETS[sensor].centres, strict=True))
    present = [band for band in centres if band in files]
    if not present:
        raise InputError(f"{name} holds none of the reflective bands, B1 to B7.")
    metadata = _metadata_files(path, scene)
    text = read_text(metadata[0]) if metadata else ""
    scaled = {band: _to_reflectance(text, band) if calibrate else _COUNTS for band in files}
    if unknown := [band for band in present if scaled[band] is None]:
        raise InputError(f"{name} cannot be scaled to reflectance: it has no MTL file with the scale of B{unknown[0]}.")
    openers = {band: partial(open_image, file, [scaled[band] or _COUNTS]) for band, file in files.items()}
    cube = stack_band_files(name, [openers[band] for band in present])
    counts = () if calibrate else (counts_notice(name, "reflectance"),)
    cube = _with_quality(replace(cube, notes=cube.notes + counts), scene, present)
    notes = []
    if missing := ", ".join(f"B{band}" for band in centres if band not in files and not only):
        notes.append(note("bands-missing", f"{name} lacks {missing}."))
    if only:
        notes += bands_left_out([f"B{band}" for band in sorted(files.keys() - {*centres, _PAN})])
    pan = None
    if _PAN in files:
        coding = replace(scaled[_PAN] or _COUNTS, invalid=(0,), saturated=LARGEST_INTEGER)
        pan = replace(stack_band_files(files[_PAN].name, [partial(open_image, files[_PAN], [coding])]), sensor=sensor)
    if pan and _acquisition(scene) and _acquisition(pan.name) not in ([], _acquisition(scene)):
        cause = f"{pan.name} is from another date or place than the other bands of {name}."
        notes.append(warning("pan-of-other-scene", f"{cause} Take the PAN from the same scene's Level 1 product."))
    cube = replace(cube, wavelengths=np.array([centres[band] for band in present], float), sensor=sensor)
    cube = replace(cube, band_names=tuple(f"B{band}" for band in present))
    cube = replace(cube, files=(*cube.files, *metadata), acquired=acquisition_time(text))
    return Product(replace(cube, notes=(*cube.notes, *notes)), pan)


def _with_quality(cube: Raster, scene: str, numbers: list[int]) -> Raster:
    """Make nodata of the saturated pixels of the bands with these `numbers`, and mask the clouds."""
    files = find_beside(cube.files[0], f"{scene}_QA_RADSAT.TIF")
    if files and (saturation := open_flags(files[0]).data).shape[1:] == cube.data.shape[1:]:
        cube = drop_flagged(
            cube, lambda band, *at: _bits(saturation.read_window(0, *at)) >> (numbers[band] - 1) & 1, *files
        )
    for layer in find_beside(cube.files[0], f"{scene}_QA_PIXEL.TIF"):
        flags = open_flags(layer).data
        sample = _bits(flags[0, :: max(flags.shape[1] // 8, 1)])
        if (sample & (_CLOUD | _CLEAR) == _CLOUD | _CLEAR).any():  # As after resampling, which mixes the bits.
            text = f"{layer.name} marks pixels as both cloud and clear, and is not used."
            return replace(cube, notes=(*cube.notes, note("product-mask-unused", text)))
        # The PAN is taken at the same time and shows the same shadows, so only clouds are masked.
        return replace(cube, mask=open_mask([(layer, partial(np.bitwise_and, _CLOUD))]))
    layers = find_beside(cube.files[0], f"{scene}_BQA.TIF".lstrip("_"))
    return replace(cube, mask=open_mask([(layer, _is_cloud_in_bqa) for layer in layers]))


def _is_cloud_in_bqa(flags: np.ndarray) -> np.ndarray:
    """Test bit 4 of Collection 1. Before it, that bit meant water, and bits 14 and 15 the confidence of cloud."""
    return np.where(flags >> 14, flags >> 14 == 3, flags >> 4 & 1)


def _bits(flags: np.ndarray) -> np.ndarray:
    return np.nan_to_num(flags).astype(np.int32)


def _metadata_files(path: Path, scene: str) -> list[Path]:
    return [file for file in landsat_files(path) if _METADATA.fullmatch(file.name) and file.name.startswith(scene)]


def acquisition_time(text: str) -> str | None:
    """Return the date in the text of an MTL file, with the time of day if it has one."""
    date = re.search(r"(?:DATE_ACQUIRED|ACQUISITION_DATE)\W+(\d{4}-\d\d-\d\d)", text)
    time = re.search(r"(?:SCENE_CENTER|\bSTART)_TIME\W+(?:\d+ \d+ )?(\d\d:\d\d:\d\d)", text)
    return date and (f"{date[1]}T{time[1]}Z" if time else date[1])


def _acquisition(scene: str) -> list[str]:
    """Return the path, row and date in a scene's name, which all levels share."""
    return re.findall(r"_(\d{6}_\d{8})_", scene)


def _mission(path: Path, scene: str) -> int | None:
    """Find the satellite's number, from the names of the files, their MTL file or their folder."""
    match = _MISSION.search(scene)
    for file in landsat_files(path):
        if match is None and _METADATA.fullmatch(file.name):
            match = re.search(r"SPACECRAFT_ID\W+LANDSAT_?(\d)", read_text(file), re.IGNORECASE)
    match = match or _MISSION.search(path.name if path.is_dir() else path.parent.name)
    return int(match[match.lastindex or 1]) if match else None


def _to_reflectance(text: str, band: int) -> Coding | None:
    """Return a band's scale and offset. The MTL file of level 2 also repeats those of level 1."""
    text = text[max(0, text.find("LEVEL2_SURFACE_REFLECTANCE_PARAMETERS")) :] + text
    number = r"[\s=:\">]+(-?\d+\.?\d*(?:[eE][-+]?\d+)?)"
    scale, offset = (re.search(f"REFLECTANCE_{term}_BAND_{band}{number}", text) for term in ("MULT", "ADD"))
    return replace(_COUNTS, scale=float(scale[1]), offset=float(offset[1])) if scale and offset else None


LANDSAT = Vendor(
    "Landsat",
    _read,
    _scenes,
    bands_among=_bands_among,
    ancillary=r"L[COETM]0?\d.*_(B?QA|ST|[SV][AZ]A|VCID|thumb)[_.].*|.*_(ang\.txt|stac\.json)",
    download=r"L[CE]0\d.*\.(tar|zip|tar\.gz)|.*_MTL[._].*",
    gives="pair",
    sharp_source="the B8 file of its level 1 product",
    calibrates=True,
)
