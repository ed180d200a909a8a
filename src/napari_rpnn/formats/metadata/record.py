"""The export record: a versioned JSON object for the metadata that a file format has no field for."""

import json
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.pixels import Coding
from napari_rpnn.formats.metadata.units import parse_bands, with_bands
from napari_rpnn.scene.geolocation import Geolocation
from napari_rpnn.scene.raster import Grid, Raster, geolocation_of, with_geolocation

#: Version 2 added the provenance.
EXPORT_VERSION = 2
#: The name of the tag, header field or variable that holds the record.
RECORD_NAME = "napari_rpnn"
# Percent-encoding can triple this, and GDAL reads at most 10 MB for one field of an ENVI header.
_MAX_CHARACTERS = 3_000_000
ExportRecord = dict[str, Any]


def _is_number(value: Any) -> bool:
    return isinstance(value, float) or (isinstance(value, int) and abs(value) < 1e300)


def _is_numbers(value: Any, count: int) -> bool:
    return isinstance(value, list) and len(value) == count and all(map(_is_number, value))


def _is_texts(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(text, str) for text in value)


def unplaced_fields(raster: Raster) -> ExportRecord:
    """Return what only a GeoTIFF has exact fields for: the bands' names and colours, control points and RPCs."""
    located = geolocation_of(raster)
    return {"band_names": raster.band_names, "colours": raster.colours, "geolocation": located and vars(located)}


_FIELD_CHECKS: dict[str, Callable[[Any], bool]] = {
    **dict.fromkeys(("recipe", "sensor", "crs", "acquired"), lambda value: isinstance(value, str)),
    **dict.fromkeys(("wavelengths", "fwhm", "bad"), lambda value: isinstance(value, list)),
    **dict.fromkeys(("scale", "offset", "nodata"), lambda value: _is_number(value) and math.isfinite(value)),
    "suffix": lambda value: isinstance(value, str) and not set(value) & set("/\0"),
    "transform": lambda value: _is_numbers(value, 6),
    "control_points": lambda value: isinstance(value, list) and all(_is_numbers(point, 4) for point in value),
    **dict.fromkeys(("provenance", "geolocation"), lambda value: isinstance(value, dict)),
    **dict.fromkeys(("band_names", "colours"), _is_texts),
}


def dump_record(raster: Raster, *, grid: bool, coding: Coding | None = None, **more: Any) -> str:
    """Return a raster's record as ASCII JSON.

    It repeats nothing that the format holds itself, since other software may edit that later. The geotransform and
    CRS are included only with `grid`, and the band metadata, scale, time and control points only with `coding`.
    """
    record: ExportRecord = {"version": EXPORT_VERSION, "recipe": raster.recipe, "sensor": raster.sensor, **more}
    if raster.toolbox_phase:
        record["toolbox_phase"] = True
    if grid and raster.grid:
        record |= {"transform": [float(term) for term in raster.grid.transform], "crs": raster.grid.crs}
    if coding:
        record |= {"acquired": raster.acquired, **unplaced_fields(raster)}
        for key, values in (("wavelengths", raster.wavelengths), ("fwhm", raster.fwhm), ("bad", raster.bad)):
            record[key] = None if values is None else np.asarray(values).tolist()
        if coding.nodata is not None and np.isfinite(coding.nodata):
            record |= {"scale": coding.scale, "offset": coding.offset, "nodata": coding.nodata}
    record["provenance"] = raster.provenance
    text = json.dumps({key: value for key, value in record.items() if value is not None})
    if len(text) > _MAX_CHARACTERS:
        raise InputError(
            f"The settings and provenance of {raster.name} take {len(text):,} characters, "
            f"and an export holds at most {_MAX_CHARACTERS:,}."
        )
    return text


def parse_record(text: str | None, name: str) -> ExportRecord:
    """Parse and check the record of the file called `name`. It is empty for a file that other software wrote."""
    if not text:
        return {}
    damaged = InputError(f"{name} is damaged: its {RECORD_NAME} field cannot be read.")
    try:
        record = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise damaged from error
    if not isinstance(record, dict) or not isinstance(version := record.get("version"), int):
        raise damaged
    if version > EXPORT_VERSION:
        raise InputError(
            f"{name} has format version {version}, and this napari-rpnn reads up to {EXPORT_VERSION}: upgrade it."
        )
    if not all(check(record[key]) for key, check in _FIELD_CHECKS.items() if key in record):
        raise damaged
    has_coding = [key in record for key in ("scale", "offset", "nodata")]
    if any(has_coding) and not all(has_coding):
        raise damaged
    return record


def apply_record(record: ExportRecord, raster: Raster) -> Raster:
    """Return the raster with all that the record says of it. The file's own band metadata comes first."""
    if not record:
        return raster
    fields: dict[str, Any] = {key: record.get(key) for key in ("recipe", "provenance", "sensor")}
    if "transform" in record:
        a, b, c, d, e, f = map(float, record["transform"])
        fields["grid"] = Grid((a, b, c, d, e, f), record.get("crs"))
    fields["acquired"] = record.get("acquired", raster.acquired)
    for key in ("band_names", "colours"):
        if len(record.get(key, ())) == len(raster.data):
            fields[key] = tuple(record[key])
    try:
        located = Geolocation.from_dict(record.get("geolocation"))
        located = located or Geolocation.in_degrees(record.get("control_points", ()))  # As release 0.2 wrote them.
        raster = with_geolocation(raster, located or raster.geolocation)
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(f"{raster.name} is damaged: its control points cannot be read.") from error
    good = [int(not bad) for bad in record.get("bad", ())]
    bands = parse_bands(raster.name, len(raster.data), record.get("wavelengths"), "nm", record.get("fwhm"), good)
    return replace(with_bands(raster, bands), toolbox_phase=bool(record.get("toolbox_phase")), **fields)
