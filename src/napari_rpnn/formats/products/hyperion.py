"""EO-1 Hyperion, and the PAN of ALI on the same satellite: each a folder with one GeoTIFF for each band."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.pixels import LARGEST_INTEGER, Coding
from napari_rpnn.formats.io.text import read_text
from napari_rpnn.formats.products.landsat import acquisition_time
from napari_rpnn.formats.products.vendor import Reading, Vendor, counts_notice, one_scene_if
from napari_rpnn.formats.readers.bands import stack_band_files
from napari_rpnn.formats.readers.images import open_image
from napari_rpnn.scene.raster import Product, Raster, with_notes

_FILE = re.compile(r"(?P<scene>EO1H\w+?)_(?:B(?P<band>\d{3})\w*\.TIFF?|MTL\w*\.(?:TXT|L1\w+))", re.IGNORECASE)
_LAST_VNIR_BAND = 70
#: Band numbers and their centres in nm. Within a detector the centres are evenly spaced, to 0.1 nm.
_NUMBERS = (1, 70, 71, 242)
_CENTRES = (355.59, 1057.68, 851.92, 2577.08)
# The counts in 1 W / (m2 sr um).
_VNIR_COUNTS = 40
_SWIR_COUNTS = 80
#: In a name such as EO1H1990262002100110KZ: the path, the row, the year and the day.
_PLACE_AND_DAY = slice(4, 17)


def _is_hyperion(path: Path) -> bool:
    """Check for a folder of bands, or for its MTL file."""
    if path.is_dir():
        return any((match := _FILE.fullmatch(file.name)) and match["band"] for file in path.iterdir())
    return bool((match := _FILE.fullmatch(path.name)) and not match["band"])


def _is_ali(path: Path) -> bool:
    """Check for a folder of ALI's bands and nothing else, or for its MTL file."""
    if path.is_dir():
        names = [file.name for file in path.iterdir() if not file.name.startswith((".", "README"))]
        scenes = {name[: _PLACE_AND_DAY.stop] for name in names}
        return len(scenes) == 1 and bool(find_ali_pan(scenes.pop(), path))
    return path.match("EO1A*_MTL*") and bool(find_ali_pan(path.name, path.parent))


def _read_ali(path: Path, _: Reading) -> Product:
    """Open the PAN."""
    pan = find_ali_pan("", path) if path.is_dir() else find_ali_pan(path.name, path.parent)
    return Product(_open_pan(pan or path))


def _open_pan(path: Path) -> Raster:
    return open_image(path, [Coding(saturated=LARGEST_INTEGER)])


def find_ali_pan(scene: str, folder: Path) -> Path | None:
    """Find in a folder the ALI band 1 of the same path, row and day as the product called `scene`."""
    pattern = re.compile(rf"EO1A{re.escape(scene[_PLACE_AND_DAY])}\w*_B01(_\w+)?\.TIFF?", re.IGNORECASE)
    return next((file for file in sorted(folder.iterdir()) if pattern.fullmatch(file.name)), None)


def _bands_among(paths: Sequence[Path]) -> list[Path]:
    """Pick the band and MTL files of one folder, if there are several."""
    files = [path for path in paths if _FILE.fullmatch(path.name) and path.exists()]
    return files if len(files) > 1 and len({file.parent for file in files}) == 1 else []


def _read(path: Path, options: Reading) -> Product:
    """Open the bands, or `only` some, in counts or with `calibrate` in W / (m2 sr um), and ALI's PAN among them."""
    folder = path if path.is_dir() else path.parent
    prefix = "" if path.is_dir() else path.name.partition("_")[0]
    names = [file.name for file in options.only or folder.iterdir() if file.name.startswith(prefix)]
    found = [match for name in names if (match := _FILE.fullmatch(name)) and match["band"]]
    scenes = {match["scene"] for match in found}
    if len(scenes) != 1:
        raise InputError(f"{folder.name} holds the bands of {len(scenes)} Hyperion scenes, and one is needed.")
    (scene,) = scenes
    files = dict(sorted((int(match["band"]), folder / match[0]) for match in found))
    openers = [partial(open_image, file, [_coding(band, options.calibrate)]) for band, file in files.items()]
    metadata = "".join(read_text(file) for file in folder.glob(f"{scene}_MTL*") if _is_hyperion(file))
    cube = replace(
        stack_band_files(path.name, openers),
        wavelengths=np.interp(list(files), _NUMBERS, _CENTRES).round(2),
        sensor="hyperion",
        acquired=acquisition_time(metadata),
    )
    if not options.calibrate:
        cube = with_notes(cube, counts_notice(path.name, "radiance"))
    pan = find_ali_pan(scene, folder)
    return Product(cube, _open_pan(pan) if pan else None)


def _coding(band: int, calibrate: bool) -> Coding:
    counts = _VNIR_COUNTS if band <= _LAST_VNIR_BAND else _SWIR_COUNTS
    return Coding(1 / counts if calibrate else 1, invalid=(LARGEST_INTEGER,))


HYPERION = Vendor(
    "Hyperion",
    _read,
    one_scene_if(_is_hyperion),
    bands_among=_bands_among,
    download=r"EO1H.*",
    sharp_source="band 1 of the ALI product of that day",
    calibrates=True,
)
ALI = Vendor("ALI", _read_ali, one_scene_if(_is_ali), download=r"EO1A.*", gives="sharp")
