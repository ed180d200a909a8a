"""Writing MATLAB files, with the cube as `I_MS` of shape (rows, cols, bands)."""

from collections.abc import Generator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_rpnn.formats.metadata import record
from napari_rpnn.formats.writers.encoding import Encoded
from napari_rpnn.scene.raster import Raster

#: The largest cube that is written as version 5, for which it is held in memory twice.
SMALL_BYTES = 128 << 20
_CACHED_COLUMNS = 128  # MATLAB stores columns, and so many at a time stay in the CPU's cache.
# The header of version 7.3, in a block before the HDF5 data: 116 bytes of text, 8 unused, the version and byte order.
_HEADER = b"MATLAB 7.3 MAT-file, written by napari-rpnn, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\x00\x02IM"
_HEADER_BLOCK_BYTES = 512
_CLASSES = {"float32": "single", "float64": "double"}


def write_mat(path: Path, raster: Raster, encoded: Encoded) -> Generator[float, None, None]:
    """Write version 5 for a small cube and otherwise 7.3, yielding the fraction done."""
    variables: dict[str, Any] = {record.RECORD_NAME: record.dump_record(raster, grid=True, coding=encoded.coding)}
    for key, values in (("Wavelengths", raster.wavelengths), ("FWHM", raster.fwhm)):
        if values is not None:
            variables[key] = np.asarray(values, np.float64).reshape(-1, 1)
    if encoded.dtype.kind != "f":
        coding = encoded.coding
        terms = {"Scale": coding.scale, "Offset": coding.offset, "NoData": coding.nodata}
        variables |= {key: np.full((1, 1), value, np.float64) for key, value in terms.items()}
    write = _version5 if encoded.nbytes <= SMALL_BYTES else _version73
    yield from write(path, encoded, variables)


def _version5(path: Path, encoded: Encoded, variables: dict[str, Any]) -> Generator[float, None, None]:
    from scipy.io import savemat  # Slow to import, and needed only here.

    bands, rows, cols = encoded.cube.shape
    cube = np.empty((rows, cols, bands), encoded.dtype, order="F")
    for band, top, values, done in encoded.strips():
        cube[top : top + len(values), :, band] = values
        yield done
    with path.open("r+b") as file:
        savemat(file, {"I_MS": cube} | variables)


def _version73(path: Path, encoded: Encoded, variables: dict[str, Any]) -> Generator[float, None, None]:
    """Lay out the file with HDF5 and write the pixels directly, since HDF5 can crash when the disk is full."""
    bands, rows, cols = encoded.cube.shape
    with path.open("r+b") as file:
        with h5py.File(file, "w", userblock_size=_HEADER_BLOCK_BYTES) as root:
            for key, value in variables.items():
                if isinstance(value, str):
                    characters = np.frombuffer(value.encode("utf-16-le"), "<u2")[:, None]
                    _classify(root.create_dataset(key, data=characters), "char")
                else:
                    _classify(root.create_dataset(key, data=value.T), "double")
            layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            space = h5py.h5s.create_simple((bands, cols, rows))
            kind = h5py.h5t.py_create(encoded.dtype)
            cube = h5py.Dataset(h5py.h5d.create(root.id, b"I_MS", kind, space, layout))
            _classify(cube, _CLASSES.get(encoded.dtype.name, encoded.dtype.name))
            start = cube.id.get_offset()
        file.seek(0)
        file.write(_HEADER)
        for band, top, values, done in encoded.strips():
            for left in range(0, cols, _CACHED_COLUMNS):
                columns = np.ascontiguousarray(values[:, left : left + _CACHED_COLUMNS].T)
                pieces = [columns] if len(values) == rows else columns  # Whole columns follow one another.
                for col, piece in enumerate(pieces, left):
                    file.seek(start + ((band * cols + col) * rows + top) * values.itemsize)
                    file.write(piece.data)
            yield done


def _classify(dataset: h5py.Dataset, kind: str) -> None:
    dataset.attrs["MATLAB_class"] = np.bytes_(kind)
    if kind == "char":
        dataset.attrs["MATLAB_int_decode"] = np.int32(2)
