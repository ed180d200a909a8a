"""Reading any local raster through GDAL: its scale, nodata, masks, wavelengths and georeferencing."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.enums import MaskFlags

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io import gdal
from napari_rpnn.formats.io.offline import open_local
from napari_rpnn.formats.io.pixels import Coding, StoredBands, drop_flagged
from napari_rpnn.formats.metadata import record
from napari_rpnn.formats.metadata.header import Header, find_headers, header_bands, header_names, read_header
from napari_rpnn.formats.metadata.labels import names_in
from napari_rpnn.formats.metadata.units import BandMetadata, from_labels, parse_bands, with_bands
from napari_rpnn.formats.readers import pictures
from napari_rpnn.formats.readers.envi import header_codings, header_grid
from napari_rpnn.formats.readers.pages import TiffPages
from napari_rpnn.notices import warning
from napari_rpnn.scene.raster import Raster, with_geolocation, with_notes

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
        stack = None
        doubt = None
        if pages:
            stack, doubt = pages.open_stack(image, int(header.get("bands", 0)) or None, pan_shape)
        if stack:  # GDAL sees only its first page.
            count = stack.shape[0]
            in_file = _stated_codings(source)[:1] * count
            raster = pictures.decode(stack, _codings(stack, in_file, imagej, header, vendor))
            bands = BandMetadata()
            labels = imagej.get("Labels")
        else:
            raster, count = _read_bands(image, name, imagej, header, vendor)
            bands = _tagged(source, count, name)
            labels = _descriptions(source, pages)[:count]
        grid = gdal.grid_of(source) or header_grid(header, name)
        geolocation = gdal.read_geolocation(source)

    bands = bands.otherwise(header_bands(header, name, count))
    band_names = None
    if isinstance(labels, list) and len(labels) == count:
        bands = bands.otherwise(from_labels(name, labels))
        band_names = names_in(labels)
    if count == len(raster.data):  # A palette makes three bands of one.
        raster = replace(raster, band_names=band_names or header_names(header, count))
    files = tuple(dict.fromkeys([path, *filter(None, [header_path]), *image.files]))
    acquired = next((tags[key] for key in _TIME_TAGS if key in tags), header.get("acquisition time"))
    raster = with_geolocation(replace(raster, files=files, grid=grid, acquired=acquired), geolocation)
    if doubt:
        raster = with_notes(raster, doubt)
    if geolocation and not (grid or ours):
        located_by = "control points" if geolocation.points else "RPCs"
        text = f"{name} has {located_by} and no geotransform, so it is placed by its pixels alone."
        advice = "Unless both images show the same view, put it on a map first."
        raster = with_notes(raster, warning("no-map", f"{text} {advice}"))
    raster = pictures.turn_upright(raster, pages.orientation if pages else tags.get("EXIF_Orientation", ""))
    return with_bands(record.apply_record(ours, raster), bands)


def _read_bands(
    image: gdal.GdalArray, name: str, imagej: dict[str, Any], header: Header, vendor: Sequence[Coding]
) -> tuple[Raster, int]:
    """Return GDAL's own bands under their palette, alpha and mask, and how many are stored apart from the alpha."""
    source = image.source
    stored = image.bands(name)
    has_alpha = pictures.has_alpha(source, stored)
    count = stored.shape[0] - 1 if has_alpha else stored.shape[0]
    raster = pictures.decode(stored, _codings(stored, _stated_codings(source)[:count], imagej, header, vendor))
    if count == 1 and not (vendor or imagej) and pictures.is_paletted(source, stored):
        raster = replace(raster, data=pictures.palette_colours(source, stored))

    def is_transparent(_: int, rows: slice, cols: slice) -> np.ndarray:
        return stored.read(count, rows, cols) == 0

    def is_masked(band: int, rows: slice, cols: slice) -> np.ndarray:
        return image.read((slice(band, band + 1), rows, cols), masks=True)[0] == 0

    if has_alpha:
        raster = drop_flagged(raster, is_transparent)
    if source.mask_flag_enums[0] in ([MaskFlags.per_dataset], []):  # A mask of its own, for all bands or for each.
        raster = drop_flagged(raster, is_masked)
    return replace(raster, colours=pictures.shown_colours(source, len(raster.data))), count


def _descriptions(source: Any, pages: TiffPages | None = None) -> list[str | None]:
    """Return each band's description. rasterio fails on one in Latin-1, which tifffile can read."""
    try:
        return list(source.descriptions)
    except UnicodeDecodeError:
        return [pages.descriptions.get(band) if pages else None for band in range(source.count)]


def is_remote_sensing(path: Path, driver: str | None) -> bool:
    """Check whether a file has a geotransform, wavelengths or more samples than a picture, or is our export."""
    with gdal.session():
        image = open_local(path, driver)
        source = image.source
        if image.shape[0] > 4 or record.RECORD_NAME in source.tags() or gdal.grid_of(source):
            return True
        bands = _tagged(source, source.count, path.name).otherwise(from_labels(path.name, _descriptions(source)))
    headers = find_headers(path) if driver == "GTiff" else []
    return bands.wavelengths is not None or any("wavelength" in read_header(hdr) for hdr in headers)


def _header(path: Path, shape: Sequence[int]) -> tuple[Path | None, Header]:
    """Find an ENVI header beside a file of (page, sample, row, col), unless it describes another image."""
    pages, samples, rows, cols = shape
    readings = [{"bands": pages * samples, "lines": rows, "samples": cols}]
    if pages > 1:  # Each page may be a row of a (row, col, band) array.
        readings.append({"bands": cols, "lines": pages, "samples": rows})
    for candidate in find_headers(path):
        with contextlib.suppress(ValueError):
            header = read_header(candidate)
            for sizes in readings:
                if all(int(header.get(key, size)) == size for key, size in sizes.items()):
                    return candidate, {"bands": str(sizes["bands"])} | header
    return None, {}


def _stated_codings(source: Any) -> list[Coding]:
    return [Coding(*terms) for terms in zip(source.scales, source.offsets, source.nodatavals, strict=True)]


def _codings(
    stored: StoredBands, in_file: list[Coding], imagej: dict[str, Any], header: Header, vendor: Sequence[Coding]
) -> list[Coding]:
    """Return the vendor's scales, or else the file's, or else ImageJ's calibration or that of a header for it."""
    name = stored.name
    if not all(coding.is_invertible for coding in in_file):
        raise InputError(f"{name} is damaged: the scale of a band is zero or not a number.")
    fallback = in_file
    if stored.dtype.kind == "u" and imagej.get("cf") == 0:  # ImageJ's straight line, c0 + c1 x.
        fallback = [Coding(float(imagej.get("c1", 1)), float(imagej.get("c0", 0)))] * len(in_file)
    elif "tif" in header.get("file type", "").lower():
        fallback = header_codings(header, name, len(in_file))
    is_scaled = any(coding.is_scaled for coding in in_file)
    codings = []
    for first, second in zip(in_file, fallback, strict=True):
        nodata = second.nodata if first.nodata is None else first.nodata
        codings.append(replace(first if is_scaled else second, nodata=nodata))
    return Coding.combine(codings, vendor, name)


def _tagged(source: Any, count: int, name: str) -> BandMetadata:
    """Read the band metadata from the band tags, or else from GDAL's IMAGERY domain."""

    def column(tags: list[dict[str, str]], key: str) -> list[str | None]:
        return [{tag.lower(): value for tag, value in entry.items()}.get(key) for entry in tags]

    plain = [source.tags(band + 1) for band in range(count)]
    imagery = [source.tags(band + 1, ns="IMAGERY") for band in range(count)]
    units = column(plain, "wavelength_units")[0] or source.tags().get("wavelength_units")
    first = parse_bands(name, count, column(plain, "wavelength"), units, column(plain, "fwhm"), column(plain, "bbl"))
    second = parse_bands(name, count, column(imagery, "central_wavelength_um"), "um", column(imagery, "fwhm_um"))
    return first.otherwise(second if second.wavelengths is not None else BandMetadata(notes=second.notes))
