"""The ground to leave out: the user's mask and the products' own cloud layers, brought onto both images' pixels."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from rasterio import warp

from napari_rpnn.errors import InputError
from napari_rpnn.notices import note
from napari_rpnn.scene.geometry import Sensor, window_shape
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.placement import pixel_transform, same_crs, wrap_longitudes
from napari_rpnn.scene.raster import Grid, Raster
from napari_rpnn.scene.scene import Scene
from napari_rpnn.scene.windows import full_window, tiles

#: Gives, for n rows and m columns of an image's pixel edges, where their crossings lie on a mask: shape (2, n, m).
_Mapping = Callable[[np.ndarray, np.ndarray], np.ndarray]
# A cube pixel that shares less than this part of its side with a masked pixel only borders on it.
_SLIVER = 0.01
_TILE_SIDE = 256
_MASK_TILE_SIDE = 2048
_LATTICE = 9


def on_grid_of(mask: Raster | None, image: Raster) -> Raster | None:
    """Give a mask without a geotransform that of an image of its size, so that it follows if the image is turned."""
    if mask and not mask.grid and mask.data.shape[1:] == image.data.shape[1:]:
        return replace(mask, grid=image.grid)
    return mask


def with_masks(scene: Scene, shared: Window, cube: Raster, sharp: Raster, coarse: Window, mask: Raster | None) -> Scene:
    """Return the scene masked by `mask` and by the two images' own layers, with a note of how much that is.

    Args:
        scene: The pair, with nothing masked.
        shared: The window of the sharp image that the cube covers.
        cube: The whole cube, of which the scene holds the window `coarse`.
        sharp: The whole sharp image.
        mask: Nonzero in any band where the user wants ground left out.
    """
    ground = np.zeros_like(scene.valid)
    under = scene.sensor.cube_window(shared)
    ground[under] = scene.valid[under]
    masked = np.zeros_like(ground)
    used = []
    names = []
    notes = []
    files = list(scene.files)
    of_cube = (cube, partial(_from, coarse)), (sharp, partial(_on_sharp, scene.sensor))
    of_sharp = (sharp, partial(_from, full_window(scene.sharp.shape))), (cube, partial(_on_cube, scene.sensor, coarse))
    for layer in dict.fromkeys(filter(None, (mask, cube.mask, sharp.mask))):
        files += layer.files
        touched, covered = _touched(layer.data, _mapping(layer, of_cube), ground.shape)
        nothing_left = not (ground & ~masked & ~touched).any()
        if layer is mask and not (covered & ground).any():
            raise InputError(f"{mask.name} does not overlap the scene: check its geotransform and its CRS.")
        if layer is mask and nothing_left:
            raise InputError(f"{mask.name} covers the whole scene: it must be 0 on the ground that is to be sharpened.")
        if nothing_left:
            text = f"The product's layer {layer.name} would leave no clear ground, and is not used."
            notes.append(note("product-mask-unused", text))
        elif (touched & ground).any():
            masked |= touched
            used.append((layer.data, _mapping(layer, of_sharp)))
            names.append(layer.name if layer is mask else f"the product's layer {layer.name}")
        elif layer is mask:
            notes.append(note("mask-empty", f"Nothing is left out by {mask.name}, which is 0 all over the scene."))
    if names:
        count = np.count_nonzero(masked & ground)
        text = (
            f"{count:,} pixels of the cube ({100 * count / np.count_nonzero(ground):.3g}%) are masked by "
            f"{' and '.join(dict.fromkeys(names))}: they take no part in any estimate, and the masked ground is only "
            "interpolated."
        )
        notes.append(note("masked", text))
        scene = replace(scene, masked=masked, masked_sharp=LazyCube((1, *scene.sensor.fine), partial(_under, used)))
    return replace(scene, files=tuple(dict.fromkeys(files)), notes=(*scene.notes, *notes))


def masked_below(masked: np.ndarray, sensor: Sensor) -> np.ndarray:
    """Return which of a sensor's cube pixels touch a mask of the shape of its sharp image."""
    return _touched(LazyCube.wrap(masked[None]), partial(_on_sharp, sensor), sensor.coarse)[0]


def _from(window: Window, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    return np.stack(np.meshgrid(rows + window[0].start, cols + window[1].start, indexing="ij"))


def _on_sharp(sensor: Sensor, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    return sensor.positions(rows - 0.5, cols - 0.5) + 0.5


def _on_cube(sensor: Sensor, coarse: Window, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    return sensor.sources(rows - 0.5, cols - 0.5) + 0.5 + np.reshape([span.start for span in coarse], (2, 1, 1))


def _mapping(mask: Raster, images: tuple[tuple[Raster, _Mapping], ...]) -> _Mapping:
    """Place a mask by its geotransform, or else by having the size of one of the two `images`."""
    for image, on_image in images:
        if mask.grid and image.grid:
            return _through_grids(on_image, image.grid, mask.grid, mask.data.shape, mask.name)
    for image, on_image in images:
        if mask.data.shape[1:] == image.data.shape[1:]:
            return on_image
    sizes = ("{} x {}".format(*raster.data.shape[1:]) for raster in (mask, *(image for image, _ in images)))
    raise InputError(
        "{} has {} pixels, and since {} no geotransform it must have the size of the cube ({}) or of the sharp image "
        "({}).".format(mask.name, next(sizes), "the pair has" if mask.grid else "it has", *sizes)
    )


def _through_grids(on_image: _Mapping, source: Grid, target: Grid, shape: tuple[int, ...], name: str) -> _Mapping:
    unit = Grid((1, 0, 0, 0, 1, 0))
    if not np.isfinite(target.transform).all() or not np.linalg.det(pixel_transform(target, unit)):
        raise InputError(f"{name} has a geotransform with pixels of no size.")
    reprojected = not same_crs(source, target)

    def mapping(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        down, across = on_image(rows, cols).reshape(2, -1)
        x, y, ones = pixel_transform(source, unit) @ [across, down, np.ones(len(down))]
        try:
            x, y = warp.transform(source.crs, target.crs, x, y) if reprojected else (x, y)
            if not np.isfinite([x, y]).all():
                raise ValueError
        except Exception as error:  # rasterio does not export the classes of GDAL's errors.
            raise InputError(f"The scene's coordinates cannot be converted to the CRS of {name}: check it.") from error
        x = wrap_longitudes(np.asarray(x), target, shape)
        return (pixel_transform(unit, target) @ [x, y, ones])[1::-1].reshape(2, len(rows), len(cols))

    return mapping


def _touched(mask: LazyCube, mapping: _Mapping, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return for each cube pixel whether its bounding box holds a nonzero pixel of the mask, and any pixel at all."""
    touched = np.zeros(shape, bool)
    covered = np.zeros(shape, bool)
    for tile in tiles(shape, min(_tile_side(mapping), _TILE_SIDE)):
        # Reprojecting is slow and smooth, so it is done on a lattice and interpolated.
        lattice = mapping(*(np.linspace(span.start, span.stop, _LATTICE) for span in tile))
        marked, first, last = _marked_around(mask, lattice)
        if not marked.size or (covered.any() and not marked.any()):
            covered[tile] = bool(marked.size)
            continue
        starts, stops = (ends.clip(first, last) - first for ends in _boxes(lattice, window_shape(tile)))
        sums = np.pad(marked.cumsum(0, np.int32).cumsum(1, np.int32), ((1, 0), (1, 0)))
        covered[tile] = (stops > starts).all(0)
        touched[tile] = sums[*stops] - sums[starts[0], stops[1]] - sums[stops[0], starts[1]] + sums[*starts] > 0
    return touched, covered


def _under(layers: list[tuple[LazyCube, _Mapping]], _: int, rows: slice, cols: slice) -> np.ndarray:
    """Return 1 for each pixel in a window whose centre lies on a nonzero pixel of any of the `layers`, else 0."""
    centres = [np.arange(span.start, span.stop, span.step) + 0.5 for span in (rows, cols)]
    found = np.zeros([len(along_axis) for along_axis in centres], np.float32)
    for mask, mapping in layers:
        for tile in tiles(found.shape, max(min(_tile_side(mapping), _MASK_TILE_SIDE) // (rows.step or 1), 1)):
            down, across = centres[0][tile[0]], centres[1][tile[1]]
            lattice = mapping(*(np.linspace(along_axis[0], along_axis[-1], _LATTICE) for along_axis in (down, across)))
            marked, first, last = _marked_around(mask, lattice)
            if marked.any():
                at = np.floor(_between(lattice, window_shape(tile)) + 1e-6).astype(int).clip(first - 1, last)
                found[tile][np.pad(marked, 1)[*(at - first + 1)]] = 1
    return found


def _tile_side(mapping: _Mapping) -> int:
    """Return how many of an image's pixels span a tile of the mask."""
    return max(int(_MASK_TILE_SIDE / np.ptp(mapping(np.arange(2), np.arange(2)), axis=(1, 2)).max()), 1)


def _marked_around(mask: LazyCube, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return where a mask is nonzero around some `places` (2, n, m), and that window's start and stop: (2, 1, 1)."""
    limits = np.reshape(mask.shape[1:], (2, 1, 1))
    first = np.floor(places.min((1, 2), keepdims=True)).clip(0, limits).astype(int)
    last = np.floor(places.max((1, 2), keepdims=True) + 1 + 1e-6).clip(0, limits).astype(int)
    marked = np.zeros((last - first).ravel(), bool)
    for band in range(len(mask) if marked.size else 0):
        marked |= np.abs(mask[band, *map(slice, first.flat, last.flat)]) > 0
    return marked, first, last


def _between(lattice: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Interpolate a lattice (2, n, n) linearly to (2, *shape), with the same corners."""
    nodes = np.arange(_LATTICE)
    down, across = ((1 - np.abs(np.linspace(0, nodes[-1], size)[:, None] - nodes)).clip(0) for size in shape)
    return down @ lattice @ across.T


def _boxes(lattice: np.ndarray, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the first mask pixel under each pixel of a tile, and the one after the last: each (2, *shape)."""
    edges = _between(lattice, (shape[0] + 1, shape[1] + 1))
    corners = np.stack([edges[:, :-1, :-1], edges[:, 1:, :-1], edges[:, :-1, 1:], edges[:, 1:, 1:]])
    low, high = corners.min(0), corners.max(0)
    sliver = _SLIVER * (high - low)
    return np.floor(low + sliver).astype(int), np.ceil(high - sliver).astype(int)
