"""Selecting bands by number or wavelength, and finding those that are empty or constant."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.settings import ABSORPTION_NM

_RANGE = re.compile(r"(\d+\.?\d*)(nm|um)?(?:[-:–](\d+\.?\d*)(nm|um)?)?")


def select_bands(
    spec: str | None, count: int, wavelengths: np.ndarray | None, names: Sequence[str] | None = None
) -> np.ndarray:
    """Return the mask (count,) of the bands in a spec such as "1-20,35", "450-900nm", "B11" or "no-absorption"."""
    parts = _split_spec(spec or "")
    ranges = [part for part in parts if part != "no-absorption"]
    chosen = np.full(count, not ranges)
    for part in ranges:
        named = np.array([_plain(name) == _plain(part) for name in names or ()])
        is_name = named.any() and not _RANGE.fullmatch(part)
        chosen |= named if is_name else _select_range(part, count, wavelengths)
    if len(ranges) < len(parts):
        known = _require_wavelengths(wavelengths, "no-absorption")
        for low, high in ABSORPTION_NM:
            chosen &= (known < low) | (known > high)
    if not chosen.any():
        known = _require_wavelengths(wavelengths, str(spec))
        raise InputError(f"bands {spec!r} selects nothing: the cube covers {known.min():g} to {known.max():g} nm.")
    return chosen


def _split_spec(spec: str) -> list[str]:
    """Split a spec at its commas, in lower case and without spaces around a range's dash or before a unit."""
    spec = spec.lower().replace("µ", "u")
    spec = re.sub(r"\s*([-:–])\s*", r"\1", spec)
    spec = re.sub(r"\s+(?=nm|um)", "", spec)
    return [part.strip() for part in re.split("[,;]", spec) if part.strip()]


def _plain(name: str) -> str:
    """Spell a band's name so that B2 and b02 are the same."""
    return re.sub(r"[\W_]|(?<!\d)0(?=\d)", "", name.lower())


def _require_wavelengths(wavelengths: np.ndarray | None, part: str) -> np.ndarray:
    if wavelengths is None:
        raise InputError(f"bands {part!r} needs wavelengths, and the cube has none.")
    return wavelengths


def _select_range(part: str, count: int, wavelengths: np.ndarray | None) -> np.ndarray:
    if not (match := _RANGE.fullmatch(part)):
        raise InputError(f"bands {part!r} is not a number, or a range such as 1-20 or 450-900nm.")
    first, first_unit, last, last_unit = match.groups()
    low, high = sorted((float(first), float(last or first)))
    if unit := last_unit or first_unit:
        centres = _require_wavelengths(wavelengths, part) / (1000 if unit == "um" else 1)
        if last is None:
            nearest = np.abs(centres - low).argmin()
            return np.arange(count) == nearest
        return (centres >= low) & (centres <= high)
    if not (low.is_integer() and high.is_integer() and low >= 1 and high <= count):
        raise InputError(f"bands {part!r} is not among the cube's bands 1 to {count}; for wavelengths, add nm.")
    numbers = np.arange(1, count + 1)
    return (numbers >= low) & (numbers <= high)


def format_ranges(numbers: Iterable[int]) -> str:
    """Format band numbers as a spec, such as "1-3,7"."""
    runs: list[list[int]] = []
    for number in sorted(numbers):
        if runs and number == runs[-1][-1] + 1:
            runs[-1].append(number)
        else:
            runs.append([number])
    return ",".join(str(run[0]) if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs)


def has_contrast(cube: LazyCube, band: int) -> bool:
    """Check whether a band has two different valid values. For most bands, reading four rows is enough."""
    middle = cube.shape[1] // 2
    for rows in (slice(middle, middle + 4), slice(None)):
        values = cube[band, rows]
        values = values[np.isfinite(values)]
        if values.size and values.min() < values.max():
            return True
    return False


def evenly_spaced(indices: np.ndarray, count: int) -> np.ndarray:
    """Pick at most `count` evenly spaced entries of `indices`, in ascending order."""
    places = np.linspace(0, len(indices) - 1, min(count, len(indices))).round().astype(int)
    return np.unique(indices[places])


def spaced_with_contrast(cube: LazyCube, indices: np.ndarray, count: int) -> list[int]:
    """Pick at most `count` evenly spaced bands of some `indices`, in their order, without empty or constant ones."""
    places = evenly_spaced(np.arange(len(indices)), count)
    return [band for band in indices[places].tolist() if has_contrast(cube, band)]
