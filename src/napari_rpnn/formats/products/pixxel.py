"""Pixxel's Firefly: a GeoTIFF with an ENVI header for its wavelengths, and a mask."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_rpnn.formats.io.folders import find_beside
from napari_rpnn.formats.io.pixels import Coding
from napari_rpnn.formats.products.vendor import UNSCALED, Reading, Vendor, matching, scenes_by_name
from napari_rpnn.formats.readers.flags import open_flags
from napari_rpnn.formats.readers.images import open_image
from napari_rpnn.notices import warning
from napari_rpnn.scene.raster import Product, with_notes

_SCENE = r"(?P<scene>(FF|TD)\d\d?_\d+_(?P<day>\d{8})_(?P<level>L[12][ABC])_\d{8}_\d+)"
_IMAGE = rf"{_SCENE}\.tiff?"
_REFLECTANCE = 1 / 50_000  # At levels 1C and 2A. Level 1B is radiance, unscaled.
_SAMPLE_SIDE = 1024


def _read(path: Path, _: Reading) -> Product:
    name = matching(_IMAGE, path)
    assert name is not None
    cube = open_image(path)
    if cube.scale == UNSCALED and name["level"].upper() in ("L1C", "L2A"):
        cube = open_image(path, [Coding(_REFLECTANCE)])
    day = name["day"]
    cube = replace(cube, acquired=cube.acquired or f"{day[:4]}-{day[4:6]}-{day[6:]}")
    for file in find_beside(path, f"{path.stem}.mask.tif"):
        flags = open_flags(file).data
        step = 1 + max(flags.shape[1:]) // _SAMPLE_SIDE
        # Which of its bits mean cloud is not published, and it marks water too.
        if np.ptp(np.nan_to_num(flags[0, ::step, ::step])):
            text = f"{file.name} flags ground as cloud, shadow or water, without saying which, so it is not used."
            advice = "If the scene has clouds, give that file as the mask."
            cube = with_notes(cube, warning("mask-unknown", f"{text} {advice}"))
    return Product(cube)


PIXXEL = Vendor(
    "Pixxel",
    _read,
    scenes_by_name(_IMAGE, rf"{_SCENE}\.(hdr|xml)"),
    ancillary=rf"{_SCENE}\.(mask\.tif|jpeg|geojson)",
    download=rf"{_SCENE}\.\w+",
)
