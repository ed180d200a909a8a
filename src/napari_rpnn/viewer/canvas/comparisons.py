"""Which panels each way of comparing shows. Nothing here reads a pixel or touches a layer."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.formats import to_nm
from napari_rpnn.quality.inspection import COLOURS, colour_bands
from napari_rpnn.quality.preview import Preview
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.viewer.canvas.result_layers import DisplayedRun

#: The ways of comparing, by key. The last two are kinds of `band_map`.
COMPARISONS = {
    "beside": "Side by side",
    "swipe": "Swipe",
    "flicker": "Flicker",
    "difference": "Difference",
    "alone": "Fused alone",
    "error": "Error against the cube",
    "correlation": "Correlation with the PAN",
}
STRETCHES = {"view": "Stretch to the view", "area": "Lock to this area", "values": "Lock these values"}
NOT_FUSED = "not fused yet"


@dataclass(frozen=True)
class Look:
    """What the user chose to see.

    Attributes:
        colours: Empty for the band on the slider, a key of `COLOURS`, or three typed numbers.
        compare: A key of `COMPARISONS`.
        stretch: A key of `STRETCHES`.
    """

    colours: str = ""
    compare: str = "beside"
    stretch: str = "view"


class Panel(NamedTuple):
    """One cell of the canvas: the layer of a `role`, or else a picture of a `cube` of one band or three."""

    name: str
    cube: LazyCube
    role: str = ""
    note: str = ""
    signed: bool = False


def bands_in_colour(shown: DisplayedRun, colours: str) -> list[int]:
    """Return the result's bands for red, green and blue. Typed numbers are wavelengths, if the cube has any."""
    if colours in COLOURS:
        if shown.run.wavelengths is None:
            raise InputError("The cube has no wavelengths: choose Three bands, and type their numbers.")
        return colour_bands(shown.run, colours)
    try:
        red, green, blue = numbers = [float(word) for word in re.findall(r"[^\s,;]+", colours.replace("nm", ""))]
    except ValueError:
        raise InputError(f"Colour takes three numbers, for red, green and blue, not {colours!r}.") from None
    if shown.run.wavelengths is None:
        return [shown.index_of(int(number)) for number in np.nan_to_num(numbers).clip(0, 1e6)]
    return colour_bands(shown.run, tuple(to_nm([red, green, blue])))


def result_panels(shown: DisplayedRun, bands: Sequence[int]) -> tuple[Panel, Panel]:
    """Return EXP and Fused: their own layers for one band, and pictures for three."""
    exp, fused = shown.exp.select(bands), shown.fused.select(bands)
    note = "" if shown.run.records.keys() >= set(bands) else NOT_FUSED
    if len(bands) == 1:
        return Panel("EXP", exp, "exp"), Panel("Fused", fused, "fused", note)
    return Panel("Colour of EXP", exp), Panel("Colour of Fused", fused, note=note)


def preview_panel(name: str, preview: Preview, shape: tuple[int, ...]) -> Panel:
    """Return a preview as a band of the result's `shape`, with nodata around it."""
    top, left, height, width = preview.region

    def read(_: int, rows: slice, cols: slice) -> np.ndarray:
        down, across = np.arange(shape[1])[rows] - top, np.arange(shape[2])[cols] - left
        inside = (down >= 0) & (down < height), (across >= 0) & (across < width)
        part = np.full((len(down), len(across)), np.nan, np.float32)
        part[np.ix_(*inside)] = preview.image[np.ix_(down[inside[0]], across[inside[1]])]
        return part

    note = "Dλ {d_lambda:.4f}, ρ {correlation:.3f}".format(**preview.scores)
    return Panel(name, LazyCube((1, *shape[1:]), read), note=note)


def compared(how: str, before: Panel, after: Panel, split: int, flipped: bool) -> list[Panel]:
    """Return the panels that compare two. A swipe changes over at the column `split`, and a flicker is `flipped`."""
    shape, missing = before.cube.shape, after.note == NOT_FUSED
    first, second = (panel.name.removeprefix("Colour of ") for panel in (before, after))

    def swipe(band: int, rows: slice, cols: slice) -> np.ndarray:
        left = np.arange(shape[2])[cols] < split
        return np.where(left, before.cube[band, rows, cols], after.cube[band, rows, cols])

    def difference(_: int, rows: slice, cols: slice) -> np.ndarray:
        return (after.cube[:, rows, cols] - before.cube[:, rows, cols]).mean(0)

    if how == "swipe":
        return [Panel(f"Swipe: {first} | {second}", LazyCube(shape, swipe), note=NOT_FUSED * missing)]
    if how == "flicker":
        name, cube = (second, after.cube) if flipped else (first, before.cube)
        return [Panel("Flicker", cube, note=NOT_FUSED if flipped and missing else name)]
    if how == "alone":
        return [after]
    return [before, after, Panel("Difference", LazyCube((1, *shape[1:]), difference), "", NOT_FUSED * missing, True)]
