"""Reading a run's spectra at some plots: the cube's own, the result's, and its error."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_rpnn.derived.plots import Plot
from napari_rpnn.derived.spectra import measure_plots
from napari_rpnn.events import Work
from napari_rpnn.quality.inspection import spectrum
from napari_rpnn.runs.run import Run
from napari_rpnn.viewer.canvas.result_layers import DisplayedRun


class Reading(NamedTuple):
    """A plot's spectra. Each array is (band,), ascending in `x`, with NaN for what is unknown.

    Attributes:
        x: The wavelengths in nm, or else the bands' numbers.
        cube: The input at the plot's middle pixel.
        fused: The result's mean over the plot.
        errors: Its standard error.
        fault: Why it lacks values or pixels, or an empty string.
    """

    x: np.ndarray
    cube: np.ndarray
    fused: np.ndarray
    errors: np.ndarray
    fault: str


def read_spectra(shown: DisplayedRun, plots: Sequence[Plot], with_errors: bool) -> Work[list[Reading]]:
    """Read each plot. The errors take a moment for every band, so they can be left for later."""
    run = shown.run
    x = run.scene.numbers if shown.stack.wavelengths is None else shown.stack.wavelengths
    order = np.argsort(x, kind="stable")
    readings = []
    for measured in (yield from measure_plots(shown.stack.fused, run.error if with_errors else None, plots)):
        cube = np.full(len(x), np.nan)
        cube[: len(run.fused)] = _of_cube(run, measured.plot)
        readings.append(Reading(x[order], cube[order], measured.values[order], measured.errors[order], measured.fault))
    return readings


def _of_cube(run: Run, plot: Plot) -> np.ndarray | float:
    if plot.window is None or plot.inside is None:
        return np.nan
    pixels = np.argwhere(plot.inside)
    row, col = pixels[np.square(pixels - pixels.mean(0)).sum(1).argmin()]
    return spectrum(run, plot.window[0].start + row, plot.window[1].start + col)[0]
