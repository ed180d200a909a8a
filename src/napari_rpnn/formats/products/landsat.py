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
from napari_rpnn.formats.readers.bands import stack_band_files
from napari_rpnn.formats.readers.flags import as_integers, open_flags, open_mask
from napari_rpnn.formats.readers.images import open_image
from napari_rpnn.notices import note, warning
from napari_rpnn.presets import PRESETS
from napari_rpnn.scene.raster import Product, Raster, with_notes

_BAND = re.compile(r"(?:(?P<scene>[^.].*?)[_.-])??(?:SR_)?B(?:and)?_?(?P<band>\d{1,2})\.TIFF?", re.IGNORECASE)
_METADATA = re.compile(r"(?P<scene>.*?)_?MTL\.(txt|xml|json)", re.IGNORECASE)
_MISSION = re.compile(r"(?<![A-Z])L[COETM]0?([1-9])[_\d]|LANDSAT[_ ]?([1-9])", re.IGNORECASE)
#: The reflective bands at 30 m, in the order of the presets' centres.
_REFLECTIVE = {7: (1, 2, 3, 4, 5, 7), 8: (1, 2, 3, 4, 5, 6, 7), 9: (1, 2, 3, 4, 5, 6, 7)}
_PAN = 8
# Bits of QA_PIXEL.
_CLOUD = 1 << 3
_CLEAR = 1 << 6
#: In a band's scene: surface temperature, and the gap masks of Landsat 7.
_NOT_A_BAND = re.compile(r"_(ST|GM)$")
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
        if (match := _BAND.fullmatch(file.name)) and not _NOT_A_BAND.search(match["scene"] or ""):
            found.setdefault(match["scene"] or "", {})[int(match["band"])] = file
    # Level 2 has no PAN, so users copy in the B8 of level 1.
    pans = {scene: files[_PAN] for scene, files in found.items() if _PAN in files}
    found = {scene: files for scene, files in found.items() if set(files) != {_PAN}} or found
    is_lone = len(pans) == len(found) == 1
    for scene, files in found.items():
        if fitting := [pan for other, pan in pans.items() if is_lone or _acquisition(other) == _acquisition(scene)]:
            files.setdefault(_PAN, fitting[0])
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
    name = path.name
    scene, files = _one_scene(path, options.only)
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
    codings = {band: _to_reflectance(text, band) if options.calibrate else _COUNTS for band in files}
    if unknown := [band for band in present if codings[band] is None]:
        raise InputError(f"{name} cannot be scaled to reflectance: it has no MTL file with the scale of B{unknown[0]}.")

    cube = stack_band_files(name, [partial(open_image, files[band], [codings[band] or _COUNTS]) for band in present])
    if not options.calibrate:
        cube = with_notes(cube, counts_notice(name, "reflectance"))
    cube = _with_clouds(_without_saturation(cube, scene, present), scene)
    cube = replace(
        cube,
        wavelengths=np.array([centres[band] for band in present], float),
        band_names=tuple(f"B{band}" for band in present),
        sensor=sensor,
        files=(*cube.files, *metadata),
        acquired=acquisition_time(text),
    )
    if options.only:
        cube = with_notes(cube, *bands_left_out([f"B{band}" for band in sorted(files.keys() - {*centres, _PAN})]))
    elif missing := ", ".join(f"B{band}" for band in centres if band not in files):
        cube = with_notes(cube, note("bands-missing", f"{name} lacks {missing}."))
    if _PAN not in files:
        return Product(cube)

    coding = replace(codings[_PAN] or _COUNTS, invalid=(0,), saturated=LARGEST_INTEGER)
    pan = stack_band_files(files[_PAN].name, [partial(open_image, files[_PAN], [coding])])
    if _acquisition(scene) and _acquisition(pan.name) not in ([], _acquisition(scene)):
        cause = f"{pan.name} is from another date or place than the other bands of {name}."
        advice = "Take the PAN from the same scene's Level 1 product."
        cube = with_notes(cube, warning("pan-of-other-scene", f"{cause} {advice}"))
    return Product(cube, replace(pan, sensor=sensor))


def _one_scene(path: Path, only: Sequence[Path]) -> tuple[str, dict[int, Path]]:
    """Return the name of the scene at a path, or of the one with the `only` files, and its files by band number."""
    found = []
    for scene, files in landsat_scenes(path).items():
        if not only:
            found.append((scene, files))
        elif set(only) <= {*files.values(), *_metadata_files(path, scene)}:
            found.append((scene, {band: file for band, file in files.items() if file in only}))
    if not found:
        raise InputError(f"{path.name} holds no image: there are no Landsat bands such as *_B2.TIF beside it.")
    if len(found) > 1:
        way = "name the MTL file of one, or move them to separate folders"
        raise InputError(f"{path.name} holds {len(found)} Landsat scenes: {way}.")
    return found[0]


def _without_saturation(cube: Raster, scene: str, numbers: list[int]) -> Raster:
    """Make nodata of the saturated pixels of the bands with these `numbers`. QA_RADSAT has bit n - 1 for band n."""
    files = find_beside(cube.files[0], f"{scene}_QA_RADSAT.TIF")
    flags = open_flags(files[0]).data if files else None
    if flags is None or flags.shape[1:] != cube.data.shape[1:]:
        return cube

    def is_saturated(band: int, rows: slice, cols: slice) -> np.ndarray:
        bit = 1 << (numbers[band] - 1)
        return as_integers(flags.read_window(0, rows, cols)) & bit

    return drop_flagged(cube, is_saturated, *files)


def _with_clouds(cube: Raster, scene: str) -> Raster:
    """Mask the clouds. Their shadows are not masked, since the PAN is taken at the same time and shows them too."""
    layers = find_beside(cube.files[0], f"{scene}_QA_PIXEL.TIF")
    if not layers:
        older = find_beside(cube.files[0], f"{scene}_BQA.TIF".lstrip("_"))
        return replace(cube, mask=open_mask([(layer, _is_cloud_in_bqa) for layer in older]))
    flags = open_flags(layers[0]).data
    eight_rows = as_integers(flags[0, :: max(flags.shape[1] // 8, 1)])
    both = _CLOUD | _CLEAR
    if (eight_rows & both == both).any():  # As after resampling, which mixes the bits.
        text = f"{layers[0].name} marks pixels as both cloud and clear, and is not used."
        return with_notes(cube, note("product-mask-unused", text))
    return replace(cube, mask=open_mask([(layers[0], is_cloud_in_qa_pixel)]))


def is_cloud_in_qa_pixel(flags: np.ndarray) -> np.ndarray:
    return flags & _CLOUD > 0


def _is_cloud_in_bqa(flags: np.ndarray) -> np.ndarray:
    """Test bit 4 of Collection 1. Before it, that bit meant water, and bits 14 and 15 the confidence of cloud."""
    confidence = flags >> 14
    return np.where(confidence, confidence == 3, flags >> 4 & 1)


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
    level_2 = text[max(0, text.find("LEVEL2_SURFACE_REFLECTANCE_PARAMETERS")) :]
    text = level_2 + text  # The first that is found counts.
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
