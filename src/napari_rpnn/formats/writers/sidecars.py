"""Which headers and other sidecar files belong to which data file, so that a write harms no other image."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.folders import SIDECAR_SUFFIXES, find_beside
from napari_rpnn.formats.metadata.header import NON_DATA_SUFFIXES, find_headers, read_header
from napari_rpnn.formats.products import landsat
from napari_rpnn.formats.readers import envi

_TIFF_SUFFIXES = (".tif", ".tiff")
_HEADERLESS_SUFFIXES = (".mat", ".he5", ".zip", ".txt", ".csv", ".json")


def stale_sidecars(files: Sequence[Path], format: str) -> list[Path]:
    """List the sidecars of an older file named `files[0]`, which would override the new file's metadata."""
    suffixes = () if format == "mat" else (".aux.xml", ".ovr", ".msk", ".msk.ovr", ".hdr")
    names = [files[0].name + suffix for suffix in suffixes] + [file.name for file in files[1:]]
    stem = files[0].stem
    if format in ("geotiff", "cog", "stack") and files[0].exists():
        names.append(f"{stem}.tfw")
    # On a case-sensitive disk, X.hdr belongs to another image than x.img.
    found = [old for old in find_beside(files[0], *names) if old.name.startswith(stem)]
    return [old for old in found if not any(same_file(old, file) for file in files)]


def input_files(source: Path) -> list[Path]:
    """List an input with the files that belong to it: its data, header and sidecars, or a Landsat scene's bands."""
    parts = [source]
    with contextlib.suppress(OSError, InputError):
        if source.is_dir() or landsat.LANDSAT.scenes(source):
            return parts + landsat.landsat_files(source)
        if source.suffix.lower() == ".hdr":
            parts.append(envi.find_data_file(source))
        for data in {parts[-1], parts[-1].resolve()}:
            if data.suffix.lower() not in _HEADERLESS_SUFFIXES:
                parts += find_headers(data)[:1] + find_beside(data, f"{data.name}.aux.xml", f"{data.name}.msk")
    return parts


def other_owner(sidecar: Path, data: Path) -> Path | None:
    """Return a file other than `data` that an existing header or world file may describe, or None."""
    kind = sidecar.suffix.lower()
    if kind not in (".hdr", ".tfw") or not sidecar.is_file():
        return None
    others = [file for file in _same_stem(sidecar) if not same_file(file, data)]
    if kind == ".tfw":
        return next((file for file in others if file.suffix.lower() in _TIFF_SUFFIXES), None)
    header: dict[str, str] = {}
    written_for = None
    with contextlib.suppress(InputError):  # A damaged header, or one of another format, still has an owner.
        header = read_header(sidecar)
        written_for = envi.header_record(header, sidecar.name).get("suffix")
    if written_for is not None and (owners := find_beside(sidecar, sidecar.stem + written_for)):
        return None if same_file(owners[0], data) else owners[0]
    raw_data_is_known = data.exists() or written_for is not None
    tiff_may_own = not raw_data_is_known or "tif" in header.get("file type", "").lower()
    for file in others:
        suffix = "" if file.name == sidecar.stem else file.suffix.lower()
        if suffix in (*NON_DATA_SUFFIXES, *SIDECAR_SUFFIXES):
            continue
        own_headers = [found for found in find_beside(file, f"{file.name}.hdr") if not same_file(found, sidecar)]
        if not own_headers and (tiff_may_own or suffix not in _TIFF_SUFFIXES):
            return file
    return None


def same_file(one: Path, other: Path) -> bool:
    """Check whether two paths exist and are one file, under any spelling or link."""
    try:
        return one.samefile(other)
    except OSError:
        return False


def _same_stem(sidecar: Path) -> list[Path]:
    """List the files that are named like the sidecar, with another suffix or with none."""
    with contextlib.suppress(OSError):
        files = sorted(sidecar.parent.iterdir())
        return [file for file in files if sidecar.stem in (file.stem, file.name) and file.is_file()]
    # The folder cannot be listed.
    return find_beside(sidecar, *(sidecar.stem + suffix for suffix in envi.DATA_SUFFIXES))
