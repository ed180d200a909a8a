"""Looking into a run: spectra, quality by band, colour composites and maps."""

from dataclasses import dataclass

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.quality.preview import Region, window_of
from napari_rpnn.runs.run import Run
from napari_rpnn.scene.lazy import LazyCube

#: Red, green and blue, in nm.
COLOURS = {"true": (660.0, 560.0, 470.0), "false": (850.0, 660.0, 560.0)}
MAPS = ("error", "correlation", "detail")
# A band is flagged if its error exceeds the first value, or both the second and this multiple of the median.
_LARGE_ERROR = 0.3
_NOTABLE_ERROR = 0.1
_TIMES_MEDIAN = 3
_NOISY_CORRELATION = 0.4  # Neighbouring pixels that are less alike than this show more noise than ground.
_SAMPLE_SIDE = 256  # So many pixels a side are enough for a band's noise, or for its contrast limits.


def spectrum(run: Run, row: int, col: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the input and fused spectra at a pixel of the result, each (band,), with NaN for unfinished bands."""
    scene = run.scene
    pixel = window_of((row, col, 1, 1), scene.shape[1:])
    rows, cols = run.fusion.sensor.cube_window(scene.on_pan(pixel))
    return scene.cube[:, rows.start, cols.start], run.fused[:, row, col]


@dataclass(frozen=True)
class BandQuality:
    """How one finished band went.

    Attributes:
        index: Its place in the result.
        wavelength: In nm, if known.
        spectral: Its last spectral loss, or NaN if it was not tuned.
        spatial: Its last spatial loss, likewise.
        error: The RMS difference between the degraded result and the input, over the input's standard deviation.
        doubt: Why it deserves a look, or an empty string.
    """

    index: int
    wavelength: float | None
    spectral: float
    spatial: float
    error: float
    doubt: str


def band_quality(run: Run) -> list[BandQuality]:
    """Return the quality of each finished band, in order of wavelength."""
    records = {index: made[-1] for index, made in sorted(run.records.items())}
    usual = float(np.median([record.error for record in records.values()] or [0]))
    rows = []
    for index, record in records.items():
        doubts = list(record.notices)
        if not run.scene.usable[index]:
            doubts.append("It is marked bad, all nodata or constant, and was only interpolated.")
        elif record.error > min(_LARGE_ERROR, max(_NOTABLE_ERROR, _TIMES_MEDIAN * usual)):
            doubts.append(f"It departs from the input by {record.error:.0%} of its standard deviation.")
            if (alike := _neighbour_correlation(run.scene.cube, index)) < _NOISY_CORRELATION:
                doubts.append(f"The input looks noisy: neighbouring pixels correlate by only {alike:.2f}.")
        spectral, spatial = record.losses[-1] if record.losses else (np.nan, np.nan)
        rows.append(BandQuality(index, run.scene.wavelength(index), spectral, spatial, record.error, " ".join(doubts)))
    return rows


def _neighbour_correlation(cube: LazyCube, band: int) -> float:
    """Return the correlation between neighbours along a row, about the band's centre, or NaN if it has none."""
    image = cube[(band, *window_of(None, cube.shape[1:], _SAMPLE_SIDE))]
    left = image[:, :-1].ravel()
    right = image[:, 1:].ravel()
    known = np.isfinite(left + right)
    varies = known.any() and np.ptp(left[known]) and np.ptp(right[known])
    return float(np.corrcoef(left[known], right[known])[0, 1]) if varies else np.nan


def composite(
    run: Run, colours: str | tuple[float, float, float] = "true", region: Region | None = None, step: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Return EXP and the result as colour composites under one stretch, each uint8 of shape (row, col, 3).

    Args:
        run: A run that has finished the three bands.
        colours: "true", "false", or the wavelengths in nm for red, green and blue. The nearest bands are taken.
        region: Top, left, height and width in the result; by default all of it.
        step: The stride in pixels.
    """
    bands = colour_bands(run.wavelengths, run.scene.usable, colours)
    run.require(bands)
    rows, cols = (slice(span.start, span.stop, step) for span in window_of(region, run.fused.shape[1:]))
    limits = {band: stretch(run.scene.cube, band) for band in bands}

    def in_colour(cube: LazyCube) -> np.ndarray:
        return np.stack([to_bytes(cube[band, rows, cols], limits[band]) for band in bands], axis=-1)

    return in_colour(run.exp), in_colour(run.fused)


def colour_bands(
    wavelengths: np.ndarray | None, usable: np.ndarray, colours: str | tuple[float, float, float]
) -> list[int]:
    """Return the usable bands nearest to a composite's wavelengths."""
    wanted = COLOURS.get(colours, ()) if isinstance(colours, str) else colours
    if len(wanted) != 3:
        raise InputError(f"colours must be {', '.join(COLOURS)} or three wavelengths, not {colours!r}.")
    if wavelengths is None:
        raise InputError("A colour composite needs wavelengths, and the cube has none.")
    bands = np.flatnonzero(usable)
    return [int(bands[np.abs(wavelengths[bands] - nm).argmin()]) for nm in wanted]


def stretch(cube: LazyCube, band: int) -> tuple[float, float]:
    """Return a band's contrast limits: its 1st and 99th percentiles, widened a little for the injected detail."""
    step = 1 + max(cube.shape[1:]) // _SAMPLE_SIDE
    values = cube[band, ::step, ::step]
    values = values[np.isfinite(values)]
    low, high = np.percentile(values, [1, 99]).tolist() if values.size else (0.0, 1.0)
    margin = 0.1 * (high - low)
    if not margin:  # A constant band is drawn grey.
        margin = 0.5 * (abs(low) or 1)
    return low - margin, high + margin


def to_bytes(image: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    """Return an image between its contrast limits as uint8, with nodata black."""
    low, high = limits
    scaled = (image - low) * (255 / (high - low))
    return np.nan_to_num(scaled).clip(0, 255).round().astype(np.uint8)


def band_map(run: Run, kind: str, band: int) -> np.ndarray:
    """Return a map of one finished band, in the result's shape (row, col).

    Args:
        run: The run.
        kind: "error" is the degraded result less the input, and "detail" the result less EXP, both in the input's
            units. "correlation" is the local correlation with the PAN, in windows of sigma.
        band: The band's index in the result.
    """
    import torch

    from napari_rpnn.quality.maps import pan_correlation
    from napari_rpnn.sensor.observation import degraded
    from napari_rpnn.sensor.resample import nearest

    if kind not in MAPS:
        raise InputError(f"kind must be one of {', '.join(MAPS)}, not {kind!r}.")
    record = run.require([band]).records[band][-1]
    scene = run.scene
    if kind == "detail":
        return run.fused[band] - run.exp[band]
    if kind == "correlation":
        return pan_correlation(run.fused[band], scene.pan, record.sliders["sigma"] or scene.sensor.whole_ratio)
    sensor = run.fusion.calibration.sensor(scene.sensor, run.models.get(band))
    coarse = sensor.cube_window(scene.window)
    sensor = sensor.crop(coarse, scene.window)
    difference = degraded(run.fused, sensor)[band] - scene.cube[band, *coarse]
    return nearest(torch.from_numpy(difference), sensor).numpy()


def band_correlation(run: Run) -> np.ndarray:
    """Return the paper's matrix of correlation between the input's bands, (band, band), with NaN for unusable ones."""
    from napari_rpnn.quality.maps import correlation_matrix

    return correlation_matrix(run.scene.cube, run.scene.usable)
