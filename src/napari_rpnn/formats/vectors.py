"""Reading points and polygons: GeoJSON, KML, shapefiles and GeoPackages, also in a zip.

GDAL picks a driver by a file's contents, and some drivers open whatever a file names: its GeoJSON driver fetches a
linked CRS. So pyogrio gets only copies of the two binary formats, each checked by its first bytes.
"""

import json
import re
import shutil
import sqlite3
import tempfile
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
import shapely
from rasterio.crs import CRS

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.folders import find_beside
from napari_rpnn.formats.io.guard import DamagedFileError, reading
from napari_rpnn.formats.io.storage import first_bytes
from napari_rpnn.formats.io.text import read_text, read_xml
from napari_rpnn.scene.features import DEGREES, Feature

_SHAPEFILE = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_MAIN_FILES = (".shp", ".gpkg", ".kml", ".geojson", ".json")
VECTOR_SUFFIXES = (*_SHAPEFILE, *_MAIN_FILES, ".kmz", ".zip")
_MAX_UNPACKED_BYTES = 2 << 30
_SHAPEFILE_MAGIC = b"\0\0\x27\x0a"
_BOM_OR_SPACE = b"\xef\xbb\xbf\xff\xfe \t\r\n"
# The titles of a column of names, the likeliest first.
_NAME_TITLES = (
    r"(plot|site|station|sample|point|field)?name|nom|nome|nombre",
    r"(plot|site|station|sample|point|field|parcel)(id|no|nr|number|code)?|label",
    r"id|code|.*name",
)
#: The features of each layer that has any, by the layer's name.
Layers = dict[str, list[Feature]]


def read_vectors(path: Path) -> Layers:
    """Read every layer of a vector file. Heights are dropped."""
    with reading(path.name):
        if path.suffix.lower() in _SHAPEFILE[1:]:
            path = next(iter(find_beside(path, f"{path.stem}.shp")), path.with_suffix(".shp"))
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a file: name a GeoJSON, shapefile, GeoPackage or KML file.")
        layers = _read_zip(path) if first_bytes(path).startswith(b"PK") else _read_file(path)
    return {name: features for name, features in layers.items() if features}


def vector_files(path: Path) -> list[Path]:
    """List the files that a vector file consists of."""
    if path.suffix.lower() not in _SHAPEFILE:
        return [path]
    return find_beside(path, *(path.stem + suffix for suffix in _SHAPEFILE))


def parse_geojson(text: str, name: str) -> list[Feature]:
    """Parse a geometry, a feature or a collection. Without a member `crs` the CRS is left open, as many lack it."""
    try:
        document = json.loads(text)
        crs = _geojson_crs(document.get("crs"), name)
        entries = document["features"] if document["type"] == "FeatureCollection" else [document]
        entries = [entry if entry["type"] == "Feature" else {"geometry": entry} for entry in entries]
        geometries = [entry["geometry"] and shapely.geometry.shape(entry["geometry"]) for entry in entries]
        rows = [{**(entry.get("properties") or {})} for entry in entries]
        for row, entry in zip(rows, entries, strict=True):
            row.setdefault("id", entry.get("id"))
        return _features(geometries, _columns(rows), crs)
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError, shapely.errors.ShapelyError) as error:
        raise InputError(f"{name} is not GeoJSON, or is damaged.") from error


def crs_by_code(text: str) -> str | None:
    """Parse a CRS such as "32633", "EPSG:32633", its URN or its WKT. Nothing that it names is opened."""
    code = re.fullmatch(r"(?:.*(EPSG|ESRI)\b.*?[:/ ])?(\d{4,6})", text.strip(), re.IGNORECASE)
    try:
        if re.search(r"CRS:?84$|^WGS ?84$", text.strip(), re.IGNORECASE):
            return DEGREES
        return (CRS.from_authority((code[1] or "EPSG").upper(), code[2]) if code else CRS.from_wkt(text)).to_wkt()
    except ValueError:
        return None


def feature_names(columns: Mapping[str, Any], count: int) -> list[str]:
    """Pick the column of names from a table, by its title or else as the first text that tells the rows apart."""
    texts = {title: [_as_text(value) for value in values] for title, values in columns.items()}
    titled = [
        title
        for pattern in _NAME_TITLES
        for title in texts
        if re.fullmatch(pattern, re.sub(r"[\W_]", "", title.lower())) and any(texts[title])
    ]
    worded = [title for title, values in columns.items() if any(isinstance(cell, str) and cell for cell in values)]
    telling = [title for title in titled or worded if len(set(texts[title])) == count]
    return next((texts[title] for title in (*telling, *titled)), [""] * count)


def _as_text(value: Any) -> str:
    if isinstance(value, float | np.floating):  # A column of whole numbers is read as floats if one is missing.
        return "" if np.isnan(value) else f"{value:.15g}"
    return "" if value is None else str(value).strip()


def _columns(rows: list[dict[str, Any]]) -> dict[str, list[Any]]:
    """Turn a table from rows to columns. A row need not have every title."""
    titles = dict.fromkeys(title for row in rows for title in row)
    return {title: [row.get(title) for row in rows] for title in titles}


def _features(geometries: Any, columns: Mapping[str, Any], crs: str | None) -> list[Feature]:
    if not np.isfinite(shapely.get_coordinates([geometry for geometry in geometries if geometry])).all():
        raise ValueError("a coordinate is not a number")
    return [
        Feature(shapely.force_2d(geometry) if geometry else shapely.Point(), name, crs)
        for geometry, name in zip(geometries, feature_names(columns, len(geometries)), strict=True)
    ]


def _geojson_crs(member: Any, name: str) -> str | None:
    if not member:
        return None
    stated = member["properties"]
    if not (crs := crs_by_code(str(stated.get("name", stated.get("code"))))):
        raise InputError(f"The CRS of {name} is unknown: save it in longitude and latitude, or with an EPSG code.")
    return crs


def _read_file(path: Path) -> Layers:
    start = first_bytes(path)
    if start.startswith(_SHAPEFILE_MAGIC):
        parts = {f"copy{file.suffix.lower()}": file for file in vector_files(path)} | {"copy.shp": path}
        if "copy.shx" not in parts:
            raise InputError(f"{path.name} needs {path.stem}.shx beside it: copy all the files of the shapefile.")
        return {path.stem: next(iter(_read_copy(parts, "copy.shp").values()), [])}
    if start.startswith(b"SQLite format 3\0"):
        files = [path, *find_beside(path, f"{path.name}-wal")]  # The second is there while QGIS has it open.
        return _read_copy(dict(zip(("copy.gpkg", "copy.gpkg-wal"), files, strict=False)), "copy.gpkg")
    letters = start.replace(b"\0", b"").lstrip(_BOM_OR_SPACE)  # UTF-16 has a 0 beside each.
    if letters.startswith(b"{"):
        return {path.stem: parse_geojson(read_text(path), path.name)}
    if letters.startswith(b"<") and (root := read_xml(path)).tag in ("kml", "Document", "Folder", "Placemark"):
        return {path.stem: _read_kml(root)}
    raise InputError(f"{path.name} is not a GeoJSON, shapefile, GeoPackage or KML file.")


def _read_zip(path: Path) -> Layers:
    layers = {}
    with zipfile.ZipFile(path) as archive, tempfile.TemporaryDirectory(prefix="napari-rpnn-") as folder:
        members = [
            member
            for member in archive.infolist()
            if member.filename.lower().endswith(_SHAPEFILE + _MAIN_FILES) and Path(member.filename).name[0] != "."
        ]
        if sum(member.file_size for member in members) > _MAX_UNPACKED_BYTES:
            raise InputError(f"{path.name} unpacks to over {_MAX_UNPACKED_BYTES >> 30} GB: save the part you need.")
        files = [Path(archive.extract(member, folder)) for member in members]
        main = [file for file in files if file.suffix.lower() in _MAIN_FILES]
        for file in [file for file in main if file.suffix.lower() != ".json"] or main:  # JSON may be metadata.
            for name, features in _read_file(file).items():
                layers[str(file.relative_to(folder)) if name in layers else name] = features
    if not layers:
        raise InputError(f"{path.name} holds no GeoJSON, shapefile, GeoPackage or KML file.")
    return layers


def _read_copy(parts: dict[str, Path], main: str) -> Layers:
    """Read some files with pyogrio, under new names in a temporary folder."""
    import pyogrio

    layers = {}
    with tempfile.TemporaryDirectory(prefix="napari-rpnn-") as folder, warnings.catch_warnings(action="ignore"):
        for name, file in parts.items():
            shutil.copyfile(file, Path(folder, name))
        copy = Path(folder, main)
        try:
            if copy.suffix == ".gpkg":
                _check_geopackage(copy, parts[main].name)
            for layer, kind in pyogrio.list_layers(copy):
                if kind:
                    about, _, shapes, values = pyogrio.raw.read(copy, layer=layer, force_2d=True)
                    columns = dict(zip(about["fields"], values, strict=True))
                    crs = crs_by_code(about["crs"]) if about["crs"] and "Undefined" not in about["crs"] else None
                    layers[layer] = _features(shapely.from_wkb(shapes, on_invalid="fix"), columns, crs)
        except InputError:
            raise
        except (RuntimeError, ValueError, sqlite3.Error, shapely.errors.ShapelyError) as error:
            raise DamagedFileError(str(error).replace(str(copy), parts[main].name)) from None
    return layers


def _check_geopackage(path: Path, name: str) -> None:
    """Refuse another kind of database, and a virtual table, which may stand for any dataset."""
    with closing(sqlite3.connect(path)) as database:
        tables = dict(database.execute("SELECT name, sql FROM sqlite_master WHERE sql IS NOT NULL"))
    if "gpkg_contents" not in tables:
        raise InputError(f"{name} is a database, but not a GeoPackage.")
    if any(re.search(r"\bVirtual(OGR|Shape|Text|Dbf|XL)|\bogr_geocode", sql, re.IGNORECASE) for sql in tables.values()):
        raise InputError(f"{name} has a table that may open other datasets: save its layer as a new GeoPackage.")


def _read_kml(root: Element) -> list[Feature]:
    marks = list(root.iter("Placemark"))
    try:
        parts = [list(_kml_geometries(mark)) for mark in marks]
        geometries = [of_mark[0] if len(of_mark) == 1 else shapely.GeometryCollection(of_mark) for of_mark in parts]
        rows = [
            {"name": mark.findtext("name")}
            | {field.get("name", ""): "".join(field.itertext()) for field in mark.iterfind("ExtendedData//SimpleData")}
            | {field.get("name", ""): field.findtext("value") for field in mark.iterfind("ExtendedData/Data")}
            for mark in marks
        ]
        return _features(geometries, _columns(rows), DEGREES)
    except (ValueError, IndexError, shapely.errors.ShapelyError):
        raise DamagedFileError("the coordinates of a placemark cannot be read") from None


def _kml_geometries(parent: Element) -> Iterator[shapely.Geometry]:
    def places(element: Element) -> np.ndarray:
        tuples = re.sub(r"\s*,\s*", ",", element.findtext("coordinates", "")).split()
        return np.array([place.split(",")[:2] for place in tuples], float)

    for child in parent:
        if child.tag == "MultiGeometry":
            yield from _kml_geometries(child)
        elif child.tag == "Point":
            yield shapely.Point(places(child)[0])
        elif child.tag == "LineString":
            yield shapely.LineString(places(child))
        elif child.tag == "LinearRing":
            yield shapely.Polygon(places(child))
        elif child.tag == "Polygon":
            holes = [places(ring) for ring in child.iterfind("innerBoundaryIs/LinearRing")]
            yield shapely.Polygon(places(child.findall("outerBoundaryIs/LinearRing")[0]), holes)
