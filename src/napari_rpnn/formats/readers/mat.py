"""MATLAB files of version 5 to 7.3.

Version 5 is parsed here because scipy loads a variable whole, and crashes the process on some damaged headers.
"""

import math
import struct
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.guard import DamagedFileError, check_length
from napari_rpnn.formats.io.hdf5 import HDF5_MAGIC, Hdf5File
from napari_rpnn.formats.io.storage import Bytes, InflatedBytes, RawArray, check_unpacked, first_bytes
from napari_rpnn.formats.metadata import record
from napari_rpnn.formats.readers.arrays import read_variables
from napari_rpnn.formats.readers.roles import find_roles
from napari_rpnn.formats.readers.variables import Variable, hdf5_variables
from napari_rpnn.scene.raster import Product

_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_TYPES |= {16: "u1", 17: "u2", 18: "u4"}
_MATRIX = 14
_COMPRESSED = 15
_STRUCT = 2
_CHAR = 4
_NUMERIC = range(6, 16)
_COMPLEX_OR_LOGICAL = 0x0A00
_CLASSES = {"double", "single"} | {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
#: How far structs inside structs are searched.
_DEPTH = 3


def read_mat(path: Path, pan_shape: Sequence[int] | None) -> Product:
    """Open the cube, and any PAN and truth. `pan_shape` is a separate PAN's (rows, cols)."""
    name = path.name
    hdf5 = any(first_bytes(path).startswith(HDF5_MAGIC, at) for at in (0, 512))
    found = list(_version73(Hdf5File(path)) if hdf5 else _version5(Bytes.open(path)))
    texts = (v.values() for v in found if v.key == record.RECORD_NAME and v.text("matlab_class") == "char")
    ours = record.parse_record(next((text.astype("u1").tobytes().decode("latin-1") for text in texts), None), name)
    numeric = [v for v in found if v.text("matlab_class") in _CLASSES and len(v.shape) <= 3]
    # In a workspace into which one of our results was loaded, the record may describe another variable.
    cube, pan, _ = find_roles(name, numeric, None, [])
    if not ours or (result := cube.parts[0]).path != "I_MS":
        product = read_variables(path, numeric, None, pan_shape)
        # A pair in one file comes from the pansharpening toolboxes. For a lone cube, only its name shows that.
        return replace(product, cube=replace(product.cube, toolbox_phase=bool(pan) or cube.key in ("imslr", "ihslr")))
    keys = {"scale": "scale_factor", "offset": "add_offset", "nodata": "nodata"}
    attrs = {keys[key]: ours[key] for key in keys if key in ours}
    numeric[numeric.index(result)] = replace(result, dims=("row", "col", "band")[: len(result.shape)], attrs=attrs)
    product = read_variables(path, numeric, None, pan_shape)
    return replace(product, cube=record.apply_record(ours, product.cube))


def _version73(file: Hdf5File) -> Iterator[Variable]:
    for variable in hdf5_variables(file):
        if not (variable.path.startswith("#") or np.any(variable.attrs.get("matlab_empty", 0))):
            attrs = {"matlab_class": variable.text("matlab_class") or "double"}
            yield replace(variable, dims=(), attrs=attrs, fortran=True)


def _version5(source: Bytes) -> Iterator[Variable]:
    name = source.name
    at = 128
    check_length(name, source.size, at)
    if (mark := source.get(124, 4)) not in (b"\0\1IM", b"\1\0MI"):
        raise InputError(f"{name} is truncated, or is not a MATLAB file of version 5 to 7.3.")
    order = "<" if mark.endswith(b"IM") else ">"
    while at < source.size:
        check_length(name, source.size, at + 8)
        kind, size = struct.unpack(f"{order}2I", source.get(at, 8))
        start = at + 8
        at = at + 8 + size
        check_length(name, source.size, at)
        if kind == _MATRIX:
            yield from _matrix(source, order, start, at)
        elif kind == _COMPRESSED:
            inner = InflatedBytes(source, start, at, 8)
            inner.size += struct.unpack(f"{order}2I", inner.get(0, 8))[1]
            check_unpacked(name, size, inner.size)
            yield from _matrix(inner, order, 8, inner.size)
            inner.verify_checksum = True
        elif kind or size:
            raise InputError(f"{name} is damaged: byte {start - 8:,} is not the start of a variable.")
        else:
            break  # Padding.


def _elements(source: Bytes, order: str, at: int, stop: int) -> Iterator[tuple[int, int, int]]:
    """Yield the type, offset and size in bytes of each element."""
    while at + 8 <= stop:
        kind, size = struct.unpack(f"{order}2I", source.get(at, 8))
        if kind >> 16:  # Up to four bytes share the tag.
            yield kind & 0xFFFF, at + 4, min(4, kind >> 16)
            at += 8
        else:
            if at + 8 + size > stop:
                raise DamagedFileError("a variable is shorter than its header says")
            yield kind, at + 8, size
            at += 8 + size + -size % 8


def _matrix(source: Bytes, order: str, start: int, stop: int, field: str = "", depth: int = 0) -> Iterator[Variable]:
    """Yield a numeric or text variable, or those among the fields of a struct."""
    elements = _elements(source, order, start, stop)

    def following(dtype: str) -> np.ndarray:
        _, at, size = next(elements, (0, 0, -1))
        if dtype != "u1" and (size < 1 or size % 4):
            raise DamagedFileError("a variable's header has a field of the wrong size")
        return np.frombuffer(source.get(at, size), order + dtype)

    flags = int(following("u4")[0]) if start < stop else 0
    if (kind := flags & 0xFF) not in (_STRUCT, _CHAR, *_NUMERIC) or flags & _COMPLEX_OR_LOGICAL:
        return
    sides = following("i4").tolist()
    label = following("u1").tobytes().decode("latin-1") or field
    if kind == _STRUCT and math.prod(sides) == 1 and depth < _DEPTH:
        width = int(following("i4")[0])
        names = following("u1").tobytes()
        for i, (_, at, size) in enumerate(elements):
            key = names[i * width : (i + 1) * width].partition(b"\0")[0].decode("latin-1")
            yield from _matrix(source, order, at, at + size, key, depth + 1)
    elif kind != _STRUCT and label and min(sides) > 0:
        code, at, size = next(elements, (0, 0, 0))
        if code not in _TYPES:
            raise InputError(f"{source.name} is damaged: {label[:40]!r} has an unknown data type.")
        dtype = np.dtype(order + _TYPES[code])
        if kind != _CHAR and size != math.prod(sides) * dtype.itemsize:
            raise InputError(f"{source.name} is damaged: the size of {label[:40]!r} does not match its shape.")
        sides = [size // dtype.itemsize] if kind == _CHAR else sides[:3] if math.prod(sides[3:]) == 1 else sides
        attrs = {"matlab_class": "char" if kind == _CHAR else "double"}
        yield Variable(label, RawArray(source, at, dtype, sides[::-1]), attrs=attrs, fortran=True)
