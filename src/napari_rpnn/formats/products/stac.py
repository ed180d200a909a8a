"""A STAC item as download tools save it: a file for each band under its common name, such as blue.tif."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.pixels import Coding
from napari_rpnn.formats.io.text import read_json
from napari_rpnn.formats.metadata.units import parse_bands, with_bands
from napari_rpnn.formats.products.landsat import is_cloud_in_qa_pixel
from napari_rpnn.formats.products.sentinel2 import SENTINEL2_BANDS, is_cloud_in_scl
from napari_rpnn.formats.products.vendor import (
    Reading,
    Vendor,
    bands_left_out,
    files_matching,
    matching,
    scene_in,
    with_band_specs,
    with_files,
    with_mask,
)
from napari_rpnn.formats.readers.flags import FlagTest, open_mask
from napari_rpnn.formats.readers.images import open_image
from napari_rpnn.formats.stacking import pixel_sizes, sort_by_pixel_size
from napari_rpnn.notices import note
from napari_rpnn.scene.raster import Product, Raster, with_notes

_SENTINEL2_NAMES = {
    "coastal": "B01", "blue": "B02", "green": "B03", "red": "B04", "rededge1": "B05", "rededge2": "B06",
    "rededge3": "B07", "nir": "B08", "nir08": "B8A", "nir09": "B09", "swir16": "B11", "swir22": "B12",
}  # fmt: skip
#: The centre and width in nm of each common name, where no item states them.
_USUAL = {key: SENTINEL2_BANDS[band] for key, band in _SENTINEL2_NAMES.items()}
_USUAL |= {"rededge": (717, 15), "yellow": (610, 20)}
_NOT_REFLECTIVE = r"cirrus|lwir(11|12)?"
_SUFFIX = r"(-jp2)?\.(tiff?|jp2)"
_BAND = rf"(?P<scene>.+[_-])?(?P<key>{'|'.join(_USUAL)}|pan|{_NOT_REFLECTIVE}){_SUFFIX}"
_ANCILLARY = (
    rf"(.+[_-])?(scl|aot|wvp|visual|qa_(pixel|radsat|aerosol)|thumbnail|preview)(-jp2)?\.(tiff?|jp2|jpg|png)"
    rf"|(cloud|snow){_SUFFIX}|(granule|tileinfo|product)_metadata\.\w+|S2[A-D]_\w+_L(1C|2A)\.json"
)
_FEWEST_BANDS = 3


def _band_files(folder: Path) -> dict[str, Path]:
    """Map the key of each band to its file, if the folder holds one item and no other image."""
    files = files_matching(_BAND, folder)
    found = {match["key"].lower(): file for file in files if (match := matching(_BAND, file))}
    is_one_item = len(found) == len(files) and len({scene_in(_BAND, file) for file in files}) == 1
    if len(found) < _FEWEST_BANDS or not is_one_item:
        return {}
    others = [file for file in files_matching(r".*\.(tiff?|jp2|hdr)", folder) if file not in files]
    return found if all(matching(_ANCILLARY, file) for file in others) or _item(folder) else {}


def _scenes(path: Path) -> list[Path]:
    if path.is_dir():
        return [path] if _band_files(path) else []
    is_item = path.suffix.lower() == ".json" and _band_files(path.parent) and _item(path.parent).get("file") == path
    return [path.parent] if is_item else []


def _bands_among(paths: Sequence[Path]) -> list[Path]:
    """Pick all the bands of a folder. A few colours that are named one by one keep their order, as plain files do."""
    for folder in dict.fromkeys(path.parent for path in paths if matching(_BAND, path) and path.exists()):
        files = [*_band_files(folder).values()]
        if files and set(files) <= set(paths) and (len(files) > 4 or _item(folder)):
            return files
    return []


def _item(folder: Path) -> dict[str, Any]:
    """Return the STAC item in a folder, with its `file`. It is empty if there is none."""
    for file in files_matching(r".*\.json", folder):
        with contextlib.suppress(InputError):
            if isinstance(item := read_json(file), dict) and isinstance(item.get("assets"), dict):
                return item | {"file": file}
    return {}


def _read(folder: Path, _: Reading) -> Product:
    files = _band_files(folder)
    item = _item(folder)
    dropped = [key for key in files if re.fullmatch(_NOT_REFLECTIVE, key)]
    if len(dropped) == len(files):  # They are all that there is.
        dropped = []
    try:
        bands = [_band(file, key, item) for key, file in files.items() if key not in dropped]
    except (TypeError, AttributeError, LookupError) as error:
        raise InputError(f"{item['file'].name} is damaged: it does not describe its assets as STAC does.") from error
    sizes = pixel_sizes(bands)
    ratios = [round(size / min(sizes), 1) for size in sizes]
    finest_two = sorted(set(ratios))[:2]
    used = [band for band, ratio in zip(bands, ratios, strict=True) if ratio in finest_two]
    product = sort_by_pixel_size(used)
    notes = bands_left_out(dropped)
    if coarsest := ", ".join(band.name for band in bands if band not in used):
        notes += (note("bands-left-out", f"The bands with the largest pixels are left out: {coarsest}."),)
    mask = _clouds(folder)
    cube = with_mask(with_notes(replace(product.cube, name=folder.name), *notes), mask)
    if not product.pan:
        return Product(cube)
    sharp = replace(product.pan, name=f"the finest bands of {folder.name}", mask=mask)
    return Product(cube, replace(sharp, coarser=cube if len(sharp.data) > 1 else None))


def _clouds(folder: Path) -> Raster | None:
    tests: dict[str, FlagTest] = {
        rf"(.+[_-])?scl{_SUFFIX}": is_cloud_in_scl,
        r"(.+_)?qa_pixel\.tiff?": is_cloud_in_qa_pixel,
    }
    layers = [(file, test) for pattern, test in tests.items() for file in files_matching(pattern, folder)]
    return open_mask(layers[:1])


def _band_fields(path: Path, key: str, item: dict[str, Any]) -> dict[str, Any]:
    """Return what an item says of one band, by the names of STAC's fields without their extension's prefix."""
    assets = item.get("assets", {})
    by_file = (asset for asset in assets.values() if asset["href"].endswith(f"/{path.name}"))
    asset: dict[str, Any] = assets.get(key) or next(by_file, {})
    # STAC 1.1 has one list of bands, and may state a lone band's fields on the asset itself.
    fields = dict(asset)
    for listed in ("bands", "eo:bands", "raster:bands"):
        fields |= (asset.get(listed) or [{}])[0]
    return {name.removeprefix("eo:").removeprefix("raster:"): value for name, value in fields.items()}


def _band(path: Path, key: str, item: dict[str, Any]) -> Raster:
    fields = _band_fields(path, key, item)
    properties = item.get("properties", {})
    band = open_image(path)
    if band.scale:  # It holds integers.
        # Adding 0.0 raises TypeError for what is not a number.
        scale = fields.get("scale", 1) + 0.0
        # Earth Search declares the offset even where it has already taken it off the pixels.
        offset = 0 if properties.get("earthsearch:boa_offset_applied") else fields.get("offset", 0) + 0.0
        nodata = (fields["nodata"],) if isinstance(fields.get("nodata"), int | float) else ()
        band = open_image(path, [Coding(scale, offset, invalid=nodata)])
    band = replace(band, acquired=str(properties.get("datetime") or "") or band.acquired)
    if item:
        band = with_files(band, item["file"])
    if len(band.data) > 1 or band.wavelengths is not None:
        return band
    if centre := fields.get("center_wavelength"):
        stated = parse_bands(path.name, 1, [centre], "um", [fields.get("full_width_half_max")])
        return replace(with_bands(band, stated), band_names=(key,))
    if key not in _USUAL:
        return replace(band, band_names=(key,))
    text = (
        f"No STAC item describes the bands in {path.parent.name}, so they keep their values, and their names give "
        "their usual wavelengths."
    )
    return with_notes(with_band_specs(band, [(key, *_USUAL[key])]), note("wavelengths-of-names", text))


STAC = Vendor(
    "STAC", _read, _scenes, bands_among=_bands_among, ancillary=_ANCILLARY, download=r"swir16\.tiff?", gives="sharp"
)
