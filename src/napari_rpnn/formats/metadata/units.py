"""Converting wavelengths to nm, and checking a file's band metadata."""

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
_FACTORS = {"angstrom": 0.1, "å": 0.1, "millimet": 1e6, "mm": 1e6, "centimet": 1e7}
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
    if empty_slots and array.any() and not array.all() and (array != np.arange(array.size)).any():
        converted = np.zeros(array.size)
        converted[array != 0] = to_nm(array[array != 0], units, name=name)
        return converted
    if (wrong := ~((array > 0) & (array < 1e9))).any():
        at = int(wrong.argmax())
        raise InputError(f"{name} has {array[at]:g} as wavelength {at + 1}, where a positive length is needed.")
    unit = (units or "").strip().lower()
    if unit in ("index", "ghz", "mhz") or (array.size > 2 and (array == np.arange(array.size) + 1).all()):
        raise InputError(f"{name} holds band numbers or frequencies, and not wavelengths.")
    if unit.startswith("wavenumber") or unit in ("cm-1", "1/cm"):
        return 1e7 / array
    factor = next((factor for word, factor in _FACTORS.items() if unit.startswith(word)), None)
    if factor is None and array.min() < 100 <= array.max():
        raise InputError(f"{name} mixes units: its wavelengths run from {array.min():g} to {array.max():g}.")
    factor = factor or (1e9 if array.max() < 1e-4 else 1e3 if array.max() < 100 else 1)
    return array if factor == 1 else (array * factor).round(9)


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
        source = self if self.wavelengths is not None else other
        notes = source.notes if wavelengths is not None else self.notes or other.notes
        flag_notes = () if bad is not None else self.flag_notes or other.flag_notes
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
    usable = widths.size == count and bool(np.isfinite(widths).all())
    if usable and wavelengths is not None and (wavelengths != stored).any():
        # Widths share the centres' unit, unless that would make them wider than the centres.
        factors = np.divide(wavelengths, stored, out=np.zeros(count), where=stored != 0)
        widths = (widths * factors).round(9) if (widths < stored)[stored != 0].all() else widths
    bad = marks == 0 if marks.size == count else None
    on_wavelengths = tuple(warning("wavelengths-faulty", f"{text} {_GIVE_THEM}") for text in notes)
    on_flags = tuple(warning("bad-band-list-faulty", f"{text} {_CHOOSE_THEM}") for text in flag_notes)
    return BandMetadata(wavelengths, widths if usable else None, bad, on_wavelengths, on_flags)


def _unit_conflict(name: str, units: str | None, stored: np.ndarray) -> list[str]:
    """Return a note if the file names one of nm and um, and the size of its wavelengths shows the other."""
    stated = (units or "").strip()
    if not re.fullmatch(UNIT, stated) or stated.lower().startswith("n") == (stored.max() >= 100):
        return []
    taken = "nanometres" if stored.max() >= 100 else "metres" if stored.max() < 1e-4 else "micrometres"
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
        centres.append((low + high) / 2 if 0.55 * high < low < high and " -" not in match[0] else high)
    return parse_bands(name, len(labels), centres)


def _floats(values: Any) -> np.ndarray:
    """Convert numbers or their text to floats, with NaN for anything else. Return none if all are missing."""
    if values is None or all(value is None for value in values):
        return np.empty(0)
    out = np.full(len(values), np.nan)
    for i, value in enumerate(values):
        try:
            out[i] = float(re.sub(UNIT, "", str(value)).replace(",", "."))
        except ValueError:
            continue
    return out
