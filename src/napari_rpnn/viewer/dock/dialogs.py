"""Asking for file names."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from qtpy.QtWidgets import QApplication, QFileDialog

from napari_rpnn.errors import InputError
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.layers.layer_input import source_paths

#: The filters whose suffix does not tell the format.
_FORMATS = {"Cloud Optimized GeoTIFF (*.tif)": "cog", "TIFF stack for Fiji (*.tif)": "stack"}
#: The filters of a dialog, each with the suffix to add to a name that has none.
CUBE_FILTERS = {
    "GeoTIFF (*.tif *.tiff)": ".tif",
    "Compact, for GDAL and QGIS (*.vrt)": ".vrt",
    **dict.fromkeys(_FORMATS, ".tif"),
    "ENVI (*.img *.hdr)": ".img",
    "MATLAB (*.mat)": ".mat",
}
VECTOR_FILES = "*.geojson *.json *.shp *.gpkg *.kml *.kmz *.zip"
IMAGE_FILTERS = {"GeoTIFF (*.tif *.tiff)": ".tif", "ENVI (*.img *.hdr)": ".img"}
REPORT_FILTERS = {"Web page (*.html)": ".html"}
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
    """Ask where to save, starting beside the cube's file or its product's folder, and refusing the inputs."""
    pair = controller.pair
    cube_files = pair.raster.files if pair.raster else ()
    opened = [*map(Path, source_paths(pair.cube)), *cube_files] if pair.raster else []
    start = opened[0].parent / f"{opened[0].stem}-{suggestion}" if opened else suggestion
    run_files = controller.run.scene.files if controller.run else ()
    inputs = [path for path in (*cube_files, *run_files) if path.suffix != ".json"] + pair.plot_files
    name, chosen = QFileDialog.getSaveFileName(QApplication.activeWindow(), title, str(start), ";;".join(filters))
    if not name:
        return None
    path = Path(name)
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise InputError(f"{path} is an input, and is never overwritten: choose another name.")
    if path.suffix.lower() not in re.findall(r"\*(\.\w+)", " ".join(filters)):
        path = path.with_name(path.name + filters.get(chosen, next(iter(filters.values()))))
    format = _FORMATS.get(chosen) if path.suffix.lower() in (".tif", ".tiff") else None
    # The dialog confirmed overwriting only for the exact name that it returned.
    return SaveTarget(path, path == Path(name) and path.exists(), format)
