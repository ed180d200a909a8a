"""Lists of wavelengths, as people type them or save them from a spreadsheet or an editor."""

import csv
import os
import re
import unicodedata
from itertools import zip_longest
from pathlib import Path

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.text import list_lines, read_text
from napari_rpnn.formats.metadata.header import is_header, list_items, parse_header
from napari_rpnn.formats.metadata.typed import (
    WAVELENGTH_TITLE,
    Table,
    are_band_numbers,
    is_number,
    parse_number,
    split_cells,
)
from napari_rpnn.formats.metadata.units import UNIT, to_nm

_OTHER_TITLE = re.compile(r"fwhm|width|\b(min|max|start|end|lower|upper|index|number|id)\b", re.IGNORECASE)
# What was meant as a number: it starts with a digit and is no date, or is a spreadsheet's error.
_TYPO = re.compile(r"(?!\d+[-/.]\d+[-/.]\d+)\d\S*|#[A-Z/0]+[!?]?|nan", re.IGNORECASE)
_IN_THOUSANDS = re.compile(r"[1-9][.,]\d{3}( ?nm)?|[\d.,]+ ?[uμ]m")  # Among nanometres: "1,002" and "1.6 um".
_MAX_NUMBERS = 100_000
_MOST_SERIES = 3  # In a table that lies on its side: band numbers, centres and widths.
_MONOTONIC = 0.8  # The least mean sign of the steps in one list. It may step back where detectors overlap.


def read_wavelengths(path: str | os.PathLike[str], *, empty_slots: bool = False) -> np.ndarray:
    """Read the band centres in a text file, a CSV file or an ENVI header: shape (band,), in nm, in its order."""
    return parse_wavelengths(read_text(path), Path(path).name, empty_slots=empty_slots)


def parse_wavelengths(text: str, name: str = "The list of wavelengths", *, empty_slots: bool = False) -> np.ndarray:
    """Parse the band centres in text such as "450, 550, 650": shape (band,), in nm. Messages call it `name`.

    With `empty_slots`, some may be 0.
    """
    text = unicodedata.normalize("NFKC", text).replace("\ufeff", "").replace("\u200b", "")
    if len(re.split(r"[\d.]+", text, maxsplit=_MAX_NUMBERS + 1)) > _MAX_NUMBERS + 1:
        raise InputError(f"{name} is too long for a list of wavelengths: it has more than {_MAX_NUMBERS:,} numbers.")
    units = None
    if is_header(text):
        header = parse_header(text, name)
        cells = list_items(header.get("wavelength", ""))
        units = header.get("wavelength units")
    else:
        try:
            cells = _wavelength_cells(split_cells(list_lines(text, name)), name)
        except csv.Error as error:
            raise InputError(f"{name} is not a list of wavelengths: {error}.") from error
    if not cells:
        raise InputError(f"{name} holds no wavelengths.")
    return to_nm(_values(cells, name), units, name=name, empty_slots=empty_slots)


def _values(cells: list[str], name: str) -> np.ndarray:
    numbers = [parse_number(cell) for cell in cells]
    if None in numbers:
        index = numbers.index(None)
        raise InputError(f"{name} has {cells[index][:30]!r} as wavelength {index + 1}, where a number is needed.")
    values = np.array(numbers, float)
    if values.max() < 100:
        return values
    in_thousands = [bool(_IN_THOUSANDS.fullmatch(cell)) for cell in cells]
    return np.where(in_thousands, values * 1000, values).round(9)


def _wavelength_cells(rows: Table, name: str) -> list[str]:
    """Pick the cells of a table that hold the wavelengths."""
    # What pandas calls a column without a name. Further zeros show that it is an empty slot.
    if rows[:1] in ([["0"]], [["", "0"]]) and ["0"] not in rows[1:]:
        rows = rows[1:]
    if not any(map(_numbers_in, rows)):
        return []
    titles, body = _titles_and_body(rows)

    labelled = [row for row in body if _names_wavelengths(row[0])]
    if len(labelled) == 1 and (len(body) == 1 or len(_numbers_in(labelled[0])) > 1):
        body = labelled
        titles = []
    columns = [list(column) for column in zip_longest(*body, fillvalue="")]
    for title in reversed(titles):
        named = [index for index, cell in enumerate(title) if _names_wavelengths(cell)]
        if len(named) == 1 and 1 < len(title) == len(body[0]) and _numbers_in(columns[named[0]]):
            return columns[named[0]]

    cells = [cell for row in body for cell in row if cell]
    if len(body) == 1:
        first_number = next((index for index, cell in enumerate(cells) if is_number(cell)), 0)
        return cells[first_number:]
    columns = [column for column in columns if _numbers_in(column)]
    if len(columns) == 1:
        return columns[0]
    lies_on_its_side = len(body) <= _MOST_SERIES and len(columns) > len(body)
    if lies_on_its_side and (row := _centres_among([_numbers_in(row) for row in body])):
        return row
    if column := _centres_among(columns):
        return column
    if all(map(is_number, cells)):  # It may be one list, wrapped over several lines.
        steps = np.sign(np.diff(_values(cells, name)))
        if len(body[-1]) < len(body[0]) or abs(steps.mean()) > _MONOTONIC:
            return cells
    raise InputError(f"{name} has several columns of numbers: keep one, or title it 'wavelength'.")


def _titles_and_body(rows: Table) -> tuple[Table, Table]:
    """Return the rows above the numbers, and those from the first number to the last. Any footer is dropped."""
    # A mistyped first or last number must not pass for a title or a footer.
    filled = [index for index, row in enumerate(rows) if _numbers_in(row) or _is_typo(row)]
    width = len(rows[filled[len(filled) // 2]])

    # A title or a footer may hold a number, such as a year, but it has another width than the table.
    def may_be_body(row: list[str]) -> bool:
        return len(row) == width or is_number(row[0]) or len(_numbers_in(row)) > 1

    filled = [index for index in filled if may_be_body(rows[index])]
    filled = [index for index in filled if len(rows[index]) == width or not _is_mostly_words(rows[index])] or filled
    top = filled[0]
    if width == 1 and top > 1 and _names_wavelengths(rows[top - 2][0]):
        # Between a title and its numbers there may be a unit or a rule. Anything else stands for the first number.
        between = rows[top - 1][0]
        if not (re.search(rf"{UNIT}|^[-=]{{3}}", between) or _names_wavelengths(between)):
            top -= 1
    return rows[:top], rows[top : filled[-1] + 1]


def _centres_among(series: Table) -> list[str] | None:
    """Pick the one series that is left when band numbers, widths and flags are set aside, if there is just one."""
    if len({len(cells) for cells in series}) != 1:
        return None
    values = [np.array([parse_number(cell) for cell in cells], float) for cells in series]
    first = 1 if len(series) > 1 and are_band_numbers(values[0]) else 0
    for other in values[first + 1 :]:
        are_widths = not (other >= values[first] / 2).any()
        are_flags = np.isin(other, (0, 1)).all()
        if not (are_widths or are_flags):
            return None
    return series[first]


def _numbers_in(cells: list[str]) -> list[str]:
    return list(filter(is_number, cells))


def _names_wavelengths(cell: str) -> bool:
    title = cell.replace("_", " ")
    return bool(WAVELENGTH_TITLE.search(title) and not _OTHER_TITLE.search(title))


def _is_typo(row: list[str]) -> bool:
    return len(row) == 1 and bool(_TYPO.fullmatch(row[0]))


def _is_mostly_words(row: list[str]) -> bool:
    words = [cell for cell in row if re.match(r"[^\W\d]{2}", cell)]
    return len(words) > max(1, len(_numbers_in(row)))
