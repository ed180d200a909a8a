"""Reading any local raster through GDAL: its scale, nodata, masks, wavelengths and georeferencing."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.enums import ColorInterp, MaskFlags

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io import gdal
from napari_rpnn.formats.io.offline import open_local
from napari_rpnn.formats.io.pixels import Coding, StoredBands, drop_flagged, guarded_cube
from napari_rpnn.formats.metadata import record
from napari_rpnn.formats.metadata.header import Header, find_headers, header_bands, header_names, read_header
from napari_rpnn.formats.metadata.labels import COLOURS, names_in
from napari_rpnn.formats.metadata.units import BandMetadata, from_labels, parse_bands, with_bands
from napari_rpnn.formats.readers.envi import header_codings, header_grid
from napari_rpnn.formats.readers.pages import TiffPages
from napari_rpnn.notices import note, warning
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.orientation import Orientation
from napari_rpnn.scene.raster import Raster, with_geolocation

_PICTURE_DRIVERS = ("PNG", "WEBP", "GIF", "BMP")
#: A mask has clear and masked ground, and nodata.
_MASK_VALUES = 3
#: What sets a picture upright, for each EXIF orientation but the upright one.
_ORIENTATIONS = {
    "2": Orientation(flip_cols=True),
    "3": Orientation(flip_rows=True, flip_cols=True),
    "4": Orientation(flip_rows=True),
    "5": Orientation(transpose=True),
    "6": Orientation(transpose=True, flip_cols=True),
    "7": Orientation(transpose=True, flip_rows=True, flip_cols=True),
    "8": Orientation(transpose=True, flip_rows=True),
}
_TIME_TAGS = ("start_time", "acquisition_time", "ACQUISITIONDATETIME")


def read_with_gdal(
    path: Path, driver: str | None, pan_shape: Sequence[int] | None = None, vendor: Sequence[Coding] = ()
) -> Raster:
    """Open a file without reading its pixels.

    Args:
        path: The file.
        driver: GDAL's driver, or None for any that reads local files.
        pan_shape: The PAN's (rows, cols), which settle the order of the axes where a TIFF stack does not.
        vendor: What a product's metadata says of each band's coding, or of all alike.
    """
    pages = TiffPages(path) if driver == "GTiff" else None
    with gdal.session():
        return read_dataset(open_local(path, driver), path, pages, pan_shape, vendor)


def read_dataset(
    image: gdal.GdalArray,
    path: Path,
    pages: TiffPages | None = None,
    pan_shape: Sequence[int] | None = None,
    vendor: Sequence[Coding] = (),
) -> Raster:
    """Take an open dataset, as `read_with_gdal` does. `pages` are those of a TIFF file."""
    name = path.name
    with gdal.session():
        source = image.source
        imagej = pages.imagej if pages else {}
        tags = source.tags(ns="IMAGERY") | source.tags()
        ours = record.parse_record(tags.get(record.RECORD_NAME), name)
        header_path, header = (None, {}) if ours else _header(path, pages.shape if pages else (1, *image.shape))
        stack, doubt = pages.open_stack(image, int(header.get("bands", 0)) or None, pan_shape) if pages else (None,) * 2
        stored = stack or image.bands(name)
        notes = [doubt] if doubt else []
        alpha = not stack and _has_alpha(source, stored)
        count = stored.shape[0] - alpha
        in_file = [Coding(*terms) for terms in zip(source.scales, source.offsets, source.nodatavals, strict=True)]
        in_file = in_file[:1] * count if stack else in_file[:count]
        calibration = imagej if stored.dtype.kind == "u" else {}
        raster = _decoded(stored, Coding.combine(_codings(in_file, calibration, header, name), vendor, name))
        if not (vendor or stack or imagej) and count == 1 and _is_paletted(source, stored):
            raster = replace(raster, data=_colours(source, stored))
        if alpha:
            raster = drop_flagged(raster, lambda _, *window: stored.read(count, *window) == 0)
        if not stack and source.mask_flag_enums[0] in ([MaskFlags.per_dataset], []):
            raster = drop_flagged(raster, lambda at, y, x: image.read((slice(at, at + 1), y, x), masks=True)[0] == 0)
        bands = BandMetadata() if stack else _tagged(source, count, name)
        labels = imagej.get("Labels") if stack else _descriptions(source, pages)[:count]
        grid = gdal.grid_of(source) or header_grid(header, name)
        geolocation = gdal.read_geolocation(source)
        colours = _shown_colours(source, len(raster.data))
        if grid is None and not ours and geolocation:
            text = f"{name} has control points and no geotransform, so it is placed by its pixels alone."
            notes.append(warning("no-map", f"{text} Unless both images show the same view, put it on a map first."))

    bands = bands.otherwise(header_bands(header, name, count))
    if isinstance(labels, list) and len(labels) == count:
        bands = bands.otherwise(from_labels(name, labels))
        raster = replace(raster, band_names=names_in(labels) if count == len(raster.data) else None)
    if raster.band_names is None and count == len(raster.data):
        raster = replace(raster, band_names=header_names(header, count))
    files = tuple(dict.fromkeys([path, *filter(None, [header_path]), *image.files]))
    acquired = next((tags[key] for key in _TIME_TAGS if key in tags), header.get("acquisition time"))
    raster = replace(raster, files=files, grid=grid, acquired=acquired, notes=tuple(notes))
    raster = with_geolocation(replace(raster, colours=None if stack else colours), geolocation)
    raster = _upright(raster, pages.orientation if pages else tags.get("EXIF_Orientation", ""))
    return with_bands(record.apply_record(ours, raster), bands)


def _descriptions(source: Any, pages: TiffPages | None = None) -> list[str | None]:
    """Return each band's description. rasterio fails on one in Latin-1, which tifffile can read."""
    try:
        return list(source.descriptions)
    except UnicodeDecodeError:
        return [pages.descriptions.get(band) if pages else None for band in range(source.count)]


def _shown_colours(source: Any, count: int) -> tuple[str, ...] | None:
    if source.colorinterp[0] == ColorInterp.palette:
        return COLOURS if count == len(COLOURS) else None
    colours = tuple(kind.name if kind.name in COLOURS else "" for kind in source.colorinterp[:count])
    return colours if any(colours) and len(colours) == count else None


def _decoded(stored: StoredBands, codings: list[Coding]) -> Raster:
    """Decode the first bands. In a photograph, one channel at the nodata value is a saturated or black one."""
    if stored.dtype != np.uint8 or len(codings) not in (3, 4) or any(c.nodata is None for c in codings):
        return stored.raster(codings)
    raster = stored.raster([replace(coding, nodata=None) for coding in codings])
    return drop_flagged(
        raster, lambda _, *at: np.all([stored.read(i, *at) == c.nodata for i, c in enumerate(codings)], 0)
    )


def is_remote_sensing(path: Path, driver: str | None) -> bool:
    """Check whether a file has a geotransform, wavelengths or more samples than a picture, or is our export."""
    with gdal.session():
        source = (image := open_local(path, driver)).source
        if image.shape[0] > 4 or record.RECORD_NAME in source.tags() or gdal.grid_of(source):
            return True
        bands = _tagged(source, source.count, path.name).otherwise(from_labels(path.name, _descriptions(source)))
    headers = find_headers(path) if driver == "GTiff" else []
    return bands.wavelengths is not None or any("wavelength" in read_header(hdr) for hdr in headers)


def _header(path: Path, shape: Sequence[int]) -> tuple[Path | None, Header]:
    """Find an ENVI header beside a file of (page, sample, row, col), unless it describes another image."""
    count, samples, high, wide = shape
    shapes = [(count * samples, high, wide)] + ([(wide, count, high)] if count > 1 else [])
    for candidate in find_headers(path):
        with contextlib.suppress(ValueError):
            header = read_header(candidate)
            for shape in shapes:
                sizes = dict(zip(("bands", "lines", "samples"), shape, strict=True))
                if all(int(header.get(key, size)) == size for key, size in sizes.items()):
                    return candidate, {"bands": str(shape[0])} | header
    return None, {}


def _codings(in_file: list[Coding], imagej: dict[str, Any], header: Header, name: str) -> list[Coding]:
    """Return the file's own scales, or else those of ImageJ's calibration or of a header written for this file."""
    if not all(math.isfinite(c.scale + c.offset) and c.scale for c in in_file):
        raise InputError(f"{name} is damaged: the scale of a band is zero or not a number.")
    other = in_file
    if imagej.get("cf") == 0:
        other = [Coding(float(imagej.get("c1", 1)), float(imagej.get("c0", 0)))] * len(in_file)
    elif "tif" in header.get("file type", "").lower():
        other = header_codings(header, name, len(in_file))
    scaled = in_file if any((c.scale, c.offset) != (1, 0) for c in in_file) else other
    nodatas = [
        theirs.nodata if ours.nodata is None else ours.nodata for ours, theirs in zip(in_file, other, strict=True)
    ]
    return [Coding(c.scale, c.offset, nodata) for c, nodata in zip(scaled, nodatas, strict=True)]


def _has_alpha(source: Any, stored: StoredBands) -> bool:
    """Check whether the last band is a mask. Writers label any fourth band alpha, so it must be mostly opaque."""
    count, rows, cols = stored.shape
    if count == 1 or source.colorinterp[-1] != ColorInterp.alpha or "wavelength" in source.tags(count):
        return False
    if source.driver in _PICTURE_DRIVERS:
        return True
    sample = stored.read(count - 1, slice(rows // 16, rows, max(1, rows // 8)), slice(0, cols, 1))
    return bool(sample.any() and np.isin(sample[sample != 0], (1, 255, 32767, 65535)).mean() > 0.5)


def _is_paletted(source: Any, stored: StoredBands) -> bool:
    """Check for a picture with a palette. A GIS also gives one to a mask, which has few values, and to measurements."""
    if source.colorinterp[0] != ColorInterp.palette or stored.dtype != np.uint8 or source.scales[0] != 1:
        return False
    _, rows, cols = stored.shape
    sample = slice(0, rows, max(1, rows // 32)), slice(0, cols, 1)
    return source.driver in _PICTURE_DRIVERS or len(np.unique(stored.read(0, *sample))) > _MASK_VALUES


def _upright(raster: Raster, orientation: str) -> Raster:
    """Turn a photograph as its EXIF orientation says, unless a world file or the like places its stored pixels."""
    if orientation not in _ORIENTATIONS:
        return raster
    if raster.grid or raster.geolocation:
        text = f"The EXIF orientation of {raster.name} is not applied, since its georeferencing places its pixels."
        return replace(raster, notes=(*raster.notes, note("orientation-ignored", text)))
    said = note("turned-upright", f"{raster.name} is turned upright, as its EXIF orientation says.")
    return replace(raster, data=_ORIENTATIONS[orientation].apply(raster.data), notes=(*raster.notes, said))


def _colours(source: Any, stored: StoredBands) -> LazyCube:
    """Return the colours that a palette gives: one band if all are grey, and NaN where they are transparent."""
    table = np.array(list(source.colormap(1).values()), np.float32).T
    colours = np.where(table[3] == 0, np.float32(np.nan), table[: 1 if (table[:3] == table[0]).all() else 3])
    shape = (len(colours), *stored.shape[1:])
    return guarded_cube(stored.name, shape, lambda band, *at: colours[band].take(stored.read(0, *at), mode="clip"))


def _tagged(source: Any, count: int, name: str) -> BandMetadata:
    """Read the band metadata from the band tags, or else from GDAL's IMAGERY domain."""

    def column(tags: list[dict[str, str]], key: str) -> list[str | None]:
        return [{k.lower(): value for k, value in entry.items()}.get(key) for entry in tags]

    plain = [source.tags(band + 1) for band in range(count)]
    imagery = [source.tags(band + 1, ns="IMAGERY") for band in range(count)]
    units = column(plain, "wavelength_units")[0] or source.tags().get("wavelength_units")
    first = parse_bands(name, count, column(plain, "wavelength"), units, column(plain, "fwhm"), column(plain, "bbl"))
    second = parse_bands(name, count, column(imagery, "central_wavelength_um"), "um", column(imagery, "fwhm_um"))
    return first.otherwise(second if second.wavelengths is not None else BandMetadata(notes=second.notes))
