"""Which panels each way of comparing shows. Nothing here touches a layer."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_rpnn.derived.indices import INDICES, bands_of_index, index_cube
from napari_rpnn.errors import InputError
from napari_rpnn.formats import to_nm
from napari_rpnn.quality.inspection import COLOURS, band_map, colour_bands
from napari_rpnn.quality.preview import Preview
from napari_rpnn.runs.run import Run
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.viewer.canvas.result_layers import DisplayedRun
from napari_rpnn.viewer.layers.pictures import DIVERGING, Painter, ramp, sample_of

#: The maps of one band, by key. All but the first are kinds of `band_map`.
MAPS = {"predicted": "Predicted error", "error": "Error against the cube", "correlation": "Correlation with the PAN"}
#: The ways of comparing, by key.
COMPARISONS = {
    "beside": "Side by side",
    "swipe": "Swipe",
    "flicker": "Flicker",
    "difference": "Difference",
    "alone": "Fused alone",
    **MAPS,
}
STRETCHES = {"view": "Stretch to the view", "area": "Lock to this area", "values": "Lock these values"}
NOT_FUSED = "not fused yet"
_BLACK_TO_YELLOW = ((0, 0, 4), (120, 28, 109), (237, 105, 37), (252, 255, 164))
_BROWN_TO_GREEN = ((84, 48, 5), (191, 129, 45), (245, 245, 220), (120, 198, 121), (0, 69, 41))


@dataclass(frozen=True)
class Look:
    """What the user chose to see.

    Attributes:
        colours: Empty for the band on the slider, a key of `COLOURS` or of `INDICES`, or three typed numbers.
        compare: A key of `COMPARISONS`.
        stretch: A key of `STRETCHES`.
    """

    colours: str = ""
    compare: str = "beside"
    stretch: str = "view"


class Panel(NamedTuple):
    """One cell of the canvas: the layer of a `role`, or else a picture of a `cube` of one band or three.

    A picture has the shared stretch, unless its `scale` is "signed", "positive" or "index".
    """

    name: str
    cube: LazyCube
    role: str = ""
    note: str = ""
    scale: str = ""


def typed_words(text: str) -> list[str]:
    """Split a typed list at its spaces, commas and semicolons."""
    return re.findall(r"[^\s,;]+", text)


def bands_in_colour(shown: DisplayedRun, colours: str) -> list[int]:
    """Return the stack's bands for red, green and blue, or for an index. Typed numbers are nm, where known."""
    stack = shown.stack
    if colours in INDICES:
        return bands_of_index(INDICES[colours], stack.wavelengths, ~stack.usable, "the result")
    if colours in COLOURS:
        if shown.run.wavelengths is None:
            raise InputError("The cube has no wavelengths: choose Three bands, and type their numbers.")
        return colour_bands(stack.wavelengths, stack.usable, colours)
    try:
        red, green, blue = numbers = [float(word) for word in typed_words(colours.replace("nm", ""))]
    except ValueError:
        raise InputError(f"Colour takes three numbers, for red, green and blue, not {colours!r}.") from None
    if shown.run.wavelengths is None:
        return [shown.index_of(int(number)) for number in np.nan_to_num(numbers).clip(0, 1e6)]
    return colour_bands(stack.wavelengths, stack.usable, tuple(to_nm([red, green, blue])))


def result_panels(shown: DisplayedRun, bands: Sequence[int]) -> tuple[Panel, Panel, Panel]:
    """Return EXP, PAN and Fused: their own layers for one band, and pictures for three."""
    exp = shown.stack.exp.select(bands)
    pan = Panel("PAN", shown.sharp.data, "pan")
    fused = shown.stack.fused.select(bands)
    note = "" if shown.stack.are_finished(bands) else NOT_FUSED
    if len(bands) == 1:
        return Panel("EXP", exp, "exp"), pan, Panel("Fused", fused, "fused", note)
    return Panel("Colour of EXP", exp), pan, Panel("Colour of Fused", fused, note=note)


def index_panels(shown: DisplayedRun, name: str, bands: Sequence[int]) -> tuple[Panel, Panel, Panel]:
    """Return an index of EXP, of the sharp image if that has the bands for it, and of Fused."""
    index = INDICES[name]
    sharp = Panel("PAN", shown.sharp.data, "pan")
    with suppress(InputError):
        sharp_bands = bands_of_index(index, shown.sharp.wavelengths, None, "the sharp image")
        of_sharp = index_cube(index, shown.sharp.data, sharp_bands)
        sharp = Panel(f"{index.name} of the sharp image", of_sharp, scale="index")
    note = "" if shown.stack.are_finished(bands) else NOT_FUSED
    exp = Panel(f"{index.name} of EXP", index_cube(index, shown.stack.exp, bands), scale="index")
    fused = Panel(f"{index.name} of Fused", index_cube(index, shown.stack.fused, bands), note=note, scale="index")
    return exp, sharp, fused


def preview_panel(name: str, preview: Preview, shape: tuple[int, ...]) -> Panel:
    """Return a preview as a band of the result's `shape`, with nodata around it."""
    top, left, height, width = preview.region

    def read(_: int, rows: slice, cols: slice) -> np.ndarray:
        down = np.arange(shape[1])[rows] - top
        across = np.arange(shape[2])[cols] - left
        in_rows = (down >= 0) & (down < height)
        in_cols = (across >= 0) & (across < width)
        part = np.full((len(down), len(across)), np.nan, np.float32)
        part[np.ix_(in_rows, in_cols)] = preview.image[np.ix_(down[in_rows], across[in_cols])]
        return part

    note = "Dλ {d_lambda:.4f}, ρ {correlation:.3f}".format(**preview.scores)
    return Panel(name, LazyCube((1, *shape[1:]), read), note=note)


def compared(how: str, before: Panel, after: Panel, split: int, flipped: bool) -> list[Panel]:
    """Return the panels that compare two. A swipe changes over at the column `split`, and a flicker is `flipped`."""
    shape = before.cube.shape
    missing = NOT_FUSED if after.note == NOT_FUSED else ""
    first, second = (panel.name.rpartition(" of ")[2] for panel in (before, after))

    def swipe(band: int, rows: slice, cols: slice) -> np.ndarray:
        left = np.arange(shape[2])[cols] < split
        return np.where(left, before.cube[band, rows, cols], after.cube[band, rows, cols])

    def difference(_: int, rows: slice, cols: slice) -> np.ndarray:
        return (after.cube[:, rows, cols] - before.cube[:, rows, cols]).mean(0)

    if how == "swipe":
        return [Panel(f"Swipe: {first} | {second}", LazyCube(shape, swipe), note=missing, scale=after.scale)]
    if how == "flicker" and flipped:
        return [Panel("Flicker", after.cube, note=missing or second, scale=after.scale)]
    if how == "flicker":
        return [Panel("Flicker", before.cube, note=first, scale=after.scale)]
    if how == "alone":
        return [after]
    return [before, after, Panel("Difference", LazyCube((1, *shape[1:]), difference), note=missing, scale="signed")]


def map_of(run: Run, kind: str, band: int) -> np.ndarray:
    """Compute one of the `MAPS` of a finished band, (row, col)."""
    return predicted_error(run)[band] if kind == "predicted" else band_map(run, kind, band)


def predicted_error(run: Run) -> LazyCube:
    if (error := run.error) is None:
        raise InputError(f"The method {run.settings.method} does not predict its error.")
    return error


def colour_scale(panel: Panel, area: Window) -> tuple[Painter, str]:
    """Return the painter for a panel's `scale`, spanning its values in an area, and a key to the colours."""
    if panel.scale == "index":
        return ramp(-1, 1, _BROWN_TO_GREEN), "brown -1, green +1"
    values = np.abs(sample_of(panel.cube, area))
    values = values[np.isfinite(values)]
    limit = float(np.percentile(values, 99)) if values.size else 0
    size = f"{limit:.0f}" if limit >= 100 else f"{limit:.3g}"
    if panel.scale == "positive":
        return ramp(0, limit or 1, _BLACK_TO_YELLOW), f"black 0, yellow {size}"
    return ramp(-limit or -1, limit or 1, DIVERGING), f"blue -{size}, red +{size}" if limit else "none"
