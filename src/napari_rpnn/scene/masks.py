"""The ground to leave out: the user's mask and the products' own cloud layers, brought onto both images' pixels."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.notices import note
from napari_rpnn.scene.geometry import Sensor, window_shape
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.placement import check_transform, reproject_pixels
from napari_rpnn.scene.raster import Grid, Raster
from napari_rpnn.scene.scene import Scene
from napari_rpnn.scene.windows import full_window, tiles

#: Gives, for n rows and m columns of an image's pixel edges, where their crossings lie on a mask: shape (2, n, m).
_Mapping = Callable[[np.ndarray, np.ndarray], np.ndarray]
# A cube pixel that shares less than this part of its side with a masked pixel only borders on it.
_SLIVER = 0.01
# The largest tiles that are worked on, in pixels of the cube and of the mask.
_TILE_SIDE = 256
_MASK_TILE_SIDE = 2048
# Reprojecting is slow and smooth, so it is done at so many points along each side of a tile, and interpolated.
_LATTICE = 9
_ROUNDING = 1e-6  # In pixels: a place this close before an edge lies on it.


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
    # The images on whose grids a mask may lie, and how the scene's cube pixels and its sharp pixels map to each.
    from_cube = [(cube, partial(_offset_by, coarse)), (sharp, partial(_on_sharp, scene.sensor))]
    from_sharp = [
        (sharp, partial(_offset_by, full_window(scene.sharp.shape))),
        (cube, partial(_on_cube, scene.sensor, coarse)),
    ]
    for layer in dict.fromkeys(filter(None, (mask, cube.mask, sharp.mask))):
        files += layer.files
        touched, covered = _touched(layer.data, _mapping(layer, from_cube), ground.shape)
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
            used.append((layer.data, _mapping(layer, from_sharp)))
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
        masked_sharp = LazyCube((1, *scene.sensor.fine), partial(_centres_masked, used))
        scene = replace(scene, masked=masked, masked_sharp=masked_sharp)
    return replace(scene, files=tuple(dict.fromkeys(files)), notes=(*scene.notes, *notes))


def masked_below(masked: np.ndarray, sensor: Sensor) -> np.ndarray:
    """Return which of a sensor's cube pixels touch a mask of the shape of its sharp image."""
    return _touched(LazyCube.wrap(masked[None]), partial(_on_sharp, sensor), sensor.coarse)[0]


def _offset_by(window: Window, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    return np.stack(np.meshgrid(rows + window[0].start, cols + window[1].start, indexing="ij"))


def _on_sharp(sensor: Sensor, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    return sensor.positions(rows - 0.5, cols - 0.5) + 0.5


def _on_cube(sensor: Sensor, coarse: Window, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    corner = np.reshape([span.start for span in coarse], (2, 1, 1))
    return sensor.sources(rows - 0.5, cols - 0.5) + 0.5 + corner


def _mapping(mask: Raster, images: Sequence[tuple[Raster, _Mapping]]) -> _Mapping:
    """Place a mask by its geotransform, or else by having the size of one of the two `images`."""
    for image, on_image in images:
        if mask.grid and image.grid:
            return _through_grids(on_image, image.grid, mask.grid, mask)
    for image, on_image in images:
        if mask.data.shape[1:] == image.data.shape[1:]:
            return on_image
    (cube, _), (sharp, _) = images
    cause = "the pair has no geotransform" if mask.grid else "it has no geotransform"
    raise InputError(
        f"{mask.name} has {_size(mask)} pixels, and since {cause} it must have the size of the cube ({_size(cube)}) "
        f"or of the sharp image ({_size(sharp)})."
    )


def _size(image: Raster) -> str:
    _, rows, cols = image.data.shape
    return f"{rows} x {cols}"


def _through_grids(on_image: _Mapping, image_grid: Grid, mask_grid: Grid, mask: Raster) -> _Mapping:
    check_transform(mask.name, mask_grid)

    def mapping(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        places = reproject_pixels(on_image(rows, cols), image_grid, mask_grid, mask.data.shape)
        if places is None:
            raise InputError(f"The scene's coordinates cannot be converted to the CRS of {mask.name}: check it.")
        return places

    return mapping


def _touched(mask: LazyCube, mapping: _Mapping, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return for each cube pixel whether its bounding box holds a nonzero pixel of the mask, and any pixel at all."""
    touched = np.zeros(shape, bool)
    covered = np.zeros(shape, bool)
    for tile in tiles(shape, min(_tile_side(mapping), _TILE_SIDE)):
        lattice = mapping(*(np.linspace(span.start, span.stop, _LATTICE) for span in tile))
        marked, first, last = _marked_around(mask, lattice)
        if not marked.size or (covered.any() and not marked.any()):
            covered[tile] = bool(marked.size)
            continue
        starts, stops = (corners.clip(first, last) - first for corners in _boxes(lattice, window_shape(tile)))
        covered[tile] = (stops > starts).all(0)
        touched[tile] = _count_in_boxes(marked, starts, stops) > 0
    return touched, covered


def _count_in_boxes(marked: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Count the `marked` pixels in boxes with corners of shape (2, ...).

    It uses a summed-area table (Crow 1984, doi:10.1145/800031.808600).
    """
    sums = marked.cumsum(0, np.int32).cumsum(1, np.int32)
    sums = np.pad(sums, ((1, 0), (1, 0)))
    top, left = starts
    bottom, right = stops
    return sums[bottom, right] - sums[top, right] - sums[bottom, left] + sums[top, left]


def _centres_masked(layers: list[tuple[LazyCube, _Mapping]], _: int, rows: slice, cols: slice) -> np.ndarray:
    """Return 1 for each pixel in a window whose centre lies on a nonzero pixel of any of the `layers`, else 0."""
    row_centres, col_centres = (np.arange(span.start, span.stop, span.step) + 0.5 for span in (rows, cols))
    found = np.zeros((len(row_centres), len(col_centres)), np.float32)
    for mask, mapping in layers:
        side = min(_tile_side(mapping), _MASK_TILE_SIDE) // (rows.step or 1)
        for tile in tiles(found.shape, max(side, 1)):
            down = row_centres[tile[0]]
            across = col_centres[tile[1]]
            lattice = mapping(np.linspace(down[0], down[-1], _LATTICE), np.linspace(across[0], across[-1], _LATTICE))
            marked, first, last = _marked_around(mask, lattice)
            if not marked.any():
                continue
            places = np.floor(_interpolated(lattice, window_shape(tile)) + _ROUNDING).astype(int)
            # Every place off the mask falls on an unmarked frame.
            framed = np.pad(marked, 1)
            places = places.clip(first - 1, last) - (first - 1)
            found[tile][framed[*places]] = 1
    return found


def _tile_side(mapping: _Mapping) -> int:
    """Return how many of an image's pixels span a tile of the mask."""
    corners = mapping(np.arange(2), np.arange(2))
    pixel_size = np.ptp(corners, axis=(1, 2)).max()
    return max(int(_MASK_TILE_SIDE / pixel_size), 1)


def _marked_around(mask: LazyCube, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return where a mask is nonzero around some `places` (2, n, m), and that window's start and stop: (2, 1, 1)."""
    limits = np.reshape(mask.shape[1:], (2, 1, 1))
    first = np.floor(places.min((1, 2), keepdims=True)).clip(0, limits).astype(int)
    last = np.floor(places.max((1, 2), keepdims=True) + 1 + _ROUNDING).clip(0, limits).astype(int)
    marked = np.zeros((last - first).ravel(), bool)
    if marked.size:
        rows, cols = map(slice, first.flat, last.flat)
        for band in range(len(mask)):
            marked |= np.abs(mask[band, rows, cols]) > 0
    return marked, first, last


def _interpolated(lattice: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Interpolate a lattice (2, n, n) linearly to (2, *shape), with the same corners."""
    nodes = np.arange(_LATTICE)
    down, across = ((1 - np.abs(np.linspace(0, nodes[-1], size)[:, None] - nodes)).clip(0) for size in shape)
    return down @ lattice @ across.T


def _boxes(lattice: np.ndarray, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the first mask pixel under each pixel of a tile, and the one after the last: each (2, *shape)."""
    edges = _interpolated(lattice, (shape[0] + 1, shape[1] + 1))
    corners = np.stack([edges[:, :-1, :-1], edges[:, 1:, :-1], edges[:, :-1, 1:], edges[:, 1:, 1:]])
    low = corners.min(0)
    high = corners.max(0)
    sliver = _SLIVER * (high - low)
    return np.floor(low + sliver).astype(int), np.ceil(high - sliver).astype(int)
