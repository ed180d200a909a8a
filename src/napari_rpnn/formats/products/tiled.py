"""An image that an index file lists as tiles, as WorldView's and Pleiades' are."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.folders import find_beside
from napari_rpnn.formats.io.pixels import Coding
from napari_rpnn.formats.mosaic import join_tiles
from napari_rpnn.formats.readers.images import open_image
from napari_rpnn.scene.geolocation import Geolocation
from napari_rpnn.scene.raster import Grid, Raster, with_geolocation

#: The row and column of the whole image at which each tile starts, by the name of its file.
Corners = dict[str, tuple[int, int]]


def open_tiles(
    path: Path, index: Path, corners: Corners, codings: Sequence[Coding], rpcs: Geolocation | None
) -> Raster:
    """Open all the tiles of an `index`, or the one at `path`. `rpcs` are those of the whole image."""
    corners = {Path(name).name: corner for name, corner in corners.items()}
    chosen = {name: corner for name, corner in corners.items() if name.lower() == path.name.lower()} or corners
    if not chosen:
        raise InputError(f"{index.name} is damaged: it lists no tile.")
    tiles = []
    for name in chosen:
        if not (found := find_beside(index, name)):
            raise InputError(f"{index.name} lists the tile {name}, which is not beside it.")
        tiles.append(open_image(found[0], codings))
    if len({len(tile.data) for tile in tiles}) > 1:
        raise InputError(f"The tiles of {index.name} differ in their number of bands.")
    if all(tile.grid for tile in tiles):
        image = join_tiles(path.name, tiles)
    else:  # For the join, a grid of pixel numbers stands in.
        placed = [
            replace(tile, grid=Grid((1, 0, col, 0, 1, row)))
            for tile, (row, col) in zip(tiles, chosen.values(), strict=True)
        ]
        image = replace(join_tiles(path.name, placed), grid=None)
    if rpcs:
        top, left = (min(corner[axis] for corner in chosen.values()) for axis in (0, 1))
        image = with_geolocation(image, rpcs.window(top, left))
    return replace(image, name=path.name, files=tuple(dict.fromkeys((path, *image.files, index))))
