"""The numeric and text variables of a MATLAB file, found without reading their values.

Version 5 is parsed here because scipy loads a variable whole, and crashes the process on some damaged headers.
"""

import math
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.formats import hdf5
from napari_rpnn.formats.guard import DamagedFileError, check_length
from napari_rpnn.formats.pixels import StoredBands, Triple
from napari_rpnn.formats.storage import Bytes, InflatedBytes, RawArray, check_unpacked

_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_TYPES |= {16: "u1", 17: "u2", 18: "u4"}
_MATRIX, _COMPRESSED = 14, 15
_STRUCT, _CHAR, _NUMERIC = 2, 4, range(6, 16)
_COMPLEX_OR_LOGICAL = 0x0A00
_CLASSES = {"double", "single", "char"} | {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
#: How far structs inside structs are searched.
_DEPTH = 3


@dataclass(frozen=True)
class Variable:
    """An array of two or three axes.

    Attributes:
        name: Its name, or that of its field in a struct.
        shape: As MATLAB shows it, with a third axis even if that is 1.
        is_text: Whether it holds characters.
        values: Reads all its values as a flat array.
        stored: Opens it as an image, given the place of band, row and column among the reversed axes.
    """

    name: str
    shape: tuple[int, ...]
    is_text: bool
    values: Callable[[], np.ndarray]
    stored: Callable[[Triple], StoredBands]


def variables(path: Path) -> list[Variable]:
    """List the numeric and text variables of a MATLAB file of version 5 to 7.3."""
    name, source = path.name, Bytes.open(path)
    if source.size >= 520 and source.get(512, 8) == hdf5.HDF5_MAGIC:
        return list(walk_hdf5(hdf5.Hdf5File(path)))
    check_length(name, source.size, 128)
    mark = source.get(124, 4)
    if mark not in (b"\0\1IM", b"\1\0MI"):
        raise InputError(f"{name} is truncated, or is not a MATLAB file of version 5 to 7.3.")
    order, found, at = "<" if mark.endswith(b"IM") else ">", [], 128
    while at < source.size:
        check_length(name, source.size, at + 8)
        kind, size = struct.unpack(f"{order}2I", source.get(at, 8))
        start, at = at + 8, at + 8 + size
        check_length(name, source.size, at)
        if kind == _MATRIX:
            found += _matrix(name, source, order, start, at)
        elif kind == _COMPRESSED:
            inner = InflatedBytes(source, start, at, 8)
            inner.size += struct.unpack(f"{order}2I", inner.get(0, 8))[1]
            check_unpacked(name, size, inner.size)
            found += _matrix(name, inner, order, 8, inner.size)
            inner.verify_checksum = True
        elif kind or size:
            raise InputError(f"{name} is damaged: byte {start - 8:,} is not the start of a variable.")
        else:
            break  # Padding.
    return found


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


def _matrix(
    name: str, source: Bytes, order: str, start: int, stop: int, field: str = "", depth: int = 0
) -> list[Variable]:
    if start == stop:
        return []
    elements = _elements(source, order, start, stop)

    def next_element() -> tuple[int, int, int]:
        if (element := next(elements, None)) is None:
            raise DamagedFileError("a variable's header ends early")
        return element

    def following(dtype: str) -> np.ndarray:
        data = source.get(*next_element()[1:])
        if dtype != "u1" and (not data or len(data) % 4):
            raise DamagedFileError("a variable's header has a field of the wrong size")
        return np.frombuffer(data, order + dtype)

    flags = int(following("u4")[0])
    kind = flags & 0xFF
    if kind not in (_STRUCT, _CHAR, *_NUMERIC) or flags & _COMPLEX_OR_LOGICAL:
        return []
    sides = following("i4").tolist()
    label = following("u1").tobytes().decode("latin-1") or field
    if kind == _STRUCT:
        if math.prod(sides) != 1 or depth == _DEPTH:
            return []
        width, names, found = int(following("i4")[0]), following("u1").tobytes(), []
        for i, (_, at, size) in enumerate(elements):
            key = names[i * width : (i + 1) * width].partition(b"\0")[0].decode("latin-1")
            found += _matrix(name, source, order, at, at + size, key, depth + 1)
        return found
    if not label or (shape := _three_axes(sides)) is None:
        return []
    code, at, size = next_element()
    if code not in _TYPES:
        raise InputError(f"{name} is damaged: {label[:40]!r} has an unknown data type.")
    dtype = np.dtype(order + _TYPES[code])
    if size % dtype.itemsize or (kind != _CHAR and size != math.prod(shape) * dtype.itemsize):
        raise InputError(f"{name} is damaged: the size of {label[:40]!r} does not match its shape.")
    array = RawArray(source, at, dtype, shape[::-1])
    stored = partial(StoredBands, name, array)
    return [Variable(label, shape, kind == _CHAR, lambda: np.frombuffer(source.get(at, size), dtype), stored)]


def walk_hdf5(file: hdf5.Hdf5File, group: str = "", depth: int = 0) -> Iterator[Variable]:
    """Yield the variables of a version 7.3 file, where every axis is reversed."""
    for key in file.find(group) if group else file.root:
        if not isinstance(key, str):
            raise DamagedFileError("a variable's name is not text")
        node = None if key.startswith("#") else file.find(f"{group}/{key}")
        if isinstance(node, h5py.Group) and depth < _DEPTH and "MATLAB_sparse" not in node.attrs:
            yield from walk_hdf5(file, f"{group}/{key}", depth + 1)
        elif isinstance(node, h5py.Dataset) and node.dtype.kind in "iuf" and 1 <= node.ndim <= 3:
            kind = hdf5.attribute_text(node.attrs.get("MATLAB_class", "double"))
            shape = _three_axes(list(node.shape[::-1]))
            if kind in _CLASSES and shape and not np.any(node.attrs.get("MATLAB_empty", 0)):
                values = partial(_read_flat, file, node)
                yield Variable(key, shape, kind == "char", values, partial(file.stored, node))


def _read_flat(file: hdf5.Hdf5File, dataset: h5py.Dataset) -> np.ndarray:
    if dataset.size > 1 << 23:
        raise InputError(f"{file.name} is damaged: {dataset.name} is implausibly long.")
    return np.ravel(dataset[()])


def _three_axes(sides: list[int]) -> tuple[int, ...] | None:
    """Pad a shape to three axes. Return None if it is empty or needs more."""
    if not sides or min(sides) < 1 or math.prod(sides[3:]) != 1:
        return None
    return tuple([*sides, 1, 1][:3])
