"""Converting wavelengths to nm, and checking a file's band metadata."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.notices import warning
from napari_rpnn.scene.raster import Raster

#: A unit of wavelength, as it follows a number.
UNIT = r"(?i:nanomet(?:er|re)s?|micromet(?:er|re)s?|microns?|nm|[uµμ]m)\b"
#: The nm in each unit that is taken at its word, by the start of its name.
_FACTORS = {"angstrom": 0.1, "å": 0.1, "millimet": 1e6, "mm": 1e6, "centimet": 1e7}
# Wavelengths below these numbers are in metres, and else in micrometres.
_METRES_BELOW = 1e-4
_MICROMETRES_BELOW = 100
_GIVE_THEM = "Check the file's header, or give the wavelengths yourself."
_CHOOSE_THEM = "Check the file's header, or choose the good bands yourself."


def to_nm(
    values: Any, units: str | None = None, *, name: str = "The list of wavelengths", empty_slots: bool = False
) -> np.ndarray:
    """Convert band centres to float64 of shape (band,), in nm, in the order given.

    Values under 100 are micrometres and the others nanometres, even if `units` names the other of the two:
    labels are often wrong, and no imaging spectrometer works below 100 nm or above 100 um. With `empty_slots`,
    some may be 0, and stay so.
    """
    try:
        array = np.atleast_1d(np.squeeze(np.asarray(values, np.float64)))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers only.") from error
    if array.ndim != 1 or not array.size:
        raise InputError(f"{name} must have one number for each band, but its shape is {array.shape}.")
    counts_from_zero = (array == np.arange(array.size)).all()
    if empty_slots and array.any() and not array.all() and not counts_from_zero:
        converted = np.zeros(array.size)
        converted[array != 0] = to_nm(array[array != 0], units, name=name)
        return converted
    if (wrong := ~((array > 0) & (array < 1e9))).any():
        index = int(wrong.argmax())
        raise InputError(f"{name} has {array[index]:g} as wavelength {index + 1}, where a positive length is needed.")
    unit = (units or "").strip().lower()
    counts_from_one = array.size > 2 and (array == np.arange(array.size) + 1).all()
    if unit in ("index", "ghz", "mhz") or counts_from_one:
        raise InputError(f"{name} holds band numbers or frequencies, and not wavelengths.")
    if unit.startswith("wavenumber") or unit in ("cm-1", "1/cm"):
        return 1e7 / array
    factor = next((factor for word, factor in _FACTORS.items() if unit.startswith(word)), None)
    if factor is None:
        if array.min() < _MICROMETRES_BELOW <= array.max():
            raise InputError(f"{name} mixes units: its wavelengths run from {array.min():g} to {array.max():g}.")
        _, factor = _unit_by_size(array)
    return array if factor == 1 else (array * factor).round(9)


def _unit_by_size(wavelengths: np.ndarray) -> tuple[str, float]:
    """Return the name of the unit that some wavelengths must be in, and the nm in it."""
    if wavelengths.max() < _METRES_BELOW:
        return "metres", 1e9
    if wavelengths.max() < _MICROMETRES_BELOW:
        return "micrometres", 1e3
    return "nanometres", 1


@dataclass(frozen=True)
class BandMetadata:
    """Band centres and FWHM in nm and bad-band flags, each of shape (band,), with notes on what was ignored."""

    wavelengths: np.ndarray | None = None
    fwhm: np.ndarray | None = None
    bad: np.ndarray | None = None
    notes: tuple[str, ...] = ()  #: On the wavelengths.
    flag_notes: tuple[str, ...] = ()  #: On the bad-band flags.

    def otherwise(self, other: "BandMetadata") -> "BandMetadata":
        """Take whatever is unknown from a second source."""
        wavelengths = other.wavelengths if self.wavelengths is None else self.wavelengths
        fwhm = other.fwhm if self.fwhm is None else self.fwhm
        bad = other.bad if self.bad is None else self.bad
        # A note on a faulty list is dropped where the other source supplies that list.
        if wavelengths is None:
            notes = self.notes or other.notes
        else:
            notes = other.notes if self.wavelengths is None else self.notes
        flag_notes = (self.flag_notes or other.flag_notes) if bad is None else ()
        return BandMetadata(wavelengths, fwhm, bad, notes, flag_notes)


def with_bands(raster: Raster, bands: BandMetadata) -> Raster:
    """Give a raster the band metadata that it lacks, with the notes on it."""
    known = BandMetadata(raster.wavelengths, raster.fwhm, raster.bad).otherwise(bands)
    notes = known.notes + known.flag_notes + raster.notes
    return replace(raster, wavelengths=known.wavelengths, fwhm=known.fwhm, bad=known.bad, notes=notes)


def parse_bands(
    name: str, count: int, centres: Any, units: str | None = None, fwhm: Any = None, good: Any = None
) -> BandMetadata:
    """Parse a file's centres, FWHM and good-band flags for `count` bands. A faulty list is ignored, with a doubt."""
    notes = []
    flag_notes = []
    wavelengths = None
    stored, widths, marks = (_floats(values) for values in (centres, fwhm, good))
    if stored.size == count:
        try:
            wavelengths = to_nm(stored, units, name=name, empty_slots=True)
        except InputError as error:
            notes.append(f"{str(error).rstrip('.')}, so its wavelengths are ignored.")
        else:
            notes += _unit_conflict(name, units, stored)
    elif stored.size:
        notes.append(f"{name} lists {stored.size} wavelengths for {count} bands, so they are ignored.")
    if marks.size not in (0, count):
        flag_notes.append(f"{name} marks {marks.size} bands as good or bad but has {count}, so the marks are ignored.")
    return BandMetadata(
        wavelengths=wavelengths,
        fwhm=_widths_in_nm(widths, stored, wavelengths) if widths.size == count else None,
        bad=marks == 0 if marks.size == count else None,
        notes=tuple(warning("wavelengths-faulty", f"{text} {_GIVE_THEM}") for text in notes),
        flag_notes=tuple(warning("bad-band-list-faulty", f"{text} {_CHOOSE_THEM}") for text in flag_notes),
    )


def _widths_in_nm(widths: np.ndarray, stored: np.ndarray, wavelengths: np.ndarray | None) -> np.ndarray | None:
    """Convert widths as the `stored` centres were to `wavelengths`, unless that would make them wider than those."""
    if not np.isfinite(widths).all():
        return None
    if wavelengths is None or (wavelengths == stored).all():
        return widths
    filled = stored != 0
    if not (widths < stored)[filled].all():
        return widths
    factors = np.divide(wavelengths, stored, out=np.zeros(len(stored)), where=filled)
    return (widths * factors).round(9)


def _unit_conflict(name: str, units: str | None, stored: np.ndarray) -> list[str]:
    """Return a note if the file names one of nm and um, and the size of its wavelengths shows the other."""
    stated = (units or "").strip()
    taken, _ = _unit_by_size(stored)
    is_said_to_be_nm = stated.lower().startswith("n")
    if not re.fullmatch(UNIT, stated) or is_said_to_be_nm == (taken == "nanometres"):
        return []
    return [f"{name} gives wavelengths of {stored.min():g} to {stored.max():g} {stated}, which are read as {taken}."]


def from_labels(name: str, labels: Sequence[str | None]) -> BandMetadata:
    """Take the centres from names such as "band 1 (418.24 Nanometers)", if each band has one."""
    number = r"\d+(?:[.,]\d+)?"
    found = [re.search(rf"(?:({number}) ?[-–] ?)?({number})[ _]?{UNIT}", label or "") for label in labels]
    centres = []
    for match in found:
        if match is None:
            return BandMetadata()
        low, high = (float((text or "0").replace(",", ".")) for text in match.groups())
        # "450-520 nm" is a range, but "12-520 nm" and "400 - 520 nm" may begin with the band's number.
        is_range = 0.55 * high < low < high and " -" not in match[0]
        centres.append((low + high) / 2 if is_range else high)
    return parse_bands(name, len(labels), centres)


def _floats(values: Any) -> np.ndarray:
    """Convert numbers or their text to floats, with NaN for anything else. Return none if all are missing."""
    if values is None or all(value is None for value in values):
        return np.empty(0)
    out = np.full(len(values), np.nan)
    for index, value in enumerate(values):
        with contextlib.suppress(ValueError):
            out[index] = float(re.sub(UNIT, "", str(value)).replace(",", "."))
    return out
