"""Reading GeoTIFF and plain TIFF stacks."""

import contextlib
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from rasterio.enums import ColorInterp

from napari_rpnn.errors import Doubt, InputError
from napari_rpnn.formats import gdal, pages, record
from napari_rpnn.formats.envi import header_codings, header_grid
from napari_rpnn.formats.header import Header, find_beside, find_headers, header_bands, read_header
from napari_rpnn.formats.pixels import Coding, StoredBands, guarded_cube
from napari_rpnn.formats.units import BandMetadata, from_labels, parse_bands
from napari_rpnn.scene.raster import Raster

TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read(path: Path, pan_shape: Sequence[int] | None = None) -> Raster:
    """Open a TIFF file. The PAN's (rows, cols) settle the order of the axes where the file does not."""
    name, layout = path.name, pages.read_layout(path)
    notes: list[str] = []
    transposed, doubt = pages.mistaken_for_colour(name, layout, pan_shape)
    stacked = transposed or layout.shape[0] > 1  # Then GDAL's bands are not the cube's bands.
    with gdal.session(sidecars=True), gdal.dataset(path) as source:
        if source.count != layout.shape[1]:
            raise InputError(f"{name} is damaged: its tags disagree on the number of bands.")
        ours = record.parse_record(source.tags().get(record.RECORD_NAME), name)
        header_path, header = (None, {}) if ours else _header(path, layout)
        if layout.shape[0] > 1:
            axis = pages.stack_band_axis(name, layout, int(header["bands"]) if header else None, pan_shape)
            transposed, doubt = axis.last, axis.doubt
        stored = pages.open_pixels(path, layout, transposed)
        count = stored.shape[0]
        if doubt:
            notes.append(doubt)
        codings = [Coding(*terms) for terms in zip(source.scales, source.offsets, source.nodatavals, strict=True)]
        codings = _codings(codings[:1] * count if stacked else codings, layout, header, name)
        alpha = None if stacked else _alpha(source, stored)
        kept = [band for band in range(count) if band != alpha]
        bands = BandMetadata() if stacked else _tagged(source, kept, name)
        labels = layout.imagej.get("Labels", ()) if stacked else [source.descriptions[band] for band in kept]
        grid = gdal.grid_of(source) or header_grid(header, name)
        if grid is None and (source.gcps[0] or source.rpcs):
            notes.append(Doubt(f"{name} has control points and no geotransform, so it is placed by its pixels alone."))

    bands = bands.otherwise(record.recorded_bands(ours, name, len(kept))).otherwise(
        header_bands(header, name, len(kept))
    )
    if isinstance(labels, list) and len(labels) == len(kept):
        bands = bands.otherwise(from_labels(name, labels))
    enmap = find_beside(path, re.sub(r"SPECTRAL_IMAGE.*", "METADATA.XML", name)) if "SPECTRAL_IMAGE" in name else []
    if enmap and bands.wavelengths is None:
        bands = bands.otherwise(_enmap(enmap[0], len(kept)))

    external = find_beside(path, f"{name}.msk")
    masks = [gdal.TiffImage(path, layout.mask)] if layout.mask else [gdal.TiffImage(mask) for mask in external]
    masks = [mask for mask in masks if mask.shape[1:] == stored.shape[1:]]

    def values(band: int, rows: slice, cols: slice) -> np.ndarray:
        part = codings[kept[band]].decode(stored.read(kept[band], rows, cols))
        if alpha is not None:
            part[stored.read(alpha, rows, cols) == 0] = np.nan
        for mask in masks:
            at = min(kept[band], mask.shape[0] - 1)
            part[mask[slice(at, at + 1), rows, cols][0] == 0] = np.nan
        return part

    sidecars = find_beside(path, f"{name}.aux.xml", f"{path.stem}.tfw", f"{path.stem}.wld")
    files = (path, *([header_path] if header_path else []), *sidecars, *external, *enmap)
    data = guarded_cube(name, (len(kept), *stored.shape[1:]), values)
    return record.apply_record(ours, Raster(data, name, files, grid=grid, **bands.fields(*notes)))


def is_remote_sensing(path: Path) -> bool:
    """Check whether a TIFF file has a geotransform, wavelengths or more samples than a picture, or is our export."""
    with gdal.session(sidecars=True), gdal.dataset(path) as source:
        if source.count > 4 or record.RECORD_NAME in source.tags() or gdal.grid_of(source):
            return True
        bands = _tagged(source, range(source.count), path.name)
        bands = bands.otherwise(from_labels(path.name, source.descriptions))
    return bands.wavelengths is not None or any("wavelength" in read_header(hdr) for hdr in find_headers(path))


def _header(path: Path, layout: pages.TiffLayout) -> tuple[Path | None, Header]:
    """Find an ENVI header beside the file, unless its sizes show that it describes another image."""
    count, samples, high, wide = layout.shape
    shapes = [(count * samples, high, wide)] + ([(wide, count, high)] if count > 1 else [])
    for candidate in find_headers(path):
        with contextlib.suppress(ValueError):
            header = read_header(candidate)
            for shape in shapes:
                sizes = dict(zip(("bands", "lines", "samples"), shape, strict=True))
                if all(int(header.get(key, size)) == size for key, size in sizes.items()):
                    return candidate, {"bands": str(shape[0])} | header
    return None, {}


def _codings(own: list[Coding], layout: pages.TiffLayout, header: Header, name: str) -> list[Coding]:
    """Return the file's own scales, or else those of ImageJ's calibration or of a header written for this file."""
    if not all(math.isfinite(c.scale + c.offset) and c.scale for c in own):
        raise InputError(f"{name} is damaged: the scale of a band is zero or not a number.")
    other = own
    if layout.imagej.get("cf") == 0 and layout.dtype.kind == "u":
        other = [Coding(float(layout.imagej.get("c1", 1)), float(layout.imagej.get("c0", 0)))] * len(own)
    elif "tif" in header.get("file type", "").lower():
        other = header_codings(header, name, len(own))
    scaled = own if any((c.scale, c.offset) != (1, 0) for c in own) else other
    nodatas = [theirs.nodata if ours.nodata is None else ours.nodata for ours, theirs in zip(own, other, strict=True)]
    return [Coding(c.scale, c.offset, nodata) for c, nodata in zip(scaled, nodatas, strict=True)]


def _alpha(source: Any, stored: StoredBands) -> int | None:
    """Return the index of an alpha mask, or None. Writers label any fourth band alpha, so it must be mostly opaque."""
    count, rows, cols = stored.shape
    if count == 1 or source.colorinterp[-1] != ColorInterp.alpha or "wavelength" in source.tags(count):
        return None
    sample = stored.read(count - 1, slice(rows // 16, rows, max(1, rows // 8)), slice(0, cols, 1))
    shown = sample[sample != 0]
    return count - 1 if shown.size and np.isin(shown, (1, 255, 32767, 65535)).mean() > 0.5 else None


def _tagged(source: Any, bands: Sequence[int], name: str) -> BandMetadata:
    """Read the band metadata from the band tags, or else from GDAL's IMAGERY domain."""

    def column(tags: list[dict[str, str]], key: str) -> list[str | None]:
        return [{k.lower(): value for k, value in entry.items()}.get(key) for entry in tags]

    plain = [source.tags(band + 1) for band in bands]
    imagery = [source.tags(band + 1, ns="IMAGERY") for band in bands]
    units = column(plain, "wavelength_units")[0] or source.tags().get("wavelength_units")
    first = parse_bands(
        name, len(bands), column(plain, "wavelength"), units, column(plain, "fwhm"), column(plain, "bbl")
    )
    second = parse_bands(name, len(bands), column(imagery, "central_wavelength_um"), "um", column(imagery, "fwhm_um"))
    return first.otherwise(second if second.wavelengths is not None else BandMetadata(notes=second.notes))


def _enmap(path: Path, count: int) -> BandMetadata:
    """Read the wavelengths and FWHM in the METADATA.XML that comes with an EnMAP product."""
    try:
        entries = ElementTree.parse(path).findall(".//bandCharacterisation/bandID")
    except ElementTree.ParseError:
        return BandMetadata(notes=(Doubt(f"{path.name} is damaged, so its wavelengths are ignored."),))
    centres, fwhm = ([entry.findtext(key) for entry in entries] for key in ("wavelengthCenterOfBand", "FWHMOfBand"))
    return parse_bands(path.name, count, centres, "nm", fwhm)
