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
from napari_rpnn.formats.products.vendor import (
    Reading,
    Vendor,
    counts_notice,
)
from napari_rpnn.formats.readers.images import open_image, stack_band_files
from napari_rpnn.scene.raster import Product, Raster

_FILE = re.compile(r"(?P<scene>EO1H\w+?)_(?:B(?P<band>\d{3})\w*\.TIFF?|MTL\w*\.(?:TXT|L1\w+))", re.IGNORECASE)
_LAST_VNIR_BAND = 70
#: Band numbers and their centres in nm. Within a detector the centres are evenly spaced, to 0.1 nm.
_NUMBERS, _CENTRES = (1, 70, 71, 242), (355.59, 1057.68, 851.92, 2577.08)


def _is_hyperion(path: Path) -> bool:
    """Check for a folder of bands, or for its MTL file."""
    if path.is_dir():
        return any((match := _FILE.fullmatch(file.name)) and match["band"] for file in path.iterdir())
    return bool((match := _FILE.fullmatch(path.name)) and not match["band"])


def _is_ali(path: Path) -> bool:
    """Check for a folder of ALI's bands and nothing else, or for its MTL file."""
    if path.is_dir():
        scenes = {file.name[:17] for file in path.iterdir() if not file.name.startswith((".", "README"))}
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
    pattern = re.compile(rf"EO1A{re.escape(scene[4:17])}\w*_B01(_\w+)?\.TIFF?", re.IGNORECASE)
    return next((file for file in sorted(folder.iterdir()) if pattern.fullmatch(file.name)), None)


def _bands_among(paths: Sequence[Path]) -> list[Path]:
    """Pick the band and MTL files of one folder, if there are several."""
    files = [path for path in paths if _FILE.fullmatch(path.name) and path.exists()]
    return files if len(files) > 1 and len({file.parent for file in files}) == 1 else []


def _read(path: Path, options: Reading) -> Product:
    """Open the bands, or `only` some, in counts or with `calibrate` in W / (m2 sr um), and ALI's PAN among them."""
    folder, scene_prefix = (path, "") if path.is_dir() else (path.parent, path.name.partition("_")[0])
    found = [m for file in options.only or folder.iterdir() if (m := _FILE.fullmatch(file.name)) and m["band"]]
    found = [match for match in found if match[0].startswith(scene_prefix)]
    if len(scenes := {match["scene"] for match in found}) != 1:
        raise InputError(f"{folder.name} holds the bands of {len(scenes)} Hyperion scenes, and one is needed.")
    files = dict(sorted((int(match["band"]), folder / match[0]) for match in found))
    scales = {band: 1 / (40 if band <= _LAST_VNIR_BAND else 80) if options.calibrate else 1 for band in files}
    codings = {band: Coding(scale, invalid=(LARGEST_INTEGER,)) for band, scale in scales.items()}
    cube = stack_band_files(path.name, [partial(open_image, files[band], [codings[band]]) for band in files])
    notes = () if options.calibrate else (counts_notice(path.name, "radiance"),)
    centres = np.interp(list(files), _NUMBERS, _CENTRES).round(2)
    pan = find_ali_pan(scene := scenes.pop(), folder)
    acquired = acquisition_time("".join(read_text(file) for file in folder.glob(f"{scene}_MTL*") if _is_hyperion(file)))
    cube = replace(cube, wavelengths=centres, sensor="hyperion", notes=cube.notes + notes, acquired=acquired)
    return Product(cube, _open_pan(pan) if pan else None)


HYPERION = Vendor(
    "Hyperion",
    _read,
    lambda path: [path] * _is_hyperion(path),
    bands_among=_bands_among,
    download=r"EO1H.*",
    sharp_source="band 1 of the ALI product of that day",
    calibrates=True,
)
ALI = Vendor("ALI", _read_ali, lambda path: [path] * _is_ali(path), download=r"EO1A.*", gives="sharp")
