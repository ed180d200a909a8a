"""Calling GDAL from one thread at a time, without the network, and with a small block cache."""

import contextlib
import math
import re
import threading
import warnings
import weakref
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.crs import CRS
from rasterio.enums import Interleaving
from rasterio.env import get_gdal_config, set_gdal_config
from rasterio.errors import CRSError, NotGeoreferencedWarning
from rasterio.io import DatasetReader
from rasterio.transform import Affine

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.aliases import Alias
from napari_rpnn.formats.io.pixels import StoredBands, split_by_block
from napari_rpnn.formats.io.storage import PIECE_BYTES
from napari_rpnn.scene.geolocation import Geolocation
from napari_rpnn.scene.raster import Grid

CACHE_BYTES = 16 << 20
#: A file may name others in ways that `offline` cannot see, so curl also gets a proxy that it cannot parse.
_OPTIONS = {
    "GDAL_CACHEMAX": CACHE_BYTES,
    "GDAL_DISABLE_READDIR_ON_OPEN": "FALSE",
    "GDAL_VRT_ENABLE_PYTHON": "NO",
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",  # Or a truncated JPEG ends in grey.
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # It does not notice a truncated PNG.
    **dict.fromkeys(("CPL_VSIL_CURL_ALLOWED_FILENAME", "GDAL_HTTP_PROXY", "GDAL_HTTPS_PROXY"), "offline://"),
}
#: GDAL's cache size and Python's warning filters belong to the whole process.
_lock = threading.RLock()
_SLOW_DRIVERS = ("JP2OpenJPEG", "PNG", "JPEG")
_SKIPPED_BYTES = 1 << 17  # Skipping so many pays for one more call of GDAL.


@contextlib.contextmanager
def session() -> Iterator[None]:
    """Apply our GDAL settings inside the block, for one thread at a time, and restore the earlier ones after it."""
    with _lock:
        before = {key: get_gdal_config(key, normalize=False) for key in _OPTIONS}
        try:
            with rasterio.Env(**_OPTIONS):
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
        alias = Alias(path)
        opened = rasterio.open(alias.name, mode, driver=driver, **profile)
    if alias.needed:
        weakref.finalize(opened, alias.remove)
    return opened


def grid_of(source: Any) -> Grid | None:
    """Return an open dataset's geotransform and CRS, or None if the transform is the identity or is invalid."""
    a, b, c, d, e, f = (float(term) + 0.0 for term in source.transform[:6])  # Adding 0 turns -0.0 into 0.0.
    crs = source.crs.to_wkt() if source.crs else None
    if crs and crs.startswith(('LOCAL_CS["Arbitrary"', 'LOCAL_CS["unnamed"')):
        crs = None
    counts_pixels = (a, b, c, d, abs(e), f) == (1, 0, 0, 0, 1, 0) and (e > 0 or crs is None)
    is_invertible = np.isfinite([a, b, c, d, e, f]).all() and a * e != b * d
    if counts_pixels or not is_invertible:
        return None
    return Grid((a, b, c, d, e, f), crs)


def read_geolocation(source: Any) -> Geolocation | None:
    """Return an open dataset's control points and RPCs, if it has any."""
    points, crs = source.gcps
    rpcs = None
    with contextlib.suppress(ValueError, KeyError, IndexError):  # A model that lacks terms is of no use to a GIS.
        rpcs = source.rpcs and source.rpcs.to_dict()
    if not (points or rpcs):
        return None
    places = tuple((point.row, point.col, point.x, point.y, point.z or 0.0) for point in points)
    return Geolocation(places, crs.to_wkt() if crs else None, rpcs)


def parse_crs(*texts: str) -> str | None:
    """Return as WKT the first text that is WKT or an EPSG code. GDAL would take any other for a file or a URL."""
    for text in texts:
        code = re.fullmatch(r"(?:EPSG:)?(\d{4,6})", text, re.IGNORECASE)
        with session(), contextlib.suppress(CRSError):
            return str((CRS.from_epsg(int(code[1])) if code else CRS.from_wkt(text)).to_wkt())
    return None


def georeferencing_profile(grid: Grid | None) -> dict[str, Any]:
    """Return rasterio's `transform` and `crs` arguments for a new dataset."""
    if grid is None:
        return {}
    return {"transform": Affine(*grid.transform), "crs": CRS.from_user_input(grid.crs) if grid.crs else None}


def same_grid(one: Grid | None, other: Grid | None, size: Sequence[int] | None = None) -> bool:
    """Check whether two grids are equal: to rounding error, or to 0.01 pixels over an image of `size` (rows, cols)."""
    if one is None or other is None:
        return one is other
    pixel = max(abs(one.transform[0]), abs(one.transform[1]))
    tolerance = np.full(6, 1e-9)
    if size:  # An error in a step adds up over the columns or the rows.
        rows, cols = size
        tolerance = 0.01 / np.array([cols, rows, 1, cols, rows, 1])
    if not np.allclose(one.transform, other.transform, rtol=1e-12, atol=tolerance * pixel):
        return False
    if one.crs and other.crs:
        return bool(CRS.from_user_input(one.crs) == CRS.from_user_input(other.crs))
    return one.crs == other.crs


class GdalArray:
    """An open dataset, `source`, as an array of shape (band, row, col). It is read from some `files`."""

    @classmethod
    def open(cls, path: Path | str, drivers: Sequence[str] = ("GTiff",), prefix: str = "") -> "GdalArray":
        """Open a file with one of some drivers. A `prefix` is GDAL's way to name a part of it."""
        alias = Alias(path)
        with session(), warnings.catch_warnings():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            source = DatasetReader(prefix + alias.name, driver=list(drivers))
        if not source.count:
            source.close()
            raise InputError(f"{Path(path).name} holds no image or several: save the one that you want as GeoTIFF.")
        array = cls(source, [alias.original(name) for name in source.files])
        weakref.finalize(array, alias.remove)
        weakref.finalize(array, source.close)
        return array

    def __init__(self, source: Any, files: list[Path]) -> None:
        self.source = source
        self.files = files
        self.shape = (self.source.count, *self.source.shape)
        self.dtype = np.result_type(*{kind.replace("complex_int16", "complex64") for kind in self.source.dtypes})
        self._block = self.source.block_shapes[0]

    def bands(self, name: str) -> StoredBands:
        """Open the stored values, through a cache where decoding is slow or takes in other bands."""
        if math.prod(self.shape) * self.dtype.itemsize <= PIECE_BYTES:
            # Each call to rasterio looks at all bands, and costs more than reading a small image's window does.
            return StoredBands(name, self, block=self.shape)
        planar = self.shape[0] == 1 or self.source.interleaving not in (None, Interleaving.pixel)
        small = math.prod(self._block) * self.dtype.itemsize <= CACHE_BYTES // 2
        if planar and small and self.source.driver not in _SLOW_DRIVERS:
            return StoredBands(name, self)
        return StoredBands(name, self, block=(1 if planar else self.shape[0], *self._block))

    def __getitem__(self, key: tuple[slice, slice, slice]) -> np.ndarray:
        return self.read(key)

    def read(self, key: tuple[slice, slice, slice], masks: bool = False) -> np.ndarray:
        """Read the values in three slices, or their masks, which are 0 for nodata."""
        read = self.source.read_masks if masks else self.source.read
        bands, rows, cols = (range(size)[part] for size, part in zip(self.shape, key, strict=True))
        out = np.empty((len(bands), len(rows), len(cols)), self.dtype)
        numbers = [band + 1 for band in bands]
        left = cols[0]
        right = cols[-1] + 1
        # GDAL's own decimation picks other pixels than a slice does. So read whole rows of blocks, or
        # single rows where that skips blocks.
        block_rows = self._block[0]
        row_bytes = len(bands) * (right - left) * self.dtype.itemsize
        if rows.step > block_rows and rows.step * row_bytes > _SKIPPED_BYTES:
            strip_rows = 1
        else:
            strip_rows = max(1, PIECE_BYTES // row_bytes // block_rows) * block_rows
        with session():
            # rasterio reads several bands at once only if they have one type.
            groups = [numbers] if len(set(self.source.dtypes)) == 1 else [[number] for number in numbers]
            for top, in_out, in_strip in split_by_block(rows, strip_rows):
                window = ((top + in_strip.start, top + in_strip.stop), (left, right))
                for first, group in enumerate(groups):
                    out[first : first + len(group), in_out] = read(group, window=window)[:, :: rows.step, :: cols.step]
        return out
