"""Writing a raster: checking the output first, and renaming the temporary files once they are complete."""

import contextlib
import math
import os
import shutil
import tempfile
from collections.abc import Generator, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.atomic import check_target, orphaned_temporary_files, sync_to_disk, temporary_beside
from napari_rpnn.formats.writers import envi, mat, tiff, vrt
from napari_rpnn.formats.writers.compactor import Compactor, coarse_step, most_bytes
from napari_rpnn.formats.writers.encoding import RANGING_SHARE, Encoded, encode
from napari_rpnn.formats.writers.output import Output
from napari_rpnn.formats.writers.sidecars import input_files, other_owner, same_file, stale_sidecars
from napari_rpnn.notices import Notice
from napari_rpnn.scene.raster import Raster, check_size, fused_places

#: Room for tags and headers.
_MARGIN_BYTES = 1 << 20
# The progress at which all pixels are written, and at which a compact result has taken in all bands.
_PIXELS_DONE = 0.99
_BANDS_REDUCED = 0.8
_PathLike = str | os.PathLike[str]


def check_output(output: Output, shape: Sequence[int], inputs: Iterable[_PathLike] = (), extra_bytes: int = 0) -> None:
    """Refuse, before any work, an output that could not be written or would harm another file.

    Args:
        output: Where the result is to go.
        shape: Its (band, row, col).
        inputs: Files and folders that must stay as they are.
        extra_bytes: The size of working files that will share the folder.
    """
    output.check()
    path = output.path
    bands, rows, cols = map(int, shape)
    check_size(path.name, (bands, rows, cols))
    _check_names(output, inputs)
    needed = _bytes_to_write(output, (bands, rows, cols)) + extra_bytes + _MARGIN_BYTES
    folder = path.absolute().parent
    orphans = orphaned_temporary_files(output.files[0])
    free = shutil.disk_usage(folder).free + sum(old.stat().st_size for old in orphans)
    if needed > free:
        raise InputError(
            f"{path.name} needs {needed / 1e6:,.0f} MB of free space, and {folder} has {free / 1e6:,.0f} MB."
        )
    try:  # Permissions are not reliable on Windows or on network drives.
        with temporary_beside(output.files[0]):
            pass
    except OSError as error:
        raise InputError(f"Cannot write {path.name} in {folder}: {str(error.strerror).lower()}.") from error


def _bytes_to_write(output: Output, shape: tuple[int, int, int]) -> float:
    """Return the most room that an output takes while it is written. Each level of overviews adds a quarter."""
    size = np.dtype(output.dtype).itemsize
    tiled = math.prod(tiff.tiled_shape(shape)[1]) * size
    match output.resolved_format:
        case "geotiff":
            return tiled * (4 / 3 if output.overviews else 1)
        case "cog":  # It is a copy of a GeoTIFF.
            return 2 * tiled * 4 / 3
        case "vrt":
            return most_bytes(shape)
    return math.prod(shape) * size


def write(output: Output, raster: Raster, inputs: Iterable[_PathLike] = ()) -> Generator[float, None, list[Notice]]:
    """Write a raster, yielding the fraction done. Its own files and the other `inputs` are never replaced.

    Nothing happens until it is iterated, and the file exists once 1.0 is yielded. An error, or closing the
    generator before that, leaves no partial output and keeps any older file. It returns what to tell the user.
    """
    inputs = (*inputs, *raster.files)
    check_output(output, raster.data.shape, inputs)
    lists: dict[str, Any] = {
        "wavelengths": raster.wavelengths,
        "FWHM values": raster.fwhm,
        "bad-band flags": raster.bad,
        "names": raster.band_names,
        "colours": raster.colours,
    }
    for what, values in lists.items():
        if values is not None and len(values) != len(raster.data):
            raise InputError(f"{raster.name} has {len(values)} {what} for {len(raster.data)} bands.")
    if output.resolved_format == "vrt":
        return (yield from _write_compact(output, raster, inputs))
    share = 0.0 if output.dtype == "float32" else RANGING_SHARE
    with temporary_beside(output.files[0]) as temp:
        encoded = yield from encode(raster, output.dtype)
        # Closed before the temporary file is removed, which Windows refuses while it is open.
        with contextlib.closing(_write_pixels(temp, output, raster, encoded)) as steps:
            for done in steps:
                yield share + (_PIXELS_DONE - share) * done
        complete(temp, output, raster, encoded, inputs)
    yield 1.0
    return []


def _write_compact(output: Output, raster: Raster, inputs: Iterable[_PathLike]) -> Generator[float, None, list[Notice]]:
    count = len(raster.data)
    fused = fused_places(raster)
    with tempfile.TemporaryDirectory(prefix=".napari-rpnn-", dir=output.path.absolute().parent) as folder:
        step = coarse_step((raster.provenance or {}).get("ratio"))
        compactor = Compactor(Path(folder), raster.data.shape[1:], step)
        sharp = [place for place in range(count) if place not in fused]
        for done, place in enumerate([*fused, *sharp]):
            yield _BANDS_REDUCED * done / count
            compactor.add(place, raster.data[place], unlike=place in sharp)
        return (yield from complete_compact(compactor, range(count), output, raster, inputs, done=_BANDS_REDUCED))


def complete_compact(
    compactor: Compactor, keys: Sequence[int], output: Output, raster: Raster, inputs: Iterable[_PathLike], done: float
) -> Generator[float, None, list[Notice]]:
    """Make the output of a compactor that has all bands, under these `keys`. Its progress starts at `done`."""
    with contextlib.ExitStack() as stack:
        temps = [stack.enter_context(temporary_beside(file)) for file in output.files]
        writer = vrt.CompactWriter(raster, compactor, keys)
        for share in stack.enter_context(contextlib.closing(writer.write_parts(temps[1:]))):
            yield done + (_PIXELS_DONE - done) * share
        notice = writer.write_sum(temps[0], output.files[1:], sum(temp.stat().st_size for temp in temps))
        publish(temps, output, inputs)
    yield 1.0
    return [notice]


def _write_pixels(path: Path, output: Output, raster: Raster, encoded: Encoded) -> Generator[float, None, None]:
    match output.resolved_format:
        case "stack":
            yield from tiff.write_stack(path, raster, encoded)
        case "envi":
            yield from envi.write_data(path, encoded)
        case "mat":
            yield from mat.write_mat(path, raster, encoded)
        case _:
            tiff.create_geotiff(path, raster.data.shape, encoded.dtype, output.compress, output.overviews)
            yield from tiff.write_tiles(path, encoded)


def complete(data: Path, output: Output, raster: Raster, encoded: Encoded, inputs: Iterable[_PathLike]) -> None:
    """Make the output of a file on the same disk that has all its pixels, by adding its metadata or header."""
    format = output.resolved_format
    if format in ("geotiff", "cog"):
        tiff.finish_geotiff(data, raster, encoded, output.overviews or format == "cog")
    with contextlib.ExitStack() as stack:
        temps = [data, *(stack.enter_context(temporary_beside(file)) for file in output.files[1:])]
        if format == "envi":
            temps[1].write_bytes(envi.compose_header(raster, encoded, output.files[0].suffix).encode())
        if format == "cog":
            temps = [stack.enter_context(temporary_beside(output.path))]
            tiff.copy_as_cog(data, temps[0])
        publish(temps, output, inputs)


def publish(temps: Sequence[Path], output: Output, inputs: Iterable[_PathLike]) -> None:
    """Move complete files on the same disk to their places, which are the output's `files`."""
    for temp in temps:
        sync_to_disk(temp)
    _check_names(output, inputs)  # The folder may have changed meanwhile.
    _rename_into_place(temps, output.files, stale_sidecars(output.files, output.resolved_format))


def _check_names(output: Output, inputs: Iterable[_PathLike]) -> None:
    """Refuse a write that would replace an input, a part of another image, or without `overwrite` any file."""
    path = output.path
    files = output.files
    touched = [*files, *stale_sidecars(files, output.resolved_format)]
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
        check_target(file, output.overwrite)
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
