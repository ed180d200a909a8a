"""MATLAB files of version 5 to 7.3.

Version 5 is parsed here because scipy loads a variable whole, and crashes the process on some damaged headers.
The layout is that of MathWorks' "MAT-File Format": a header, and then elements that each start with a tag of their
type and their size.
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

_HEADER_BYTES = 128
_TAG_BYTES = 8
# The types of an element: numbers, Unicode, a variable, and a compressed variable.
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_TYPES |= {16: "u1", 17: "u2", 18: "u4"}
_MATRIX = 14
_COMPRESSED = 15
# The classes of a variable, in the lowest byte of its flags, and two bits of the next byte.
_STRUCT = 2
_CHAR = 4
_NUMERIC = range(6, 16)
_COMPLEX_OR_LOGICAL = 0x0A00
#: The numeric classes, as version 7.3 names them.
_CLASSES = {"double", "single"} | {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
#: How far structs inside structs are searched.
_DEPTH = 3


def read_mat(path: Path, pan_shape: Sequence[int] | None) -> Product:
    """Open the cube, and any PAN and truth. `pan_shape` is a separate PAN's (rows, cols)."""
    name = path.name
    start = first_bytes(path)
    is_hdf5 = start.startswith(HDF5_MAGIC) or start.startswith(HDF5_MAGIC, 512)  # After MATLAB's own header.
    found = list(_version73(Hdf5File(path)) if is_hdf5 else _version5(Bytes.open(path)))
    ours = record.parse_record(_record_text(found), name)
    numeric = [variable for variable in found if variable.text("matlab_class") in _CLASSES and len(variable.shape) <= 3]
    cube, pan, _ = find_roles(name, numeric, None, [])
    result = cube.parts[0]
    # In a workspace into which one of our results was loaded, the record may describe another variable.
    if not ours or result.path != "I_MS":
        product = read_variables(path, numeric, None, pan_shape)
        # A pair in one file comes from the pansharpening toolboxes. For a lone cube, only its name shows that.
        is_from_toolbox = bool(pan) or cube.key in ("imslr", "ihslr")
        return replace(product, cube=replace(product.cube, toolbox_phase=is_from_toolbox))
    cf_names = {"scale": "scale_factor", "offset": "add_offset", "nodata": "nodata"}
    attrs = {cf_name: ours[key] for key, cf_name in cf_names.items() if key in ours}
    dims = ("row", "col", "band")[: len(result.shape)]
    numeric[numeric.index(result)] = replace(result, dims=dims, attrs=attrs)
    product = read_variables(path, numeric, None, pan_shape)
    return replace(product, cube=record.apply_record(ours, product.cube))


def _record_text(variables: list[Variable]) -> str | None:
    for variable in variables:
        if variable.key == record.RECORD_NAME and variable.text("matlab_class") == "char":
            return variable.values().astype("u1").tobytes().decode("latin-1")
    return None


def _version73(file: Hdf5File) -> Iterator[Variable]:
    for variable in hdf5_variables(file):
        if not (variable.path.startswith("#") or np.any(variable.attrs.get("matlab_empty", 0))):
            attrs = {"matlab_class": variable.text("matlab_class") or "double"}
            yield replace(variable, dims=(), attrs=attrs, fortran=True)


def _version5(source: Bytes) -> Iterator[Variable]:
    name = source.name
    check_length(name, source.size, _HEADER_BYTES)
    version_and_order = source.get(_HEADER_BYTES - 4, 4)
    if version_and_order not in (b"\0\1IM", b"\1\0MI"):
        raise InputError(f"{name} is truncated, or is not a MATLAB file of version 5 to 7.3.")
    order = "<" if version_and_order.endswith(b"IM") else ">"
    offset = _HEADER_BYTES
    while offset < source.size:
        start = offset + _TAG_BYTES
        check_length(name, source.size, start)
        kind, size = _tag(source, order, offset)
        stop = start + size
        check_length(name, source.size, stop)
        if kind == _MATRIX:
            yield from _matrix(source, order, start, stop)
        elif kind == _COMPRESSED:
            inner = InflatedBytes(source, start, stop, _TAG_BYTES)  # Its own tag tells how long it is.
            inner.size += _tag(inner, order, 0)[1]
            check_unpacked(name, size, inner.size)
            yield from _matrix(inner, order, _TAG_BYTES, inner.size)
            inner.verify_checksum = True
        elif kind or size:
            raise InputError(f"{name} is damaged: byte {offset:,} is not the start of a variable.")
        else:
            break  # Padding.
        offset = stop


def _tag(source: Bytes, order: str, offset: int) -> tuple[int, int]:
    """Read an element's type, and its size in bytes."""
    return struct.unpack(f"{order}2I", source.get(offset, _TAG_BYTES))


def _elements(source: Bytes, order: str, offset: int, stop: int) -> Iterator[tuple[int, int, int]]:
    """Yield the type of each element, and the offset and size in bytes of its data."""
    while offset + _TAG_BYTES <= stop:
        kind, size = _tag(source, order, offset)
        if small_size := kind >> 16:  # Up to four bytes share the tag.
            yield kind & 0xFFFF, offset + 4, min(4, small_size)
            offset += _TAG_BYTES
            continue
        start = offset + _TAG_BYTES
        if start + size > stop:
            raise DamagedFileError("a variable is shorter than its header says")
        yield kind, start, size
        padding = -size % 8
        offset = start + size + padding


def _matrix(source: Bytes, order: str, start: int, stop: int, field: str = "", depth: int = 0) -> Iterator[Variable]:
    """Yield a numeric or text variable, or those among the fields of a struct."""
    elements = _elements(source, order, start, stop)

    def following(dtype: str) -> np.ndarray:
        _, offset, size = next(elements, (0, 0, -1))
        if dtype != "u1" and (size < 1 or size % 4):
            raise DamagedFileError("a variable's header has a field of the wrong size")
        return np.frombuffer(source.get(offset, size), order + dtype)

    flags = int(following("u4")[0]) if start < stop else 0
    kind = flags & 0xFF
    if kind not in (_STRUCT, _CHAR, *_NUMERIC) or flags & _COMPLEX_OR_LOGICAL:
        return
    sides = following("i4").tolist()
    label = following("u1").tobytes().decode("latin-1") or field
    if kind == _STRUCT and math.prod(sides) == 1 and depth < _DEPTH:
        width = int(following("i4")[0])
        names = following("u1").tobytes()
        for index, (_, offset, size) in enumerate(elements):
            padded_name = names[index * width : (index + 1) * width]
            key = padded_name.partition(b"\0")[0].decode("latin-1")
            yield from _matrix(source, order, offset, offset + size, key, depth + 1)
    elif kind != _STRUCT and label and min(sides) > 0:
        code, offset, size = next(elements, (0, 0, 0))
        if code not in _TYPES:
            raise InputError(f"{source.name} is damaged: {label[:40]!r} has an unknown data type.")
        dtype = np.dtype(order + _TYPES[code])
        if kind == _CHAR:
            sides = [size // dtype.itemsize]
        elif size != math.prod(sides) * dtype.itemsize:
            raise InputError(f"{source.name} is damaged: the size of {label[:40]!r} does not match its shape.")
        elif math.prod(sides[3:]) == 1:
            sides = sides[:3]
        attrs = {"matlab_class": "char" if kind == _CHAR else "double"}
        yield Variable(label, RawArray(source, offset, dtype, sides[::-1]), attrs=attrs, fortran=True)
