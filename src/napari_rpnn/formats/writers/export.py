"""Writing a raster: checking the output first, and renaming the temporary files once they are complete."""

import contextlib
import math
import os
import shutil
from collections.abc import Callable, Generator, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.atomic import check_target, orphaned_temporary_files, sync_to_disk, temporary_beside
from napari_rpnn.formats.writers import envi, mat, tiff
from napari_rpnn.formats.writers.encoding import RANGING_SHARE, Encoded, encode
from napari_rpnn.formats.writers.sidecars import input_files, other_owner, same_file, stale_sidecars
from napari_rpnn.scene.raster import Raster, check_size

FORMATS = ("geotiff", "stack", "envi", "mat")
DTYPES = ("float32", "uint16", "int16")
_BY_SUFFIX = {".tif": "geotiff", ".tiff": "geotiff", ".mat": "mat"} | dict.fromkeys(
    (".img", ".hdr", ".bsq", ".dat"), "envi"
)
_WRITERS: dict[str, Callable[..., Generator[float, None, None]]] = {
    "geotiff": tiff.write_geotiff,
    "stack": tiff.write_stack,
    "envi": lambda path, _, encoded: envi.write_data(path, encoded),
    "mat": mat.write_mat,
}
#: Room for tags and headers.
_MARGIN_BYTES = 1 << 20
_PathLike = str | os.PathLike[str]


def output_files(path: _PathLike, format: str | None = None) -> tuple[Path, ...]:
    """List the files that writing `path` creates: the data file and, for ENVI, its header."""
    path = Path(path)
    if format_of(path, format) != "envi":
        return (path,)
    if path.suffix.lower() != ".hdr":
        return path, path.with_suffix(".hdr")
    named = Path(path.stem).suffix.lower() in (".img", ".bsq", ".dat")
    return path.with_suffix("" if named else ".img"), path


def check_output(
    path: _PathLike,
    shape: Sequence[int],
    *,
    format: str | None = None,
    dtype: str = "float32",
    overwrite: bool = False,
    inputs: Iterable[_PathLike] = (),
    extra_bytes: int = 0,
    compress: bool = False,
    overviews: bool = False,
) -> None:
    """Refuse, before any work, an output that could not be written or would harm another file.

    Args:
        path: Where the result is to go.
        shape: Its (band, row, col).
        format: One of `FORMATS`; by default it follows from the suffix.
        dtype: One of `DTYPES`.
        overwrite: Whether an older result may be replaced.
        inputs: Files and folders that must stay as they are.
        extra_bytes: The size of working files that will share the folder.
        compress: Whether a GeoTIFF is compressed, without loss.
        overviews: Whether a GeoTIFF holds reduced copies of itself, which a GIS draws when zoomed out.
    """
    path = Path(path)
    check_target(path, overwrite=True)
    format = format_of(path, format)
    if dtype not in DTYPES:
        raise InputError(f"The data type {dtype!r} is not one of {', '.join(DTYPES)}.")
    if (compress or overviews) and format != "geotiff":
        raise InputError(f"{path.name} is not written as GeoTIFF, and compression and overviews are for GeoTIFF only.")
    bands, rows, cols = map(int, shape)
    check_size(path.name, (bands, rows, cols))
    files = output_files(path, format)
    _check_names(Path(path), format, overwrite, inputs)
    stored = tiff.tiled_shape((bands, rows, cols))[1] if format == "geotiff" else (bands, rows, cols)
    needed = math.prod(stored) * np.dtype(dtype).itemsize * (4 / 3 if overviews else 1) + extra_bytes + _MARGIN_BYTES
    folder = path.absolute().parent
    free = shutil.disk_usage(folder).free + sum(old.stat().st_size for old in orphaned_temporary_files(files[0]))
    if needed > free:
        raise InputError(
            f"{path.name} needs {needed / 1e6:,.0f} MB of free space, and {folder} has {free / 1e6:,.0f} MB."
        )
    try:  # Permissions are not reliable on Windows or on network drives.
        with temporary_beside(files[0]):
            pass
    except OSError as error:
        raise InputError(f"Cannot write {path.name} in {folder}: {str(error.strerror).lower()}.") from error


def write(
    path: _PathLike,
    raster: Raster,
    *,
    format: str | None = None,
    dtype: str = "float32",
    overwrite: bool = False,
    inputs: Iterable[_PathLike] = (),
    compress: bool = False,
    overviews: bool = False,
) -> Generator[float, None, None]:
    """Write a raster, yielding the fraction done. The arguments are those of `check_output`.

    Nothing happens until it is iterated, and the file exists once 1.0 is yielded. An error, or closing the
    generator before that, leaves no partial output and keeps any older file.
    """
    inputs = (*inputs, *raster.files)
    layout: dict[str, Any] = {"compress": compress, "overviews": overviews} if compress or overviews else {}
    check_output(path, raster.data.shape, format=format, dtype=dtype, overwrite=overwrite, inputs=inputs, **layout)
    lists: dict[str, Any] = {
        "wavelengths": raster.wavelengths,
        "FWHM values": raster.fwhm,
        "bad-band flags": raster.bad,
    }
    lists |= {"names": raster.band_names, "colours": raster.colours}
    for what, values in lists.items():
        if values is not None and len(values) != len(raster.data):
            raise InputError(f"{raster.name} has {len(values)} {what} for {len(raster.data)} bands.")
    format = format_of(Path(path), format)
    share = 0.0 if dtype == "float32" else RANGING_SHARE
    with temporary_beside(output_files(path, format)[0]) as temp:
        encoded = yield from encode(raster, dtype)
        # Closed before the temporary file is removed, which Windows refuses while it is open.
        with contextlib.closing(_WRITERS[format](temp, raster, encoded, **layout)) as steps:
            for done in steps:
                yield share + (0.99 - share) * done
        publish(temp, Path(path), raster, encoded, format, overwrite, inputs)
    yield 1.0


def publish(
    data: Path, path: Path, raster: Raster, encoded: Encoded, format: str, overwrite: bool, inputs: Iterable[_PathLike]
) -> None:
    """Move a complete data file on the same disk to its place, with the header that ENVI needs."""
    files = output_files(path, format)
    with contextlib.ExitStack() as stack:
        temps = [data, *(stack.enter_context(temporary_beside(file)) for file in files[1:])]
        if format == "envi":
            temps[1].write_bytes(envi.compose_header(raster, encoded, files[0].suffix).encode())
        for temp in temps:
            sync_to_disk(temp)
        _check_names(path, format, overwrite, inputs)  # The folder may have changed meanwhile.
        _rename_into_place(temps, files, stale_sidecars(files, format))


def format_of(path: Path, format: str | None) -> str:
    """Return the format that is asked for, or else the one that the suffix tells."""
    by_suffix = _BY_SUFFIX.get(path.suffix.lower())
    if format is None:
        if by_suffix is None:
            raise InputError(f"The format of {path.name} is unknown: end its name in .tif, .img or .mat.")
        return by_suffix
    if format not in FORMATS:
        raise InputError(f"The format {format!r} is not one of {', '.join(FORMATS)}.")
    if by_suffix not in (None, "geotiff" if format == "stack" else format):
        raise InputError(f"The name {path.name} does not suit the format {format}: change its suffix.")
    return format


def _check_names(path: Path, format: str, overwrite: bool, inputs: Iterable[_PathLike]) -> None:
    """Refuse a write that would replace an input, a part of another image, or without `overwrite` any file."""
    files = output_files(path, format)
    touched = [*files, *stale_sidecars(files, format)]
    for source in map(Path, inputs):
        for part in input_files(source):
            for file in touched:
                if same_file(file, part):
                    what = "an input" if part == source else f"part of the input {source.name}"
                    raise InputError(f"{file} is {what}, and is never overwritten: choose another name.")
    for file in touched:
        if owner := other_owner(file, files[0]):
            raise InputError(f"{file} belongs to {owner.name}, and is never overwritten: choose another name.")
    if path != files[0] and files[0].exists() and not path.exists():
        # The user named a new header, and so has not agreed to replace this data file.
        raise InputError(f"{files[0]} is not the data of {path.name}, and is never overwritten: choose another name.")
    for file in touched:
        check_target(file, overwrite)
        try:  # This changes nothing, but Windows refuses it as it would refuse to replace the file.
            if file.exists():
                file.replace(file)
        except PermissionError:
            raise InputError(f"{file} is open in another program: close it there, or choose another name.") from None


def _rename_into_place(temps: Sequence[Path], files: Sequence[Path], stale: Sequence[Path]) -> None:
    """Rename the finished files. Old sidecars are moved away first, so that none describes the new data."""
    with contextlib.ExitStack() as stack:
        moves = [(old, stack.enter_context(temporary_beside(old))) for old in (*stale, *files[1:]) if old.exists()]
        if len(files) > 1 and files[0].exists():
            moves.append((files[0], stack.enter_context(temporary_beside(files[0]))))
        moves += zip(temps[::-1], files[::-1], strict=True)  # The data comes last, so it never lacks its header.
        with contextlib.ExitStack() as undo:
            for source, target in moves:
                source.replace(target)
                undo.callback(target.replace, source)
            undo.pop_all()
