"""What Run would make of a pair, and how long it may take, from metadata alone."""

from dataclasses import replace

from napari_rpnn.errors import InputError
from napari_rpnn.presets import FALLBACK
from napari_rpnn.runs.inputs.loading import as_wavelengths
from napari_rpnn.runs.inputs.overview import describe_size
from napari_rpnn.runs.inputs.study_area import read_area
from napari_rpnn.scene.arranging import arranged
from napari_rpnn.scene.bands import select_bands
from napari_rpnn.scene.extent import extent_of
from napari_rpnn.scene.geometry import window_shape
from napari_rpnn.scene.placement import placements
from napari_rpnn.scene.raster import Raster
from napari_rpnn.viewer.control.settings_model import SettingsModel


def describe_plan(cube: Raster, sharp: Raster, model: SettingsModel) -> str:
    """Give the result's size and expected time, or what stands in the way."""
    try:
        settings = model.recipe().settings
        typed = as_wavelengths(model.typed_wavelengths())
        if typed is not None and len(typed) == len(cube.data):
            cube = replace(cube, wavelengths=typed)
        cube, sharp, _ = arranged(cube, sharp, settings)
        area = read_area(settings.area)[0] if settings.area else None
        sensor = placements(cube, sharp, FALLBACK.mtf_nyquist)[0]
        rows, cols = window_shape(extent_of(cube, sharp, sensor, settings, area).window)
        bands = int(select_bands(settings.bands, len(cube.data), cube.wavelengths, cube.band_names).sum())
    except InputError as error:
        return str(error)
    text = f"{bands} band{'s' * (bands > 1)} of {rows:,} x {cols:,} pixels, {describe_size((bands, rows, cols))}"
    if settings.method != "rpnn":
        return f"{text}, by {settings.method}."
    return f"{text}, about {format_duration(expected_seconds(bands, rows * cols, len(sharp.data)))} on two cores."


def expected_seconds(bands: int, pixels: int, sharp_bands: int) -> float:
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
