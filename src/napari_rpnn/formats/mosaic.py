"""Joining the tiles of one image, lazily.

The result lies on the grid of its first tile, extended. A tile with the same pixels is copied, and any other
is resampled. Where tiles overlap, the earlier one holds, and fades into the later one toward its own edge, by weights
that follow the distance from it (feathering: Szeliski 2006, doi:10.1561/0600000009).
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from rasterio import warp
from rasterio.enums import Resampling
from scipy import ndimage

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io import gdal
from napari_rpnn.formats.io.pixels import split_by_block
from napari_rpnn.notices import note, warning
from napari_rpnn.scene.geometry import window_shape
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.nodata import masked
from napari_rpnn.scene.placement import reproject_pixels, same_crs
from napari_rpnn.scene.raster import LAYERS, MAX_SIDE, Grid, Raster, with_geolocation
from napari_rpnn.scene.windows import add_margin, full_window, intersection, relative_window, shifted

_FADE = 48  # In pixels.
_PIECE = 1024  # The side of the windows that are put together at once.
_LATTICE = 9  # How many points along each side find a window on another grid.
_ALIGNED = 0.01  # Of a pixel.
_KERNEL_REACH = 4  # Lanczos reaches 3 pixels.
# GDAL resamples only between grids that have a CRS.
_ANY_CRS = "EPSG:3857"


class _Tile:
    """A raster on the mosaic's `grid`, where it covers a `window`."""

    def __init__(self, raster: Raster, grid: Grid, resampling: Resampling) -> None:
        assert raster.grid is not None
        self._data = masked(raster.data)
        self._tile_grid = raster.grid
        self._grid = grid
        self._resampling = resampling
        rows, cols = _outline(raster.grid, full_window(raster.data.shape), grid)
        self.window = _around(rows, cols, -_ALIGNED)
        has_same_size = same_crs(raster.grid, grid) and window_shape(self.window) == raster.data.shape[1:]
        on_pixel_edges = np.allclose([rows, cols], _outline(grid, self.window, grid), rtol=0, atol=_ALIGNED)
        self.aligned = has_same_size and on_pixel_edges

    def read(self, band: int, window: Window) -> np.ndarray:
        """Read a window of the mosaic, with NaN off this tile."""
        image = np.full(window_shape(window), np.nan, np.float32)
        if self.aligned:
            shared = intersection(window, self.window)
            image[relative_window(shared, window)] = self._data[band, *relative_window(shared, self.window)]
            return image
        source = _around(*_outline(self._grid, window, self._tile_grid), _KERNEL_REACH)
        source = intersection(source, full_window(self._data.shape))
        if min(window_shape(source)) < 1:
            return image
        values = self._data[band, *source]
        with gdal.session():
            warp.reproject(
                values,
                image,
                src_transform=self._tile_grid.window(source[0].start, source[1].start).affine,
                src_crs=self._tile_grid.crs or self._grid.crs or _ANY_CRS,
                dst_transform=self._grid.window(window[0].start, window[1].start).affine,
                dst_crs=self._grid.crs or self._tile_grid.crs or _ANY_CRS,
                src_nodata=np.nan,
                dst_nodata=np.nan,
                resampling=self._resampling,
                XSCALE=1,  # Or the kernel would widen with the shape of the window.
                YSCALE=1,
            )
        return image

    def touches(self, window: Window) -> bool:
        return min(window_shape(intersection(window, self.window))) > 0


def join_tiles(name: str, tiles: Sequence[Raster], crs: str | None = None) -> Raster:
    """Join georeferenced rasters of the same bands and pixel size. It is in this `crs`, if any tile is."""
    if len(tiles) == 1:
        return tiles[0]
    wanted = Grid((1, 0, 0, 0, 1, 0), crs)
    tiles = sorted(tiles, key=lambda tile: not (tile.grid and same_crs(tile.grid, wanted)))
    joined, resampled = _joined(name, tiles, is_mask=False)
    notes = [text for tile in tiles for text in tile.notes]
    if resampled:
        text = f"{resampled[0]} lies on another grid than {tiles[0].name}, and was resampled to join it."
        notes.append(note("tiles-resampled", text))
    if len(days := sorted({tile.acquired[:10] for tile in tiles if tile.acquired})) > 1:
        text = f"The tiles of {name} are from different days ({', '.join(days)}), so their seams may show."
        notes.append(warning("tiles-of-other-days", f"{text} Look at the result there, or fuse each day alone."))
    notes.append(note("tiles-joined", f"{len(tiles)} tiles were joined: {name}."))
    return replace(joined, notes=tuple(dict.fromkeys(notes)))


def shared_part(one: Raster, other: Raster) -> float:
    """Return the share of the smaller of two tiles that the other's bounding box covers."""
    assert one.grid is not None
    window = _Tile(other, one.grid, Resampling.nearest).window
    shared = np.clip(window_shape(intersection(window, full_window(one.data.shape))), 0, None)
    return float(shared.prod() / min(math.prod(one.data.shape[1:]), math.prod(window_shape(window))))


def _joined(name: str, tiles: Sequence[Raster], is_mask: bool, on: Raster | None = None) -> tuple[Raster, list[str]]:
    """Return the mosaic, `on` the grid of a raster if one is given, and the names of the tiles that are resampled."""
    first = tiles[0]
    assert first.grid is not None
    resampling = Resampling.nearest if is_mask else Resampling.lanczos
    windows = [_Tile(tile, first.grid, resampling).window for tile in tiles]
    top, left = (min(window[axis].start for window in windows) for axis in (0, 1))
    bottom, right = (max(window[axis].stop for window in windows) for axis in (0, 1))
    grid = on.grid if on and on.grid else first.grid.window(top, left)
    size = on.data.shape[1:] if on else (bottom - top, right - left)
    if max(size) > MAX_SIDE:
        raise InputError(
            f"{name} would span {size[0]:,} x {size[1]:,} pixels as one image, and the limit is {MAX_SIDE:,} a side: "
            "leave out the tiles that you do not need."
        )
    placed = [_Tile(tile, grid, resampling) for tile in tiles]
    resampled = [tile.name for tile, place in zip(tiles, placed, strict=True) if not place.aligned]
    placed.sort(key=lambda place: not place.aligned)
    bad = [tile.bad for tile in tiles if tile.bad is not None]
    mosaic = replace(
        with_geolocation(first, first.geolocation and first.geolocation.window(top, left)),
        data=LazyCube((len(first.data), *size), partial(_read, placed, size, is_mask)),
        name=name,
        files=tuple(dict.fromkeys(file for tile in tiles for file in tile.files)),
        grid=grid,
        bad=np.any(bad, 0) if bad else None,
        scale=first.scale if all(tile.scale == first.scale for tile in tiles) else None,
        recipe=None,
        provenance=None,
    )
    for key in LAYERS:
        layers = [replace(layer, grid=layer.grid or tile.grid) for tile in tiles if (layer := getattr(tile, key))]
        if layers:
            # The flags must lie on the very pixels of their image.
            on_image = mosaic if key == "flagged" else None
            layer, _ = _joined(layers[0].name, layers, is_mask=key != "coarser", on=on_image)
            mosaic = replace(mosaic, **{key: layer})  # type: ignore[arg-type]
    return mosaic, resampled


def _read(tiles: list[_Tile], size: tuple[int, ...], is_mask: bool, band: int, rows: slice, cols: slice) -> np.ndarray:
    down = range(size[0])[rows]
    across = range(size[1])[cols]
    image = np.empty((len(down), len(across)), np.float32)
    for top, out_rows, in_rows in split_by_block(down, _PIECE):
        for left, out_cols, in_cols in split_by_block(across, _PIECE):
            window = shifted((in_rows, in_cols), top, left)  # Without the steps.
            piece = _piece([tile for tile in tiles if tile.touches(window)], size, is_mask, band, window)
            image[out_rows, out_cols] = piece[:: down.step, :: across.step]
    return image


def _piece(tiles: list[_Tile], size: tuple[int, ...], is_mask: bool, band: int, window: Window) -> np.ndarray:
    if not tiles:
        return np.full(window_shape(window), np.nan, np.float32)
    if is_mask or len(tiles) == 1:
        return np.fmax.reduce([tile.read(band, window) for tile in tiles])
    wide = add_margin(window, _FADE, size)
    image = tiles[0].read(band, wide)
    for tile in tiles[1:]:
        if not np.isnan(image).any():
            break
        image = _faded(image, tile.read(band, wide))
    return image[relative_window(window, wide)]


def _faded(upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """Lay one image over another. Within `_FADE` pixels of where only the lower has values, the upper fades out."""
    only_lower = np.isnan(upper) & ~np.isnan(lower)
    image = np.where(only_lower, lower, upper)
    differs = np.abs(upper - lower) > 0
    if not (only_lower.any() and differs.any()):
        return image
    upper_weight = _distance(only_lower)
    # In a narrow overlap, the lower fades out toward its own edge too.
    only_upper = np.isnan(lower) & ~np.isnan(upper)
    lower_weight = (_FADE - upper_weight) * _distance(only_upper) / _FADE
    share = lower_weight / np.maximum(lower_weight + upper_weight, 1e-9)
    return np.where(differs, upper + share * (lower - upper), image).astype(np.float32)


def _distance(marked: np.ndarray) -> np.ndarray:
    """Return each pixel's distance from the nearest `marked` one, up to `_FADE`."""
    if not marked.any():
        return np.full(marked.shape, _FADE)
    return np.minimum(ndimage.distance_transform_cdt(~marked), _FADE)


def _outline(grid: Grid, window: Window, target: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns on a `target` of a lattice over a window of a `grid`, counted from outer corners."""
    lattice = np.array(np.meshgrid(*(np.linspace(span.start, span.stop, _LATTICE) for span in window)))
    places = reproject_pixels(lattice, grid, target, (1, 1))
    if places is None:
        raise InputError("The tiles lie too far apart to be joined: check that each CRS is right.")
    return places[0], places[1]


def _around(rows: np.ndarray, cols: np.ndarray, margin: float) -> Window:
    down, across = (slice(math.floor(axis.min() - margin), math.ceil(axis.max() + margin)) for axis in (rows, cols))
    return down, across
