"""Distances on the sharp image's grid, in words for the user."""

import math

import numpy as np
from rasterio.crs import CRS
from rasterio.errors import CRSError

from napari_rpnn.scene.raster import Grid

_METRES_PER_DEGREE = 111_320
_COMPASS = ("east", "north-east", "north", "north-west", "west", "south-west", "south", "south-east")
_ON_PAPER = ("right", "up and right", "up", "up and left", "left", "down and left", "down", "down and right")


def metres_per_pixel(grid: Grid | None) -> np.ndarray | None:
    """Return the matrix that takes pixels (down, right) to metres (east, north), if the grid has a known unit."""
    if not (grid and grid.crs):
        return None
    a, b, _, d, e, top = grid.transform
    try:
        crs = CRS.from_user_input(grid.crs)
        if crs.is_geographic:
            units = _METRES_PER_DEGREE * np.array([[math.cos(math.radians(top))], [1]])
        else:
            units = np.array(crs.linear_units_factor[1])
    except CRSError:
        return None
    return units * np.array([[b, a], [e, d]])


def describe_length(pixels: float, grid: Grid | None) -> str:
    """Word a length in PAN pixels, such as "7 m", or without a map "0.7 PAN pixels"."""
    if (matrix := metres_per_pixel(grid)) is None:
        return f"{_rounded(pixels)} PAN pixels"
    return f"{_rounded(pixels * math.sqrt(abs(np.linalg.det(matrix))))} m"


def describe_shift(shift: tuple[float, float], grid: Grid | None) -> str:
    """Word a shift (down, right) in PAN pixels, such as "7 m south-west"."""
    if (matrix := metres_per_pixel(grid)) is None:
        down, right = shift
        x, y = right, -down
        unit = "PAN pixels"
        names = _ON_PAPER
    else:
        x, y = matrix @ shift
        unit = "m"
        names = _COMPASS
    octant = round(math.atan2(y, x) / (math.pi / 4)) % 8
    return f"{_rounded(math.hypot(x, y))} {unit} {names[octant]}"


def _rounded(value: float) -> str:
    return f"{value:.0f}" if value >= 10 else f"{value:.2g}"
