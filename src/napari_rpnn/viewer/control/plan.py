"""What Run would make of a pair, and how long it may take, from metadata alone."""

from dataclasses import replace
from typing import NamedTuple

import shapely

from napari_rpnn.errors import InputError
from napari_rpnn.notices import counted
from napari_rpnn.presets import FALLBACK
from napari_rpnn.runs.inputs.loading import as_wavelengths, study_area_of
from napari_rpnn.runs.inputs.overview import describe_size
from napari_rpnn.scene.arranging import arranged
from napari_rpnn.scene.bands import select_bands
from napari_rpnn.scene.extent import extent_of
from napari_rpnn.scene.geometry import window_shape
from napari_rpnn.scene.placement import placements
from napari_rpnn.scene.raster import Raster
from napari_rpnn.viewer.control.settings_model import SettingsModel


class Plan(NamedTuple):
    """What Run would do.

    Attributes:
        text: The result's size and expected time, or what stands in the way.
        ground: The area or region, if one is chosen, in the sharp image's (col, row) from its outer corner.
    """

    text: str = ""
    ground: shapely.Geometry | None = None


def make_plan(cube: Raster, sharp: Raster, model: SettingsModel) -> Plan:
    try:
        recipe = model.recipe()
        settings = recipe.settings
        typed = as_wavelengths(model.typed_wavelengths())
        if typed is not None and len(typed) == len(cube.data):
            cube = replace(cube, wavelengths=typed)
        cube, sharp, _ = arranged(cube, sharp, settings)
        sensor = placements(cube, sharp, FALLBACK.mtf_nyquist)[0]
        extent = extent_of(cube, sharp, sensor, settings, study_area_of(recipe)[0])
        bands = int(select_bands(settings.bands, len(cube.data), cube.wavelengths, cube.band_names).sum())
    except InputError as error:
        return Plan(str(error))
    ground = extent.outline
    if settings.region:
        rows, cols = extent.window
        box = shapely.box(cols.start, rows.start, cols.stop, rows.stop)
        ground = box if ground is None else ground & box
    height, width = window_shape(extent.window)
    size = f"{counted(bands, 'band')} of {height:,} x {width:,} pixels, {describe_size((bands, height, width))}"
    if settings.method != "rpnn":
        return Plan(f"{size}, by {settings.method}.", ground)
    seconds = _expected_seconds(bands, height * width, len(sharp.data))
    return Plan(f"{size}, about {format_duration(seconds)} on two cores.", ground)


def _expected_seconds(bands: int, pixels: int, sharp_bands: int) -> float:
    """Return the default method's time, fitted to the timings in the manual's benchmarks.

    Each band is tuned on a sample of bounded size. Each pixel costs most for the key bands, of which there are few.
    """
    tuning = 8 + 0.06 * bands
    per_megapixel = 0.24 * min(bands + 1, 9) + 0.017 * bands
    return tuning + per_megapixel * pixels / 1e6 * (2 if sharp_bands > 1 else 1)


def format_duration(seconds: float) -> str:
    """Format a duration, as in "40 s", "12 min" or "2 h 05 min"."""
    if seconds < 90:
        return f"{max(round(seconds), 1)} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes:02d} min" if hours else f"{minutes} min"
