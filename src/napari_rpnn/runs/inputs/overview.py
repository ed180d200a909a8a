"""Saying what was recognised in some files, from their metadata and without fusing."""

import math

import numpy as np
from rasterio.crs import CRS

from napari_rpnn.errors import InputError
from napari_rpnn.notices import Notice, counted, notices_from, warning
from napari_rpnn.presets import FALLBACK
from napari_rpnn.runs.inputs.images import Image, open_images
from napari_rpnn.runs.inputs.study_area import read_area
from napari_rpnn.scene.arranging import arranged
from napari_rpnn.scene.bands import select_bands
from napari_rpnn.scene.extent import extent_of
from napari_rpnn.scene.features import describe_extent
from napari_rpnn.scene.geometry import window_shape
from napari_rpnn.scene.placement import placements
from napari_rpnn.scene.raster import Grid, Raster
from napari_rpnn.settings import Settings

_MOST_NAMES = 16  # A sharp image's bands are listed by name, and a cube's hundreds are not.


def describe_image(raster: Raster) -> str:
    """Describe an image on one line, such as "EnMAP, 224 bands of 418 to 2445 nm, 1,200 x 1,180 pixels of 30 m"."""
    count, rows, cols = raster.data.shape
    bands = counted(count, "band")
    if raster.wavelengths is not None:
        low = raster.wavelengths.min()
        high = raster.wavelengths.max()
        bands += f" of {low:.0f} to {high:.0f} nm" if count > 1 else f" at {low:.0f} nm"
    pixels = f"{rows:,} x {cols:,} pixels" + (f" of {_pixel_size(raster.grid)}" if raster.grid else "")
    return ", ".join(filter(None, (raster.product, bands, pixels)))


def describe_size(shape: tuple[int, ...]) -> str:
    """Give the size of a float32 cube on disk."""
    size = 4 * math.prod(shape)
    megabytes = float(f"{size / 1e6:.3g}")
    return f"{size / 1e9:,.1f} GB" if megabytes >= 1000 else f"{megabytes:g} MB"


def overview(hs: Image, pan: Image, settings: Settings) -> tuple[list[tuple[str, str]], list[Notice]]:
    """Return titled lines on the two images, their overlap and the result, and the notices of opening them."""
    cube, sharp = open_images(hs, pan, settings)
    if sharp is None:
        return [*_lines("Image", cube), ("Sharp image", "none: name one as well")], notices_from(cube.notes)
    cube, sharp, _ = arranged(cube, sharp, settings)
    lines = _lines("Cube", cube) + _lines("Sharp image", sharp)
    notices = notices_from(dict.fromkeys(cube.notes + sharp.notes))
    area = read_area(settings.area)[0] if settings.area else None
    try:
        sensor = placements(cube, sharp, FALLBACK.mtf_nyquist)[0]
        extent = extent_of(cube, sharp, sensor, settings, area)
    except InputError as error:
        return [*lines, ("Result", "none")], [*notices, warning("no-pair", str(error))]
    share = math.prod(window_shape(sensor.cube_window(extent.shared))) / math.prod(sensor.coarse)
    lines.append(("Overlap", f"{share:.0%} of the cube, at a ratio of {sensor.ratio:.3g}"))
    count = int(select_bands(settings.bands, len(cube.data), cube.wavelengths, cube.band_names).sum())
    shape = (count, *window_shape(extent.window))
    lines.append(("Result", "{} bands of {:,} x {:,} pixels, {} as float32".format(*shape, describe_size(shape))))
    return lines, notices + extent.notes


def _lines(title: str, raster: Raster) -> list[tuple[str, str]]:
    lines = [(title, raster.name), ("", describe_image(raster))]
    if raster.band_names and len(raster.band_names) <= _MOST_NAMES:
        lines.append(("  bands", ", ".join(raster.band_names)))
    if raster.bad is not None and raster.bad.any():
        lines.append(("  bad bands", str(np.count_nonzero(raster.bad))))
    if raster.acquired:
        lines.append(("  taken", raster.acquired))
    return [*lines, ("  grid", _place(raster)), ("  mask", raster.mask.name if raster.mask else "none")]


def _place(raster: Raster) -> str:
    if not (grid := raster.grid):
        return "none, but control points or RPCs" if raster.geolocation else "none"
    return describe_extent(grid, raster.data.shape)


def _pixel_size(grid: Grid) -> str:
    side = math.sqrt(abs(grid.affine.determinant))
    if not grid.crs:
        return f"{side:.4g} map units"
    crs = CRS.from_user_input(grid.crs)
    return f"{side:.4g} degrees" if crs.is_geographic else f"{side * crs.units_factor[1]:.4g} m"
