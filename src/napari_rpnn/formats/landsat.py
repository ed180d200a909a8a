"""Reading a Landsat 7, 8 or 9 folder, which has one GeoTIFF for each band."""

import re
from pathlib import Path

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.formats import gdal
from napari_rpnn.formats.atomic import read_text
from napari_rpnn.formats.images import open_image
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.presets import PRESETS
from napari_rpnn.scene.raster import Product, Raster

_BAND = re.compile(r"(?:(?P<scene>[^.].*?)[_.-])??(?:SR_)?B(?:and)?_?(?P<band>\d{1,2})\.TIFF?", re.IGNORECASE)
_METADATA = re.compile(r"(?P<scene>.*?)_?MTL\.(txt|xml|json)", re.IGNORECASE)
_MISSION = re.compile(r"(?<![A-Z])L[COETM]0?([1-9])[_\d]|LANDSAT[_ ]?([1-9])", re.IGNORECASE)
#: The reflective bands at 30 m, in the order of the presets' centres.
_REFLECTIVE = {7: (1, 2, 3, 4, 5, 7), 8: (1, 2, 3, 4, 5, 6, 7), 9: (1, 2, 3, 4, 5, 6, 7)}
_PAN = 8


def is_metadata(path: Path) -> bool:
    return bool(_METADATA.fullmatch(path.name))


def product_files(path: Path) -> list[Path]:
    """List the band and metadata files in a folder, or beside an MTL file."""
    folder = path if path.is_dir() else path.parent
    return sorted(file for file in folder.iterdir() if _BAND.fullmatch(file.name) or is_metadata(file))


def scenes(path: Path) -> dict[str, dict[int, Path]]:
    """Map each scene's name to its files by band number. An MTL file selects its own scene."""
    found: dict[str, dict[int, Path]] = {}
    for file in product_files(path):
        if (match := _BAND.fullmatch(file.name)) and not re.search(r"_(ST|GM)$", match["scene"] or ""):
            found.setdefault(match["scene"] or "", {})[int(match["band"])] = file
    if not path.is_dir() and (match := _METADATA.fullmatch(path.name)) and match["scene"] in found:
        return {match["scene"]: found[match["scene"]]}
    return found


def mission(path: Path, scene: str) -> int | None:
    """Find the satellite's number, from the names of the files, their MTL file or their folder."""
    match = _MISSION.search(scene)
    for file in product_files(path):
        if match is None and is_metadata(file):
            match = re.search(r"SPACECRAFT_ID\W+LANDSAT_?(\d)", read_text(file), re.IGNORECASE)
    match = match or _MISSION.search(path.name if path.is_dir() else path.parent.name)
    return int(match[match.lastindex or 1]) if match else None


def read(path: Path) -> Product:
    """Open a folder, or the folder of an MTL file. Values are as stored, and 0 is nodata."""
    name, found = path.name, scenes(path)
    if not found:
        where = "in it" if path.is_dir() else "beside it"
        raise InputError(f"{name} holds no image: there are no Landsat bands such as *_B2.TIF {where}.")
    if len(found) > 1:
        raise InputError(
            f"{name} holds {len(found)} Landsat scenes: name the MTL file of one, or move them to separate folders."
        )
    ((scene, files),) = found.items()
    number = mission(path, scene)
    if number not in _REFLECTIVE:
        cause = f"is from Landsat {number}" if number else "does not say which satellite it is from"
        raise InputError(f"{name} {cause}, and only Landsat 7, 8 and 9 folders are read.")
    sensor = f"landsat{number}"
    centres = dict(zip(_REFLECTIVE[number], PRESETS[sensor].centres, strict=True))
    present = [band for band in centres if band in files]
    if not present:
        raise InputError(f"{name} holds none of the reflective bands, B1 to B7.")
    bands = [_band(files[band]) for band in present]
    for band in bands[1:]:
        if band.data.shape != bands[0].data.shape or not gdal.same_grid(band.grid, bands[0].grid):
            raise InputError(f"{band.name} does not lie on the same grid as {bands[0].name}.")
    missing = ", ".join(f"B{band}" for band in centres if band not in files)
    metadata = [file for file in product_files(path) if is_metadata(file) and file.name.startswith(scene)]
    cube = Raster(
        _stack_bands(bands),
        name,
        (*(file for band in bands for file in band.files), *metadata),
        wavelengths=np.array([centres[band] for band in present], float),
        grid=bands[0].grid,
        sensor=sensor,
        notes=(f"{name} lacks {missing}.",) if missing else (),
    )
    if _PAN not in files:
        return Product(cube)
    pan = _band(files[_PAN])
    return Product(cube, Raster(_stack_bands([pan]), pan.name, pan.files, grid=pan.grid, sensor=sensor))


def _band(path: Path) -> Raster:
    raster = open_image(path)
    if len(raster.data) != 1:
        raise InputError(f"{path.name} has {len(raster.data)} bands, and a Landsat band's file has one.")
    return raster


def _stack_bands(bands: list[Raster]) -> LazyCube:
    def values(band: int, rows: slice, cols: slice) -> np.ndarray:
        part = bands[band].data[0, rows, cols]
        part[part == 0] = np.nan
        return part

    return LazyCube((len(bands), *bands[0].data.shape[1:]), values)
