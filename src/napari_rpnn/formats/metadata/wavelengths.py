"""Lists of wavelengths, as people type them or save them from a spreadsheet or an editor."""

import csv
import os
import re
import unicodedata
from pathlib import Path

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.text import list_lines, read_text
from napari_rpnn.formats.metadata.header import is_header, list_items, parse_header
from napari_rpnn.formats.metadata.units import UNIT, to_nm

_NUMBER = re.compile(rf"([-+]?(?:\d[\d.,' ]*|[.,]\d+)(?:e[-+]?\d+)?) ?({UNIT})?", re.IGNORECASE)
_WANTED = re.compile(r"wave|wellenl|longueur|longitud de|lunghezza|lambda|λ|cent(er|re|ral)|\b(c?wv?l|cw)", re.I)
_UNWANTED = re.compile(r"fwhm|width|\b(min|max|start|end|lower|upper|index|number|id)\b", re.IGNORECASE)
_TYPO = re.compile(r"(?!\d+[-/.]\d+[-/.]\d+)\d\S*|#[A-Z/0]+[!?]?|nan", re.IGNORECASE)
_MAX_NUMBERS = 100_000
_Table = list[list[str]]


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
            cells = _choose(_table(list_lines(text, name)), name)
        except csv.Error as error:
            raise InputError(f"{name} is not a list of wavelengths: {error}.") from error
    if not cells:
        raise InputError(f"{name} holds no wavelengths.")
    return to_nm(_values(cells, name), units, name=name, empty_slots=empty_slots)


def _number(cell: str) -> float | None:
    """Parse a number with a decimal point or comma, and maybe grouped thousands and a unit."""
    if not (match := _NUMBER.fullmatch(cell)):
        return None
    digits = match[1].strip()
    if re.fullmatch(r"\d{1,2}([' ]\d{3}([.,]\d+)?|,\d{3}\.\d+|\.\d{3},\d+)", digits):
        digits = re.sub(r"\D", "", digits, count=1)
    try:
        value = float(digits.replace(",", "."))
    except ValueError:
        return None
    return value if abs(value) < 1e100 else None


def _values(cells: list[str], name: str) -> np.ndarray:
    numbers = [_number(cell) for cell in cells]
    if None in numbers:
        at = numbers.index(None)
        raise InputError(f"{name} has {cells[at][:30]!r} as wavelength {at + 1}, where a number is needed.")
    values = np.array(numbers, float)
    # Among nanometres, "1,002" has grouped thousands and "1.6 um" has its own unit.
    thousands = [bool(re.fullmatch(r"[1-9][.,]\d{3}( ?nm)?|[\d.,]+ ?[uμ]m", cell)) for cell in cells]
    return np.where(thousands, values * 1000, values).round(9) if values.max() >= 100 else values


def _table(lines: list[str]) -> _Table:
    """Split lines into rows of cells, with no blank row."""
    text = re.sub(r"[\[\]{}()]|\.\.\.", " ", "\n".join(lines)).replace("“", '"').replace("”", '"')
    lines = [re.sub(r"(?<=\d) +(#|%|//).*", "", line).strip(" ") for line in text.splitlines()]
    lines = [re.sub(r"^[^\d,;\t=:]+[=:]\s*(?=[\d.]+\s*(nm)?[,; ])", "", line) for line in lines]
    lines = [line.rstrip(";") if line.count(";") == 1 else line for line in lines]
    data = [line for line in lines if re.search(r"\d", line) and not _comment(line)]
    # Titles have punctuation of their own, so lines of bare numbers decide where there are any.
    bare = [line for line in data if not re.search(r"[^\W\d_]{2}|\d[-/:]\d", re.sub(UNIT, "", line))]
    sample = [re.sub(r'"[^"]*"', "0", line) for line in bare or data]
    titles = [line for line in lines if line not in data]
    # A mark that the titles lack, or that only a few lines of comma-separated cells have, is text in a cell.
    commas = min((line.count(",") for line in sample), default=0)
    by_title = any(0 < title.count(",") <= commas and not re.search("[\t;|]", title) for title in titles[-1:])
    needed = len(sample) + by_title if commas > 1 or (by_title and not bare) else 1
    delimiter = next((mark for mark in "\t;|" if 0 < needed <= sum(mark in line.strip() for line in sample)), None)
    if delimiter is None and any("," in line for line in sample) and not _decimal_commas(sample, titles):
        delimiter = ","
    # A space groups thousands, as in "1 610", unless what comes before it counts the lines.
    starts = [int(match[1]) for line in sample if (match := re.match(r"(\d+) ", line))]
    numbered = len(starts) == len(sample) > 2 and _is_index(np.array(starts))
    rows = []
    for line in lines:
        if _comment(line) and (re.search(r"\d", line) or not _WANTED.search(line)):
            continue
        cells = next(csv.reader([line.lstrip("#%/; " if _comment(line) else "")], _dialect(delimiter)), [])
        cells = [cell.strip().strip("'\"").strip() for cell in cells]
        if not (delimiter or numbered) and _number(whole := " ".join(cells).rstrip(",")) is not None:
            cells = [whole]
        rows.append([part for cell in cells for part in _words(cell, delimiter)])
    return [row for row in rows if any(row)]


def _dialect(delimiter: str | None) -> type[csv.Dialect]:
    return type("Dialect", (csv.excel,), {"delimiter": delimiter or " ", "skipinitialspace": True})


def _comment(line: str) -> bool:
    return bool(re.match(r"#(?![,;\t]|[A-Z/0]+[!?]?$)|%|//|; *[A-Za-z]{3}|sep=", line))


def _words(cell: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [] if not cell or re.fullmatch(f"{UNIT},?", cell) else [cell.rstrip(",")]
    words = cell.split()
    several = len(words) > 1 and _number(cell) is None and all(_number(word) is not None for word in words)
    return words if several else [cell]


def _decimal_commas(lines: list[str], titles: list[str]) -> bool:
    """Check whether the commas lie inside numbers, as in "450,5", and not between them, as in "1,450"."""
    lines = [re.sub(UNIT, "", line).strip() for line in lines]
    if any(title.count(",") == 1 and _WANTED.search(title) and ", " not in title for title in titles):
        return False
    grouped = r"\d{3}(\.\d+)?|[12],\d{3}(\.\d+)?|[12]\.\d{3},\d+|\d{3},\d+"
    if len(lines) > 1 and all(re.fullmatch(grouped, line) for line in lines):
        return not all(re.match(r"\d,", line) for line in lines)
    words = [word.rstrip(",") for line in lines for word in line.split()]
    if not all(re.fullmatch(r"\d+(,\d+)?([eE][-+]?\d+)?|\d\.\d{3},\d+", word) for word in words):
        return False
    pairs = [(float(m[1]), float(m[2])) for word in words if (m := re.fullmatch(r"(\d+),(\d+)", word))]
    if not pairs:
        return any("," in word for word in words)
    first, second = np.array(pairs).T
    if len(lines) == 1 and len(pairs) == 1:
        return not (first[0] >= 100 and second[0] >= 300)
    return not (len(pairs) == len(words) and _is_index(first) and second.min() >= 200)


def _is_index(values: np.ndarray) -> bool:
    return bool(
        len(values) > 1 and values[0] < 100 and (values == np.floor(values)).all() and (np.diff(values) > 0).all()
    )


def _choose(rows: _Table, name: str) -> list[str]:
    """Pick the cells of a table that hold the wavelengths."""

    def numeric(row: list[str]) -> list[str]:
        return [cell for cell in row if _number(cell) is not None]

    def wanted(cell: str) -> bool:
        return bool(_WANTED.search(cell := cell.replace("_", " ")) and not _UNWANTED.search(cell))

    def titled(row: list[str]) -> bool:
        return sum(bool(re.match(r"[^\W\d]{2}", cell)) for cell in row) > max(1, len(numeric(row)))

    # What pandas calls a column without a name. Further zeros show that it is an empty slot.
    if rows[:1] in ([["0"]], [["", "0"]]) and ["0"] not in rows[1:]:
        rows = rows[1:]
    # A mistyped first or last number must not pass for a title or a footer.
    full = [i for i, row in enumerate(rows) if numeric(row) or (len(row) == 1 and _TYPO.fullmatch(row[0]))]
    if not any(map(numeric, rows)):
        return []
    # A title or a footer may hold a number, such as a year, but it has another width than the table.
    width = len(rows[full[len(full) // 2]])
    full = [i for i in full if len(rows[i]) == width or numeric(rows[i][:1]) or len(numeric(rows[i])) > 1]
    full = [i for i in full if len(rows[i]) == width or not titled(rows[i])] or full
    top = full[0]
    if width == 1 and top > 1 and wanted(rows[top - 2][0]):  # Between a title and its numbers, only a unit.
        top -= not re.search(rf"{UNIT}|^[-=]{{3}}", rows[top - 1][0]) and not wanted(rows[top - 1][0])
    titles = rows[:top]
    body = rows[top : full[-1] + 1]
    labelled = [row for row in body if wanted(row[0])]
    if len(labelled) == 1 and (len(body) == 1 or len(numeric(labelled[0])) > 1):
        body = labelled
        titles = []
    width = max(map(len, body))
    columns = [[row[i] if i < len(row) else "" for row in body] for i in range(width)]
    for title in reversed(titles):
        named = [i for i, cell in enumerate(title) if wanted(cell)]
        if len(named) == 1 and 1 < len(title) == len(body[0]) and numeric(columns[named[0]]):
            return columns[named[0]]
    flat = [cell for row in body for cell in row if cell]
    if len(body) == 1:
        return flat[next((i for i, cell in enumerate(flat) if _number(cell) is not None), 0) :]
    columns = [column for column in columns if numeric(column)]
    if len(columns) == 1:
        return columns[0]
    if len(body) <= 3 and len(columns) > len(body) and (row := _centres([numeric(row) for row in body])):
        return row
    if column := _centres(columns):
        return column
    if len(numeric(flat)) == len(flat):
        steps = np.sign(np.diff(_values(flat, name)))
        if len(body[-1]) < len(body[0]) or abs(steps.mean()) > 0.8:  # One list, wrapped over several lines.
            return flat
    raise InputError(f"{name} has several columns of numbers: keep one, or title it 'wavelength'.")


def _centres(series: _Table) -> list[str] | None:
    """Pick the one series that is left when band numbers and band widths are set aside, if there is just one."""
    if len({len(cells) for cells in series}) != 1:
        return None
    pairs = [(cells, np.array([_number(cell) for cell in cells], float)) for cells in series]
    if len(pairs) > 1 and _is_index(pairs[0][1]):
        pairs = pairs[1:]
    (cells, values), *others = pairs
    smaller = (not (other >= values / 2).any() or np.isin(other, (0, 1)).all() for _, other in others)
    return cells if all(smaller) else None
