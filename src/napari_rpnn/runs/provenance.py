"""Telling one pair of inputs from another: for resuming, for skipping done scenes, and for reusing settings."""

import hashlib

import numpy as np

from napari_rpnn.events import Progress, Work
from napari_rpnn.scene.raster import Raster
from napari_rpnn.scene.scene import Scene

_SAMPLE_SIDE = 512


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
    """Hash all that a result depends on beside the settings: every pixel, the geometry and the starting weights."""
    digest = hashlib.sha256(repr((scene.sensor, scene.centres.tolist(), scene.usable.tolist(), scene.grid)).encode())
    digest.update(scene.pan.data)
    digest.update(weights)
    for index in range(len(scene.cube)):
        digest.update(scene.cube[index].data)
        yield Progress("Reading the cube", index / len(scene.cube))
    return digest.hexdigest()
