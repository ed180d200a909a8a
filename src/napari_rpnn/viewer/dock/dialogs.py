"""Asking for file names, and saving tables."""

import csv
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from qtpy.QtWidgets import QApplication, QFileDialog

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.atomic import atomic
from napari_rpnn.viewer.control.controller import Controller

_STACK = "TIFF stack for Fiji (*.tif)"
#: The filters of a dialog, each with the suffix to add to a name that has none.
CUBE_FILTERS = {
    "GeoTIFF (*.tif *.tiff)": ".tif",
    _STACK: ".tif",
    "ENVI (*.img *.hdr)": ".img",
    "MATLAB (*.mat)": ".mat",
}
TABLE_FILTERS = {"CSV (*.csv)": ".csv"}
SETTINGS_FILTERS = {"Settings (*.json)": ".json"}


@dataclass(frozen=True)
class SaveTarget:
    """Where to save, whether the user agreed to replace a file there, and the format if the suffix is ambiguous."""

    path: Path
    overwrite: bool
    format: str | None


def ask_open(title: str, filters: str) -> Path | None:
    name, _ = QFileDialog.getOpenFileName(QApplication.activeWindow(), title, "", f"{filters};;All files (*)")
    return Path(name) if name else None


def ask_save(controller: Controller, title: str, suggestion: str, filters: Mapping[str, str]) -> SaveTarget | None:
    """Ask where to save, starting beside the cube's file and refusing the inputs."""
    own, run = raster.files if (raster := controller.selection.raster) else (), controller.run
    start = own[0].with_name(f"{own[0].stem}-{suggestion}") if own else suggestion
    inputs = [path for path in (*own, *(run.scene.files if run else ())) if path.suffix != ".json"]
    name, chosen = QFileDialog.getSaveFileName(QApplication.activeWindow(), title, str(start), ";;".join(filters))
    if not name:
        return None
    path = Path(name)
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise InputError(f"{path} is an input, and is never overwritten: choose another name.")
    if not any(f"*{path.suffix.lower()}{end}" in known for known in filters for end in " )"):
        path = path.with_name(path.name + filters.get(chosen, next(iter(filters.values()))))
    stack = chosen == _STACK and path.suffix.lower() in (".tif", ".tiff")
    # The dialog confirmed overwriting only for the exact name that it returned.
    return SaveTarget(path, path == Path(name) and path.exists(), "stack" if stack else None)


def write_table(target: SaveTarget, rows: Iterable[Sequence[object]]) -> None:
    """Save rows as CSV, with an empty cell for a missing number."""
    with atomic(target.path, target.overwrite) as path, path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([_cell(value) for value in row] for row in rows)


def _cell(value: object) -> object:
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"  # A spreadsheet would run it as a formula.
    return "" if isinstance(value, float) and math.isnan(value) else value
