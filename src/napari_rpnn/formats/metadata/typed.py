"""Splitting a typed or saved list of wavelengths into cells, whatever its delimiter and its decimal mark."""

import csv
import re

import numpy as np

from napari_rpnn.formats.metadata.units import UNIT

#: Rows of cells.
Table = list[list[str]]
#: Part of a title for wavelengths, in several languages.
WAVELENGTH_TITLE = re.compile(
    r"wave|wellenl|longueur|longitud de|lunghezza|lambda|λ|cent(er|re|ral)|\b(c?wv?l|cw)", re.IGNORECASE
)

_NUMBER = re.compile(rf"([-+]?(?:\d[\d.,' ]*|[.,]\d+)(?:e[-+]?\d+)?) ?({UNIT})?", re.IGNORECASE)
_GROUPED_THOUSANDS = re.compile(r"\d{1,2}([' ]\d{3}([.,]\d+)?|,\d{3}\.\d+|\.\d{3},\d+)")  # 1 650, 1,650.2 or 1.650,2
# A line that starts with # is a comment unless that is a column's title, or a spreadsheet's error such as #N/A.
_COMMENT = re.compile(r"#(?![,;\t]|[A-Z/0]+[!?]?$)|%|//|; *[A-Za-z]{3}|sep=")
_TRAILING_COMMENT = re.compile(r"(?<=\d) +(#|%|//).*")
_ASSIGNMENT = re.compile(r"^[^\d,;\t=:]+[=:]\s*(?=[\d.]+\s*(nm)?[,; ])")  # The start of "wavelengths = 450, 550".
_WORD_OR_DATE = re.compile(r"[^\W\d_]{2}|\d[-/:]\d")
_NANOMETRES = re.compile(r"\d{3}(\.\d+)?|[12],\d{3}(\.\d+)?|[12]\.\d{3},\d+|\d{3},\d+")  # In any notation.
_WITH_DECIMAL_COMMA = re.compile(r"\d+(,\d+)?([eE][-+]?\d+)?|\d\.\d{3},\d+")


def parse_number(cell: str) -> float | None:
    """Parse a number with a decimal point or comma, and maybe grouped thousands and a unit."""
    if not (match := _NUMBER.fullmatch(cell)):
        return None
    digits = match[1].strip()
    if _GROUPED_THOUSANDS.fullmatch(digits):
        digits = re.sub(r"\D", "", digits, count=1)
    try:
        value = float(digits.replace(",", "."))
    except ValueError:
        return None
    return value if abs(value) < 1e100 else None


def is_number(cell: str) -> bool:
    return parse_number(cell) is not None


def are_band_numbers(values: np.ndarray) -> bool:
    """Check for ascending whole numbers that start too low to be nanometres."""
    if len(values) < 2:
        return False
    return bool(values[0] < 100 and (values == np.floor(values)).all() and (np.diff(values) > 0).all())


def split_cells(lines: list[str]) -> Table:
    """Split lines into rows of cells, with no blank row. It raises `csv.Error`."""
    text = re.sub(r"[\[\]{}()]|\.\.\.", " ", "\n".join(lines))  # What a programming language adds.
    text = text.replace("“", '"').replace("”", '"')
    lines = [_without_code(line) for line in text.splitlines()]
    with_digits = [line for line in lines if re.search(r"\d", line) and not _COMMENT.match(line)]
    titles = [line for line in lines if line not in with_digits]
    # Titles have punctuation of their own, so lines of bare numbers decide where there are any.
    bare = [line for line in with_digits if not _WORD_OR_DATE.search(re.sub(UNIT, "", line))]
    sample = [re.sub(r'"[^"]*"', "0", line) for line in bare or with_digits]
    delimiter = _delimiter(sample, titles, is_bare=bool(bare))
    spaces_may_group = delimiter is None and not _are_numbered(sample)

    rows = []
    for line in lines:
        if _COMMENT.match(line):
            is_title = WAVELENGTH_TITLE.search(line) and not re.search(r"\d", line)
            if not is_title:
                continue
            line = line.lstrip("#%/; ")
        cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True), [])
        cells = [cell.strip().strip("'\"").strip() for cell in cells]
        joined = " ".join(cells).rstrip(",")
        if spaces_may_group and is_number(joined):  # As in "1 610".
            cells = [joined]
        rows.append([word for cell in cells for word in _words(cell, delimiter)])
    return [row for row in rows if any(row)]


def _without_code(line: str) -> str:
    """Take a comment, the name of a variable and a closing semicolon off a line."""
    line = _TRAILING_COMMENT.sub("", line).strip(" ")
    line = _ASSIGNMENT.sub("", line)
    return line.rstrip(";") if line.count(";") == 1 else line


def _delimiter(sample: list[str], titles: list[str], is_bare: bool) -> str | None:
    """Find the mark between the cells in a `sample` of lines, or None for spaces. Bare lines hold no words."""
    if not sample:
        return None
    # Where commas seem to part the cells, another mark may be text in a cell, unless every line and the title have it.
    commas = min(line.count(",") for line in sample)
    title = titles[-1] if titles else ""
    title_has_only_commas = 0 < title.count(",") <= commas and not re.search("[\t;|]", title)
    seems_comma_separated = commas > 1 or (title_has_only_commas and not is_bare)
    if not (seems_comma_separated and title_has_only_commas):
        lines_needed = len(sample) if seems_comma_separated else 1
        for mark in "\t;|":
            if sum(mark in line.strip() for line in sample) >= lines_needed:
                return mark
    if any("," in line for line in sample) and not _has_decimal_commas(sample, titles):
        return ","
    return None


def _are_numbered(lines: list[str]) -> bool:
    """Check whether each line starts with its band's number and a space."""
    starts = [int(match[1]) for line in lines if (match := re.match(r"(\d+) ", line))]
    return len(starts) == len(lines) > 2 and are_band_numbers(np.array(starts))


def _words(cell: str, delimiter: str | None) -> list[str]:
    """Split a cell of several numbers. Between spaces, a unit is no cell of its own."""
    if delimiter is None:
        is_unit = re.fullmatch(f"{UNIT},?", cell)
        return [] if not cell or is_unit else [cell.rstrip(",")]
    words = cell.split()
    is_list = len(words) > 1 and not is_number(cell) and all(map(is_number, words))
    return words if is_list else [cell]


def _has_decimal_commas(lines: list[str], titles: list[str]) -> bool:
    """Check whether the commas lie inside numbers, as in "450,5", and not between them, as in "1,450"."""
    lines = [re.sub(UNIT, "", line).strip() for line in lines]
    if any(title.count(",") == 1 and ", " not in title and WAVELENGTH_TITLE.search(title) for title in titles):
        return False  # As under "band,wavelength".
    if len(lines) > 1 and all(map(_NANOMETRES.fullmatch, lines)):
        return not all(re.match(r"\d,", line) for line in lines)
    words = [word.rstrip(",") for line in lines for word in line.split()]
    if not all(map(_WITH_DECIMAL_COMMA.fullmatch, words)):
        return False
    pairs = [word.split(",") for word in words if re.fullmatch(r"\d+,\d+", word)]
    if not pairs:
        return any("," in word for word in words)
    before, after = np.array([[float(digits) for digits in pair] for pair in pairs]).T
    if len(lines) == 1 and len(pairs) == 1:
        are_two_wavelengths = before[0] >= 100 and after[0] >= 300
        return not are_two_wavelengths
    are_numbered_wavelengths = len(pairs) == len(words) and are_band_numbers(before) and after.min() >= 200
    return not are_numbered_wavelengths
