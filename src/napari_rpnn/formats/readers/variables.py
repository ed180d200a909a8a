"""The arrays of a MATLAB, NetCDF, HDF5 or NumPy file, found without reading their values."""

import contextlib
import math
import re
import tokenize
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.guard import DamagedFileError
from napari_rpnn.formats.io.hdf5 import Hdf5File, attribute_text
from napari_rpnn.formats.io.pixels import Coding, StoredBands
from napari_rpnn.formats.io.storage import Bytes, RawArray, first_bytes

#: The attributes of a file that hold for each of its variables.
_INHERITED = r"wavelengths?|fwhm|time_coverage_start|crs"
_LONGEST_LIST = 1 << 23  # In values. Our record, as MATLAB text, is the longest that is needed.


@dataclass(frozen=True, eq=False)
class Variable:
    """An array in a file.

    Attributes:
        path: Its name, after those of its groups.
        array: Its values as stored.
        dims: The names of its axes in lower case, or "" for one without a name. Empty if the format has none.
        attrs: Its attributes, by their names in lower case.
        fortran: Whether `array` has its axes in reverse, as in MATLAB.
        file: The file of an HDF5 dataset.
    """

    path: str
    array: Any
    dims: tuple[str, ...] = ()
    attrs: dict[str, Any] = field(default_factory=dict)
    fortran: bool = False
    file: Hdf5File | None = None

    @property
    def key(self) -> str:
        return self.path.rpartition("/")[2].lower()

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape that its owner sees."""
        return tuple(self.array.shape[:: -1 if self.fortran else 1])

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def matlab(self) -> bool:
        return "matlab_class" in self.attrs

    def values(self) -> np.ndarray:
        """Read a list or a text, as a flat array."""
        if self.size > _LONGEST_LIST:
            raise DamagedFileError(f"{self.path} is implausibly long")
        return np.ravel(self.array[()] if self.file else self.array)

    def stored(self, name: str, axes: str, index: int) -> StoredBands:
        """Open it as an image, with the arguments of `StoredBands`. `axes` follow `shape`."""
        axes = axes[:: -1 if self.fortran else 1]
        if self.file:
            return self.file.stored(self.array, axes, index)
        return StoredBands(name, self.array, axes, index=index)

    def text(self, key: str) -> str:
        """Return an attribute as text, which is empty if it is absent."""
        return attribute_text(self.attrs.get(key, ""))

    def coding(self) -> Coding:
        """Return its scale and nodata, by the CF conventions or by NEON's, whose scale factor divides."""
        scale = self._number("scale_factor") or 1
        if "data_ignore_value" in self.attrs and scale > 1:
            scale = 1 / scale
        missing = self._number("missing_value")
        return Coding(
            scale=scale,
            offset=self._number("add_offset") or 0,
            nodata=self._number("_fillvalue", "data_ignore_value", "nodata"),
            invalid=() if missing is None else (missing,),
            unsigned=self.text("_unsigned").lower() == "true",
        )

    def _number(self, *keys: str) -> float | None:
        """Return the first of these attributes that it has."""
        key = next((key for key in keys if key in self.attrs), None)
        try:
            return None if key is None else float(self.text(key))
        except ValueError as error:
            raise DamagedFileError(f"the attribute {key} of {self.path} is not a number") from error


def find_list(variables: list[Variable], pattern: str, length: int | None = None) -> Variable | None:
    """Find a list of numbers by its name, and by its length if that is given."""
    for variable in variables:
        is_list = variable.array.dtype.kind in "biuf" and variable.size in variable.shape
        if is_list and length in (None, variable.size) and re.fullmatch(pattern, variable.key):
            return variable
    return None


def hdf5_variables(file: Hdf5File) -> Iterator[Variable]:
    """Yield the datasets of an HDF5 or NetCDF 4 file."""
    inherited = _attributes(file.root.attrs, _INHERITED)
    for path, node in sorted(file.datasets(), key=lambda entry: entry[0].split("/")):
        if node.shape is not None:
            dims = [""] * node.ndim
            with contextlib.suppress(RuntimeError, TypeError):
                dims = [(dim[0].name or "").rpartition("/")[2] if len(dim) else dim.label for dim in node.dims]
            yield Variable(path, node, tuple(map(str.lower, dims)), inherited | _attributes(node.attrs), file=file)


def netcdf3_variables(path: Path) -> Iterator[Variable]:
    """Yield the variables of a NetCDF 3 file, which is read whole."""
    from scipy.io import netcdf_file  # Slow to import, and needed only here.

    if first_bytes(path).startswith(b"CDF\5"):  # Neither scipy nor GDAL reads it.
        raise InputError(f"{path.name} is NetCDF's variant CDF-5, which is not read: convert it with nccopy -k nc4.")
    with netcdf_file(path, mmap=False) as file:
        for key, variable in file.variables.items():
            attrs = _attributes(vars(file), _INHERITED) | _attributes(vars(variable))
            yield Variable(key, variable.data, tuple(map(str.lower, variable.dimensions)), attrs)


def npy_variable(path: Path) -> Variable:
    """Return the array of a .npy file. Only its header is parsed, so a pickle in it never runs."""
    source = Bytes.open(path)
    source.file.seek(0)
    try:
        first_version = np.lib.format.read_magic(source.file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read_header(source.file)
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError) as error:
        raise DamagedFileError("its header cannot be read") from error
    shape = shape[1:] if len(shape) == 4 and shape[0] == 1 else shape
    if dtype.hasobject:
        return Variable(path.stem, np.empty(0, object))
    array = RawArray(source, source.file.tell(), dtype, shape[::-1] if fortran else shape)
    return Variable(path.stem, array, fortran=fortran)


def _attributes(stored: Mapping[str, Any], pattern: str = ".*") -> dict[str, Any]:
    found = {}
    for key in stored:
        with contextlib.suppress(OSError, TypeError):  # A type that h5py cannot read.
            if re.fullmatch(pattern, str(key).lower()):
                found[str(key).lower()] = stored[key]
    return found
