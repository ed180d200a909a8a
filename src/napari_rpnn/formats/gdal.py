"""Calling GDAL with one driver at a time, on local files, and with a small block cache."""

import contextlib
import threading
import warnings
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.crs import CRS
from rasterio.env import get_gdal_config, set_gdal_config
from rasterio.errors import NotGeoreferencedWarning
from rasterio.transform import Affine

from napari_rpnn.formats.guard import DamagedFileError
from napari_rpnn.formats.pixels import split_by_block
from napari_rpnn.formats.storage import PIECE_BYTES
from napari_rpnn.scene.raster import Grid

CACHE_BYTES = 16 << 20
#: GDAL's cache size and Python's warning filters belong to the whole process.
_lock = threading.RLock()


@contextlib.contextmanager
def session(sidecars: bool = False) -> Iterator[None]:
    """Apply our GDAL settings inside the block, for one thread at a time, and restore the earlier ones after it.

    With `sidecars`, GDAL sees world files and .aux.xml. Do not read pixels, masks or overviews then:
    it would open an .ovr or .msk with any driver, and so follow a VRT.
    """
    options = {"GDAL_CACHEMAX": CACHE_BYTES, "GDAL_DISABLE_READDIR_ON_OPEN": "FALSE" if sidecars else "EMPTY_DIR"}
    with _lock:
        before = {key: get_gdal_config(key, normalize=False) for key in options}
        try:
            with rasterio.Env(**options):
                yield
        finally:
            # Inside a caller's own Env, as while it has a dataset open, rasterio does not restore these.
            for key, value in before.items():
                if value is not None and get_gdal_config(key, normalize=False) != value:
                    set_gdal_config(key, value, normalize=False)


def dataset(path: Path | str, mode: str = "r", driver: str = "GTiff", **profile: Any) -> Any:
    """Open a file inside a `session`, without warning if it has no geotransform."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        return rasterio.open(path, mode, driver=driver, **profile)


def grid_of(source: Any) -> Grid | None:
    """Return an open dataset's geotransform and CRS, or None if the transform is the identity or is invalid."""
    a, b, c, d, e, f = terms = tuple(float(term) + 0.0 for term in source.transform[:6])
    crs = source.crs.to_wkt() if source.crs else None
    if crs and crs.startswith(('LOCAL_CS["Arbitrary"', 'LOCAL_CS["unnamed"')):
        crs = None
    identity = terms == (1, 0, 0, 0, 1, 0) or (crs is None and (a, b, c, d, abs(e), f) == (1, 0, 0, 0, 1, 0))
    if identity or not np.isfinite(terms).all() or a * e == b * d:
        return None
    return Grid((a, b, c, d, e, f), crs)


def georeferencing_profile(grid: Grid | None) -> dict[str, Any]:
    """Return rasterio's `transform` and `crs` arguments for a new dataset."""
    if grid is None:
        return {}
    return {"transform": Affine(*grid.transform), "crs": CRS.from_user_input(grid.crs) if grid.crs else None}


def same_grid(one: Grid | None, other: Grid | None) -> bool:
    """Check whether two geotransforms and their CRSs are equal, to rounding error."""
    if one is None or other is None:
        return one is other
    pixel = max(abs(one.transform[0]), abs(one.transform[1]))
    if not np.allclose(one.transform, other.transform, rtol=1e-12, atol=1e-9 * pixel):
        return False
    if one.crs and other.crs:
        return bool(CRS.from_user_input(one.crs) == CRS.from_user_input(other.crs))
    return one.crs == other.crs


class TiffImage:
    """One image of a TIFF file, of shape (sample, row, col).

    `offset` is that of its directory, in bytes, and `expected` is its shape according to tifffile.
    """

    def __init__(self, path: Path, offset: int = 0, expected: tuple[int, ...] | None = None) -> None:
        with session():
            self._source = dataset(f"GTIFF_DIR:off:{offset}:{path}" if offset else path)
        weakref.finalize(self, self._source.close)
        self.shape = (self._source.count, *self._source.shape)
        if expected not in (None, self.shape):
            raise DamagedFileError("its tags disagree on the image's size")
        self.dtype = np.dtype(self._source.dtypes[0].replace("complex_int16", "complex64"))
        self.block = self._source.block_shapes[0]

    def __getitem__(self, key: tuple[slice, slice, slice]) -> np.ndarray:
        bands, rows, cols = (range(size)[part] for size, part in zip(self.shape, key, strict=True))
        out = np.empty((len(bands), len(rows), len(cols)), self.dtype)
        indexes, across = [band + 1 for band in bands], (cols[0], cols[-1] + 1)
        high = self.block[0]
        # GDAL's own decimation picks other pixels than a slice does. So read whole rows of blocks, or
        # single rows where that skips blocks.
        line = len(bands) * (across[1] - across[0]) * self.dtype.itemsize
        side = 1 if rows.step > high and rows.step * line > 1 << 17 else max(1, PIECE_BYTES // line // high) * high
        with session():
            for top, share, inner in split_by_block(rows, side):
                window = ((top + inner.start, top + inner.stop), across)
                out[:, share] = self._source.read(indexes, window=window)[:, :: rows.step, :: cols.step]
        return out
