"""Telling one pair of inputs from another: for resuming, for skipping done scenes, and for reusing settings."""

import hashlib
import json

import numpy as np

from napari_rpnn.events import Progress, Work
from napari_rpnn.scene.raster import Raster
from napari_rpnn.scene.scene import Scene

_SAMPLE_SIDE, _STRIP_ROWS = 512, 1024


def fingerprint(*rasters: Raster) -> str:
    """Hash the shapes and a sample of the pixels of a pair, in either order.

    It is quick on any scene, and the same from a file or an array, whatever the settings and the wavelengths.
    """
    parts = []
    for raster in rasters:
        bands, height, width = raster.data.shape
        rows, cols = (slice(max(size - _SAMPLE_SIDE, 0) // 2, (size + _SAMPLE_SIDE) // 2) for size in (height, width))
        digest = hashlib.sha256(repr((int(bands), int(height), int(width))).encode())
        for band in sorted({0, bands // 4, bands // 2, bands - 1}):
            digest.update(np.nan_to_num(raster.data[band, rows, cols], nan=-1.0).tobytes())
        parts.append(digest.digest())
    return hashlib.sha256(b"".join(sorted(parts))).hexdigest()[:16]


def scene_digest(scene: Scene, weights: bytes) -> Work[str]:
    """Hash the pixels under a result, their nominal places and wavelengths, the mask and the starting weights."""
    coarse = scene.sensor.cube_window(scene.window)
    corners = scene.sensor.positions(*(np.array([span.start, span.stop]) for span in coarse))
    place = scene.shape, scene.origin, (corners.round(3) + 0.0).tolist(), scene.grid and scene.grid.transform
    digest = hashlib.sha256(json.dumps([*place, scene.centres.tolist(), scene.usable.tolist()]).encode() + weights)
    if scene.masked is not None:
        digest.update(np.packbits(scene.masked).data)
    for image in filter(None, (scene.sharp, scene.masked_sharp)):
        for top in range(0, scene.shape[1], _STRIP_ROWS):
            digest.update(image.select(window=scene.window)[:, top : top + _STRIP_ROWS].data)
    for index in range(len(scene.cube)):
        digest.update(scene.cube[(index, *coarse)].data)
        yield Progress("Reading the cube", index / len(scene.cube))
    return digest.hexdigest()
