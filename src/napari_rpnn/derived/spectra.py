"""The spectra of field plots, and their tidy table."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from napari_rpnn import formats
from napari_rpnn.derived.plots import Plot, place_plots, read_plots
from napari_rpnn.derived.results import Result
from napari_rpnn.events import Progress, Work
from napari_rpnn.formats.tables import write_table
from napari_rpnn.formats.vectors import vector_files
from napari_rpnn.notices import Notice, warning
from napari_rpnn.scene.features import DEGREES, converted, describe_extent
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Grid, Raster
from napari_rpnn.scene.windows import relative_window, union

COLUMNS = ("name", "longitude", "latitude", "x", "y", "band", "wavelength", "value", "error", "pixels", "notice")
# Plots that start in one square of this many pixels are read together.
_GROUP_SIDE = 256
# Significant digits: about those of float32, and enough for a millimetre of a northing.
_VALUE_DIGITS = 8
_COORDINATE_DIGITS = 10
_NAMES_SHOWN = 8  # In a notice. The table marks them all.


@dataclass(frozen=True, eq=False)
class PlotSpectrum:
    """What an image holds at a plot. Each array is (band,).

    Attributes:
        plot: The plot.
        values: The mean of its valid pixels, or NaN.
        errors: The root mean square of their predicted errors, or NaN. Neighbours err alike, so this is not divided
            by their number: it is an upper limit for the error of their mean.
        pixels: How many were valid.
    """

    plot: Plot
    values: np.ndarray
    errors: np.ndarray
    pixels: np.ndarray

    @property
    def fault(self) -> str:
        """Why it has no values, or fewer pixels than it covers. Otherwise an empty string."""
        plot = self.plot
        if plot.inside is None:
            return "without a position" if plot.outline.is_empty else "off the scene"
        if not self.pixels.any():
            return "on nodata"
        if plot.is_cut:
            return "partly off the scene"
        return "partly on nodata" if self.pixels.max() < plot.inside.sum() else ""


def tabulate_plots(
    result: Result, points: Path, radius: float, crs: str | int | None, output: Path | None, overwrite: bool
) -> Work[list[dict[str, Any]]]:
    """Return a row of `COLUMNS` for each plot in a file and each band, and write them to any `output`."""
    raster = result.raster
    if output:
        formats.check_file(output, "table", (".csv", ".txt"), overwrite, [*raster.files, *vector_files(points)])
    features = read_plots(points, crs)
    plots = place_plots(features, raster.grid, raster.data.shape[1:], radius)
    return (yield from tabulate(result, plots, output, overwrite))


def tabulate(result: Result, plots: Sequence[Plot], output: Path | None, overwrite: bool) -> Work[list[dict[str, Any]]]:
    """Do the same for plots that are placed already."""
    raster = result.raster
    error = yield from result.errors()
    spectra = yield from measure_plots(raster.data, error, plots)
    yield from plot_notices(spectra, raster)
    rows = list(tidy_rows(spectra, raster))
    if output:
        write_table(output, [COLUMNS, *(list(row.values()) for row in rows)], overwrite)
    return rows


def measure_plots(cube: LazyCube, error: LazyCube | None, plots: Sequence[Plot]) -> Work[list[PlotSpectrum]]:
    """Average a cube, and the `error` of as many of its bands as that has, over each plot."""
    unknown = np.full(len(cube), np.nan)
    spectra = [PlotSpectrum(plot, unknown.copy(), unknown.copy(), np.zeros(len(cube), int)) for plot in plots]
    groups = defaultdict(list)
    for spectrum in spectra:
        if window := spectrum.plot.window:
            square = tuple(span.start // _GROUP_SIDE for span in window)
            groups[square].append((spectrum, window))
    for done, group in enumerate(groups.values()):
        around = reduce(union, (window for _, window in group))
        for band in range(len(cube)):
            yield Progress("Reading the plots", (done + band / len(cube)) / len(groups))
            image = cube[band, *around]
            errors = np.full_like(image, np.nan)
            if error is not None and band < len(error):
                errors = error[band, *around]
            for spectrum, window in group:
                part = relative_window(window, around)
                valid = spectrum.plot.inside & np.isfinite(image[part])
                spectrum.pixels[band] = valid.sum()
                if valid.any():
                    spectrum.values[band] = image[part][valid].mean(dtype=float)
                    spectrum.errors[band] = np.sqrt(np.square(errors[part][valid], dtype=float).mean())
    return spectra


def plot_notices(spectra: Sequence[PlotSpectrum], raster: Raster) -> Iterator[Notice]:
    """Name the plots that lack values or pixels."""
    faults = defaultdict(list)
    for spectrum in spectra:
        if spectrum.fault:
            faults[spectrum.fault].append(spectrum.plot.name)
    for fault, names in faults.items():
        more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
        text = f"Plots {fault}: {', '.join(names[:_NAMES_SHOWN])}{more}."
        text += " Each has the mean of the rest." if fault.startswith("partly") else " Their rows have no values."
        if fault == "off the scene" and len(names) == len(spectra) and raster.grid:
            extent = describe_extent(raster.grid, raster.data.shape)
            text += f" Check their CRS, and that no two columns are swapped: the scene covers {extent}."
        yield warning("plots-incomplete", text)


def tidy_rows(spectra: Sequence[PlotSpectrum], raster: Raster) -> Iterator[dict[str, Any]]:
    """Yield the `COLUMNS` of each plot and band. Bands count from 1, and x and y are on the raster's map."""
    for spectrum in spectra:
        position = _position(spectrum.plot, raster.grid)
        for band in range(len(raster.data)):
            is_bad = raster.bad is not None and raster.bad[band]
            wavelength = math.nan if raster.wavelengths is None else raster.wavelengths[band]
            exact = (wavelength, spectrum.values[band], spectrum.errors[band])
            numbers = [_rounded(number, _VALUE_DIGITS) for number in exact]
            notice = spectrum.fault or ("bad band" if is_bad else "")
            cells = (spectrum.plot.name, *position, band + 1, *numbers, int(spectrum.pixels[band]), notice)
            yield dict(zip(COLUMNS, cells, strict=True))


def _position(plot: Plot, grid: Grid | None) -> list[float]:
    """Return the longitude, latitude, x and y of a plot's centre. Without a grid, x and y are its col and row."""
    if plot.outline.is_empty:
        return [math.nan] * 4
    centre = plot.outline.centroid
    if grid is None:
        return [math.nan, math.nan, centre.x - 0.5, centre.y - 0.5]
    on_map = np.array([grid.on_map(centre.y, centre.x)])
    degrees = converted(on_map, grid.crs, DEGREES)[0] if grid.crs else np.full(2, np.nan)
    return [_rounded(coordinate, _COORDINATE_DIGITS) for coordinate in (*degrees, *on_map[0])]


def _rounded(number: float, digits: int) -> float:
    return float(f"{number:.{digits}g}") if math.isfinite(number) else math.nan
