"""Tables as spreadsheets save and open them: reading a CSV of named points, and writing any CSV."""

import csv
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import shapely

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.atomic import atomic
from napari_rpnn.formats.io.text import list_lines, read_text
from napari_rpnn.formats.vectors import crs_by_code, feature_names
from napari_rpnn.scene.features import DEGREES, PIXELS, Feature

_DELIMITERS = ",;\t| "
#: The titles of two columns of coordinates, without units or punctuation, and the CRS that they imply.
_COORDINATES = (
    (r"(decimal|gps)?(lon|long|lng|longitude|longitud|longitudine|laenge|länge)", DEGREES),
    (r"(decimal|gps)?(lat|latitude|latitud|latitudine|breite)", DEGREES),
    (r"(utm|point|coord|map)?(x|e|east|easting|rechtswert|ostwert)(utm|coord|coordinate)?", None),
    (r"(utm|point|coord|map)?(y|n|north|northing|hochwert|nordwert)(utm|coord|coordinate)?", None),
    (r"col|column", PIXELS),
    (r"row", PIXELS),
)
_UNITS = r"\(.*\)|\[.*\]|[\W_]+(dd|deg|degrees?|m|wgs ?84)$|[\W_]"
_SEXAGESIMAL = re.compile(r"""([-+]?\d+)\s*[°ºd: ]\s*([\d.,]+)\s*(?:['′’m: ]\s*(?:([\d.,]+)\s*(?:["″”s]|'')?)?)?""")
_TITLE_LINES = 100  # How far down the titles are looked for.
_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-")


@dataclass(frozen=True)
class _Table:
    """The `titles` of the columns, and the `rows` below them by their line's number."""

    titles: list[str]
    rows: dict[int, list[str]]

    def find(self, pattern: str) -> int | None:
        """Return the first column with such a title."""
        plain = [re.sub(_UNITS, "", title.lower()) for title in self.titles]
        return next((index for index, title in enumerate(plain) if re.fullmatch(pattern, title)), None)

    def column(self, index: int) -> list[str]:
        return [row[index] if index < len(row) else "" for row in self.rows.values()]

    @property
    def coordinates(self) -> tuple[list[int], str | None] | None:
        """The columns of x and y, or the one of WKT, and the CRS that their titles imply."""
        for (first, crs), (second, _) in zip(_COORDINATES[::2], _COORDINATES[1::2], strict=True):
            x = self.find(first)
            y = self.find(second)
            if x is not None and y is not None:
                return [x, y], crs
        wkt = self.find(r"wkt|wktgeom|geometry|geom")
        return None if wkt is None else ([wkt], None)


def read_points(path: Path) -> list[Feature]:
    """Read a table with a row for each plot. One that lacks its coordinates gets an empty geometry."""
    table = _read_table(path)
    assert table.coordinates
    used, crs = table.coordinates
    if len(used) == 1:
        geometries = [_from_wkt(cell, path, line) for line, cell in zip(table.rows, table.column(used[0]), strict=True)]
    else:
        grouping = {mark for index in used for cell in table.column(index) for mark in _grouping_marks(cell)}
        xs, ys = (_numbers(table, index, grouping, path) for index in used)
        geometries = [
            shapely.Point(*xy) if math.isfinite(sum(xy)) else shapely.Point() for xy in zip(xs, ys, strict=True)
        ]
    systems = [crs] * len(geometries)
    if crs is None and (stated := table.find(r"crs|epsg|epsgcode|srid")) is not None:
        used = [*used, stated]
        systems = [_crs(cell, path, line) for line, cell in zip(table.rows, table.column(stated), strict=True)]
    others = {title: table.column(index) for index, title in enumerate(table.titles) if index not in used}
    return list(map(Feature, geometries, feature_names(others, len(geometries)), systems))


def write_table(path: Path, rows: Iterable[Sequence[object]], overwrite: bool) -> None:
    """Write a CSV that a spreadsheet opens as it is: UTF-8 with a BOM, NaN as an empty cell, and text as text."""
    with atomic(path, overwrite) as temporary, temporary.open("w", encoding="utf-8-sig", newline="") as file:
        csv.writer(file).writerows(map(_cell, row) for row in rows)


def _cell(value: object) -> object:
    if isinstance(value, str):  # A spreadsheet would run it as a formula.
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return "" if isinstance(value, float) and math.isnan(value) else value


def _read_table(path: Path) -> _Table:
    """Find the delimiter and the row of titles, which are the first under which coordinates are recognised."""
    lines = list_lines(read_text(path), path.name)
    for number, text in enumerate(lines[:_TITLE_LINES], 1):
        for delimiter in _DELIMITERS:
            titles = _split(text.lstrip("# "), delimiter)
            if _Table(titles, {}).coordinates:
                below = dict(enumerate((_split(row, delimiter) for row in lines[number:]), number + 1))
                rows = {line: row for line, row in below.items() if row != titles and _holds_data(row)}
                return _checked(_Table(titles, rows), path)
    raise InputError(f"{path.name} needs a row of titles, such as name,longitude,latitude or name,x,y.")


def _holds_data(row: list[str]) -> bool:
    """Check that a row is neither blank nor a remark. A plot's name may start with # too."""
    return any(row) and (not row[0].startswith("#") or any(map(_is_number, row[1:])))


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?\d[\d.,]*", cell))


def _checked(table: _Table, path: Path) -> _Table:
    for line, row in table.rows.items():
        if any(row[len(table.titles) :]):
            raise InputError(f"{path.name}, line {line}, has more cells than titles: quote cells that hold a comma.")
    return table


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return [line]


def _numbers(table: _Table, index: int, grouping: set[str], path: Path) -> list[float]:
    """Parse a column of coordinates, with NaN for an empty cell.

    Alone, 368,000 may have a decimal mark. `grouping` holds the marks that other cells show to group thousands.
    """
    # Spreadsheets keep a number as text by ="13.5" or by a leading apostrophe.
    cells = [re.sub(r'^="(.*)"$|^\'', r"\1", cell).replace("\N{MINUS SIGN}", "-") for cell in table.column(index)]
    numbers = []
    for line, cell in zip(table.rows, cells, strict=True):
        try:
            numbers.append(math.nan if cell.lower() in _MISSING else _coordinate(_ungrouped(cell, grouping)))
        except ValueError:
            title = table.titles[index]
            raise InputError(f"{path.name}, line {line}: {title} {cell[:40]!r} is not a number.") from None
    return numbers


def _coordinate(text: str) -> float:
    """Parse a number, or degrees with minutes and seconds. Either may have the letter of its hemisphere."""
    sign = -1 if re.search(r"^[SW]|[SW]$", text) else 1
    text = text.strip("NSEW °º")
    if re.search(r"[°º:]", text) and (match := _SEXAGESIMAL.fullmatch(text)):
        degrees, minutes, seconds = (abs(_decimal(part or "0")) for part in match.groups())
        return (-1 if text.startswith("-") else sign) * (degrees + minutes / 60 + seconds / 3600)
    return sign * _decimal(text)


def _decimal(text: str) -> float:
    """Parse a number whose last point or comma, unless it repeats, is its decimal mark."""
    text = re.sub(r"(?<=\d)[\s'’](?=\d{3}\b)", "", text)
    text = _ungrouped(text, _grouping_marks(text))
    if not re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", text):
        raise ValueError(text)
    return float(text.replace(",", "."))


def _grouping_marks(text: str) -> set[str]:
    """Return the marks that can only group thousands in a number: those that repeat, or that another follows."""
    marks = re.findall(r"[.,]", text)
    return {mark for mark in marks if marks.count(mark) > 1 or mark != marks[-1]}


def _ungrouped(text: str, marks: set[str]) -> str:
    for mark in marks:
        text = re.sub(rf"\{mark}(?=\d{{3}}\b)", "", text)
    return text


def _from_wkt(cell: str, path: Path, line: int) -> shapely.Geometry:
    try:
        return shapely.force_2d(shapely.from_wkt(cell)) if cell else shapely.Point()
    except (shapely.errors.ShapelyError, NotImplementedError):
        raise InputError(f"{path.name}, line {line}: {cell[:40]!r} is not a geometry in WKT.") from None


def _crs(cell: str, path: Path, line: int) -> str | None:
    crs = crs_by_code(cell) if cell else None
    if cell and not crs:
        raise InputError(f"{path.name}, line {line}: {cell[:40]!r} is not an EPSG code.")
    return crs
