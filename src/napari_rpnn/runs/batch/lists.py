"""Reading a list of scenes, as people type it or spreadsheets save it."""

import csv
import re
from pathlib import Path

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.text import list_lines, read_text
from napari_rpnn.runs.batch.scenes import BatchScene, named_scene
from napari_rpnn.runs.inputs.images import as_path

LIST_SUFFIXES = (".txt", ".csv", ".tsv", ".lst", ".list")
#: The titles of a list's columns, without punctuation and without a word such as "file".
_TITLES = {
    "cube": r"hsi?|msi?|cube|hyperspectral|multispectral|vnir|swir\d?",
    "pan": r"pan(chromatic)?|sharp|rgb|ortho(photo)?|s2|sentinel2",
    "wavelengths": r"wavelengths?(list)?|wvl|wl",
}
_IGNORED = ""  # The role of a column with any other title.
_LONGEST_LINE = 20_000  # In characters. It holds any three paths, and the csv module raises for a huge cell.


def scenes_in_list(path: Path) -> list[BatchScene]:
    """Read a list of scenes, with paths relative to its folder. Untitled columns are cube, PAN and wavelengths."""
    folder = path.parent
    scenes: list[BatchScene] = []
    roles: list[str] = []
    titles_delimiter = None
    for number, raw in enumerate(list_lines(read_text(path), path.name), 1):
        line = raw.strip(" ")
        if not line.strip() or line.startswith(("#", "sep=")):
            continue
        delimiter = titles_delimiter or _delimiter(line)
        cells = [line.strip()] if _exists(folder / line) else _cells(line, delimiter)
        if not any(cells):
            continue
        has_paths = re.search(r"[/\\]|\.\w", line) or (cells[0] and _exists(folder / cells[0]))
        if scenes or roles or has_paths:
            scenes.append(_scene_of(cells, roles or list(_TITLES), folder, f"Line {number} of {path.name}"))
        else:  # The titles, or a heading above them.
            roles = _column_roles(cells)
            titles_delimiter = delimiter if roles and len(cells) > 1 else None
    return scenes


def _scene_of(cells: list[str], roles: list[str], folder: Path, where: str) -> BatchScene:
    """Return the scene on one line, which messages call `where`."""
    if any(cells[len(roles) :]) and _IGNORED not in roles:
        raise InputError(
            f"{where} has more cells than a cube, a PAN and a wavelength list: "
            "give the columns titles, such as hs, pan and note."
        )

    def files(wanted: str) -> list[Path]:
        named = (cell for role, cell in zip(roles, cells, strict=False) if cell and role == wanted)
        return [folder / as_path(cell) for cell in named]

    cubes = files("cube")
    pans = files("pan")
    lists = files("wavelengths")
    if not cubes:
        raise InputError(f"{where} names no cube: its column is the first, or is titled hs.")
    return named_scene(cubes[0], pans[0] if pans else None, lists[0] if lists else None, cubes[1:] + pans[1:])


def _cells(line: str, delimiter: str) -> list[str]:
    row = next(csv.reader([line[:_LONGEST_LINE]], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in row]


def _delimiter(line: str) -> str:
    unquoted = re.sub(r'"[^"]*"', "", line)
    return next((mark for mark in "\t;," if mark in unquoted), " ")


def _column_roles(titles: list[str]) -> list[str]:
    """Return each column's role, or none where no title is known. Without a cube's title, the first may be it."""
    roles = [_role_of_title(title) for title in titles]
    if not any(roles):
        return []
    if "cube" not in roles and roles[0] == _IGNORED:
        roles[0] = "cube"
    return roles


def _role_of_title(title: str) -> str:
    word = re.sub(r"[\W_]|file(name)?|path|image", "", title.lower())
    return next((role for role, known in _TITLES.items() if re.fullmatch(known, word)), _IGNORED)


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:  # A line may be too long for a name.
        return False
