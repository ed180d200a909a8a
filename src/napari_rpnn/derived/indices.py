"""Spectral indices. They come from a table, so no typed formula is ever run."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from napari_rpnn import formats
from napari_rpnn.errors import InputError, SharpBandsMissingError
from napari_rpnn.events import Work, with_progress
from napari_rpnn.formats.writers.output import Output
from napari_rpnn.notices import Notice, note, warning
from napari_rpnn.runs.inputs.images import check_is_result
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Raster, fused_places


class MissingBandError(InputError):
    """An image has no band for a term of an index."""


@dataclass(frozen=True)
class Term:
    """A band of a formula: the `centre` that is wanted, and the range in which another may stand for it, in nm."""

    centre: float
    low: float
    high: float


def _normalised_difference(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first - second) / (first + second)


@dataclass(frozen=True)
class Index:
    """An index: its `name`, its bands, and its formula as a function and as `text` with a place for each band.

    One with constants `needs_reflectance` of 0 to 1.
    """

    name: str
    terms: tuple[Term, ...]
    formula: Callable[..., np.ndarray] = _normalised_difference
    text: str = "({0} - {1}) / ({0} + {1})"
    needs_reflectance: bool = False


# The centres are Sentinel-2's, so that an index of a fused cube can be compared with one of that sensor.
_BLUE = Term(490, 440, 520)
_GREEN = Term(560, 520, 600)
_RED = Term(665, 620, 690)
_RED_EDGE = Term(705, 695, 745)
_NIR = Term(842, 760, 900)
_SWIR1 = Term(1610, 1550, 1750)
_SWIR2 = Term(2190, 2080, 2350)
#: The usual indices, by their names in lower case.
INDICES = {
    index.name.lower(): index
    for index in (
        Index("NDVI", (_NIR, _RED)),  # Rouse et al. 1974
        Index("NDRE", (_NIR, _RED_EDGE)),  # Gitelson and Merzlyak 1994
        Index("NDWI", (_GREEN, _NIR)),  # McFeeters 1996
        Index("MNDWI", (_GREEN, _SWIR1)),  # Xu 2006
        Index("NDMI", (_NIR, _SWIR1)),  # Wilson and Sader 2002
        Index("NBR", (_NIR, _SWIR2)),  # Key and Benson 2006
        Index("PRI", (Term(531, 523, 539), Term(570, 562, 578))),  # Gamon et al. 1997
        Index(  # Huete 1988
            "SAVI",
            (_NIR, _RED),
            lambda nir, red: 1.5 * (nir - red) / (nir + red + 0.5),
            "1.5 ({0} - {1}) / ({0} + {1} + 0.5)",
            needs_reflectance=True,
        ),
        Index(  # Huete et al. 2002
            "EVI",
            (_NIR, _RED, _BLUE),
            lambda nir, red, blue: 2.5 * (nir - red) / (nir + 6 * red - 7.5 * blue + 1),
            "2.5 ({0} - {1}) / ({0} + 6 {1} - 7.5 {2} + 1)",
            needs_reflectance=True,
        ),
    )
}
_REACH_NM = 40  # How far a band may lie from a wavelength that the user names.
_MOST_REFLECTANCE = 1.5  # A median above it means other units, such as per cent or counts.
_SAMPLE_SIDE = 512  # So many pixels a side are enough for the warnings.
_NEARLY_ZERO = 0.02  # Of a band's bright values, which is about the size of a fused pixel's error.
_NOTABLE_SHARE = 0.005  # Of the area. Less dark ground than this is not warned of.


def find_index(name: str | Sequence[float]) -> Index:
    """Return the index of this name, or the normalised difference of two wavelengths, such as "800,670"."""
    text = name if isinstance(name, str) else ",".join(map(str, np.ravel(name)))
    if known := INDICES.get(text.strip().lower()):
        return known
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*(?:nm)?\s*[,;/ ]\s*(\d+\.?\d*)\s*(nm)?", text)
    if not match:
        raise InputError(f"The index {text[:40]!r} is not one of {', '.join(INDICES)}, or two wavelengths as 800,670.")
    centres = [float(formats.to_nm([float(centre)])[0]) for centre in match.groups()[:2]]
    terms = tuple(Term(centre, centre - _REACH_NM, centre + _REACH_NM) for centre in centres)
    return Index("ND({:g}, {:g})".format(*centres), terms)


def bands_of_index(index: Index, wavelengths: np.ndarray | None, bad: np.ndarray | None, name: str) -> list[int]:
    """Return for each term the nearest good band of the image called `name`."""
    if wavelengths is None:
        raise InputError(f"{index.name} needs wavelengths, and {name} has none.")
    good = np.ones(len(wavelengths), bool) if bad is None else ~bad
    bands = []
    for term in index.terms:
        near = np.flatnonzero(good & (wavelengths >= term.low) & (wavelengths <= term.high))
        if not near.size:
            wanted = f"{index.name} needs a band between {term.low:g} and {term.high:g} nm"
            raise MissingBandError(f"{wanted}, and {name} has no usable one.")
        bands.append(int(near[np.abs(wavelengths[near] - term.centre).argmin()]))
    if len(set(bands)) < len(bands):
        raise InputError(f"Both wavelengths of {index.name} are nearest to one band, at {wavelengths[bands[0]]:g} nm.")
    return bands


def index_cube(index: Index, cube: LazyCube, bands: Sequence[int]) -> LazyCube:
    """Return the index of these `bands`, (1, row, col), unread. It is NaN where its divisor is 0."""

    def read(_: int, rows: slice, cols: slice) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = index.formula(*(cube.read_window(band, rows, cols) for band in bands))
        return np.where(np.isfinite(values), values, np.float32("nan"))

    return LazyCube((1, *cube.shape[1:]), read)


def make_index(raster: Raster, name: str | Sequence[float], output: Output | None) -> Work[Raster]:
    """Return an index as a raster of one band on the same grid, and write it to any `output`."""
    index = find_index(name)
    check_is_result(raster)
    try:
        bands = bands_of_index(index, raster.wavelengths, raster.bad, raster.name)
    except MissingBandError as error:
        if not raster.recipe or len(fused_places(raster)) < len(raster.data):
            raise
        raise SharpBandsMissingError(str(error).removesuffix(".")) from None
    assert raster.wavelengths is not None
    formula = index.text.format(*(f"R{raster.wavelengths[band]:.0f}" for band in bands))
    image = Raster(
        index_cube(index, raster.data, bands),
        index.name,
        files=raster.files,
        grid=raster.grid,
        provenance={"quantity": index.name, "formula": formula, "inputs": [str(file) for file in raster.files]},
        control_points=raster.control_points,
        acquired=raster.acquired,
        band_names=(index.name,),
        geolocation=raster.geolocation,
    )
    yield note("index-formula", f"{index.name} is {formula}, with wavelengths in nm.")
    step = 1 + max(raster.data.shape[1:]) // _SAMPLE_SIDE
    sample = raster.data[bands, ::step, ::step].reshape(len(bands), -1)
    yield from _warnings(index, raster.name, sample[:, np.isfinite(sample).all(0)])
    if output:
        notices = yield from with_progress(formats.write(output, image), "Writing")
        yield from notices
    return image


def _warnings(index: Index, name: str, sample: np.ndarray) -> Iterator[Notice]:
    """Judge from the valid pixels of a `sample`, (term, pixel), whether the index means what it should."""
    if not sample.size:
        return
    usual = np.median(sample[0])
    if index.needs_reflectance and usual > _MOST_REFLECTANCE:
        text = f"{index.name} is defined for reflectance of 0 to 1, and {name} has values of about {usual:.4g}."
        yield warning("index-units", f"{text} Scale it first, or take a normalised difference such as NDVI.")
    bright = np.percentile(sample, 90, axis=1, keepdims=True)
    dark = (sample < _NEARLY_ZERO * bright).any(0).mean()
    if not index.needs_reflectance and dark > _NOTABLE_SHARE:
        text = f"On {dark:.1%} of the area a band is nearly 0, as on water or in shadow."
        yield warning("index-dark", f"{text} A small error there can take {index.name} to -1 or 1: do not rely on it.")
