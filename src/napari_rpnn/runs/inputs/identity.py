"""Are these the same inputs? There are three questions, and each is answered here alone.

- `same_pair`: do two recipes belong to one pair of images, whatever the bands, area and settings?
- `matches_digest`: would this scene give the very pixels that a stored run or an export has?
- `changed_files`: has a file been written to since it was opened?
"""

import hashlib
import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from stat import S_ISREG
from typing import NamedTuple

import numpy as np

from napari_rpnn.events import Progress, Work
from napari_rpnn.runs.inputs.recipe import Recipe
from napari_rpnn.runs.inputs.released import digests_of_format_1
from napari_rpnn.scene.raster import Raster
from napari_rpnn.scene.scene import Scene

# Stored hashes depend on these two, so they never change: the side of the central square that a fingerprint takes
# of some bands, and the rows of the sharp image that a digest reads at a time.
_SAMPLE_SIDE = 512
_STRIP_ROWS = 1024


class Stamp(NamedTuple):
    """What the file system tells of a file's contents. The times are in ns."""

    modified: int
    size: int
    inode: int
    touched: int


Stamps = dict[Path, Stamp]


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


def same_pair(one: Recipe, other: Recipe) -> bool:
    return one.inputs is not None and one.inputs == other.inputs


def matches_digest(scene: Scene, weights: bytes, digest: str, run_version: int = 2) -> Work[bool]:
    """Check a scene against the digest that was taken when a run of this format began."""
    if run_version == 1:
        return digest in (yield from digests_of_format_1(scene, weights))
    return digest == (yield from scene_digest(scene, weights))


def stamps_of(files: Iterable[Path]) -> Stamps:
    stamps = {}
    for file in files:
        with suppress(OSError):
            status = file.stat()
            if S_ISREG(status.st_mode):
                stamps[file] = Stamp(status.st_mtime_ns, status.st_size, status.st_ino, status.st_ctime_ns)
    return stamps


def changed_files(stamps: Stamps) -> tuple[list[Path], list[Path]]:
    """Return the files that were written to or replaced since, and those that were only touched.

    The latter have new permissions, say, or were rewritten by a tool that restores their date. A file that is gone
    counts as neither: it is still read from its open handle, or reading it fails.
    """
    written = []
    touched = []
    for file, now in stamps_of(stamps).items():
        before = stamps[file]
        if now._replace(touched=before.touched) != before:
            written.append(file)
        elif now != before:
            touched.append(file)
    return written, touched


def scene_digest(scene: Scene, weights: bytes) -> Work[str]:
    """Hash the pixels under a result, their nominal places and wavelengths, the mask and the starting weights."""
    coarse = scene.sensor.cube_window(scene.window)
    corners = scene.sensor.positions(*(np.array([span.start, span.stop]) for span in coarse))
    corners = corners.round(3) + 0.0  # The sum turns -0.0 into 0.0.
    place = scene.shape, scene.origin, corners.tolist(), scene.grid and scene.grid.transform
    digest = hashlib.sha256(json.dumps([*place, scene.centres.tolist(), scene.usable.tolist()]).encode() + weights)
    if scene.outside is not None:
        digest.update(np.packbits(scene.outside).data)
    if scene.masked is not None:
        digest.update(np.packbits(scene.masked).data)
    for image in filter(None, (scene.sharp, scene.masked_sharp)):
        for top in range(0, scene.shape[1], _STRIP_ROWS):
            digest.update(image.select(window=scene.window)[:, top : top + _STRIP_ROWS].data)
    for index in range(len(scene.cube)):
        digest.update(scene.cube[(index, *coarse)].data)
        yield Progress("Reading the cube", index / len(scene.cube))
    return digest.hexdigest()
