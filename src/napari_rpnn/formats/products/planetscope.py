"""PlanetScope: a scene or a composite of 4 or 8 bands, with its usable data mask."""

import re
from dataclasses import replace
from pathlib import Path

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.folders import find_beside
from napari_rpnn.formats.io.pixels import Coding
from napari_rpnn.formats.io.text import read_text
from napari_rpnn.formats.products.vendor import (
    Reading,
    Vendor,
    between_nm,
    files_matching,
    matching,
    scene_in,
    scenes_by_name,
    time_in,
    with_band_specs,
    with_files,
    with_mask,
)
from napari_rpnn.formats.readers.flags import is_one, mask_where, open_flags
from napari_rpnn.formats.readers.images import open_image
from napari_rpnn.scene.raster import Product

_IMAGE = (
    r"(?P<scene>\d{8}_\d{6}_\w+?)_(1B|3B)_Analytic(MS)?(?P<surface>_SR)?(_8b)?"
    r"(_(harmonized|clip|reproject|toar|file_format))*\.tiff?"
)
_METADATA = r"(?P<scene>\d{8}_\d{6}_\w+?)(_(1B|3B)_Analytic\w*)?_metadata(_clip)?\.(xml|json)"
_COMPOSITE = r"(?P<scene>.*composite)\.tif"
_SUPERDOVE = (
    between_nm("coastal blue", 431, 452),
    between_nm("blue", 465, 515),
    between_nm("green I", 513, 549),
    between_nm("green", 547, 583),
    between_nm("yellow", 600, 620),
    between_nm("red", 650, 680),
    between_nm("red edge", 697, 713),
    between_nm("NIR", 845, 885),
)
_FIRST_DOVES = (
    between_nm("blue", 455, 515),
    between_nm("green", 500, 590),
    between_nm("red", 590, 670),
    between_nm("NIR", 780, 860),
)
# Bands of udm2.
_SHADOW = 2
_HEAVY_HAZE = 4
_CLOUD = 5
# What one count is, in reflectance and in W / (m2 sr um).
_REFLECTANCE = 1e-4
_RADIANCE = 0.01


def _scenes(path: Path) -> list[Path]:
    if matching(_COMPOSITE, path) and find_beside(path, f"{path.stem}_udm2.tif"):
        return [path]
    return scenes_by_name(_IMAGE, _METADATA)(path)


def _read(path: Path, options: Reading) -> Product:
    scene = scene_in(_IMAGE, path) or path.stem
    metadata = [file for file in files_matching(_METADATA, path.parent) if scene_in(_METADATA, file) == scene]
    text = "".join(map(read_text, metadata))
    image = open_image(path)
    count = len(image.data)
    if image.scale:  # It holds integers.
        image = open_image(path, [Coding(scale, invalid=(0,)) for scale in _scales(path, text, count, options)])
    if count == len(_SUPERDOVE):
        image = with_band_specs(image, _SUPERDOVE)
    elif count == len(_FIRST_DOVES):
        is_first_dove = re.search(r'[">]PS2["<]', text)
        image = with_band_specs(image, _FIRST_DOVES if is_first_dove else _SUPERDOVE[1::2])
    image = replace(image, acquired=time_in(scene) or image.acquired)
    layers = files_matching(rf"{re.escape(scene)}(_[13]B)?_udm2\w*\.tiff?", path.parent)
    # An order may hold both the whole scene and its clip.
    layers.sort(key=lambda layer: ("clip" in layer.name) != ("clip" in path.name))
    mask = mask_where(open_flags(layers[0]), is_one, (_SHADOW, _HEAVY_HAZE, _CLOUD)) if layers else None
    return Product(with_mask(with_files(image, *metadata), mask))


def _scales(path: Path, metadata: str, count: int, options: Reading) -> list[float]:
    """Return the factors to reflectance, or to radiance in W / (m2 sr um). A composite's name does not say which."""
    if not (match := matching(_IMAGE, path)):
        return [1.0]
    if match["surface"] or "_toar" in path.name:
        return [_REFLECTANCE]
    if not options.calibrate:
        return [_RADIANCE]
    factors = re.findall(r"reflectanceCoefficient>\s*(\d\.?\d*(?:[eE]-?\d+)?)\s*<", metadata)
    if len(factors) != count:
        raise InputError(
            f"{path.name} cannot be scaled to reflectance: its XML file is missing or has no coefficients."
        )
    return list(map(float, factors))


PLANETSCOPE = Vendor(
    "PlanetScope",
    _read,
    _scenes,
    ancillary=r"(\d{8}_\d{6}_\w+|.*composite)_udm2?(_\w+)?\.tiff?|\d{8}_\d{6}_\w+\.(json|xml)|.*composite_metadata\.json",
    download=r".*_[13]B_Analytic.*|.*_psscene_.*\.zip|.*composite_udm2\.tif",
    gives="sharp",
    calibrates=True,
)
