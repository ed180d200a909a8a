"""NumPy's .npy: one array of two or three axes. Only its header is parsed, so a pickle in it never runs."""

import tokenize
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.formats.guard import DamagedFileError, check_length
from napari_rpnn.formats.pixels import StoredBands
from napari_rpnn.formats.storage import Bytes, RawArray
from napari_rpnn.scene.axes import BandAxis, find_band_axis
from napari_rpnn.scene.raster import Raster


def read_npy(path: Path, pan_shape: Sequence[int] | None) -> Raster:
    """Open an array. The PAN's (rows, cols) settle whether its bands come first or last."""
    name, source = path.name, Bytes.open(path)
    source.file.seek(0)
    try:
        first_version = np.lib.format.read_magic(source.file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read_header(source.file)
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError) as error:
        raise DamagedFileError("its header cannot be read") from error
    sides = shape[1:] if len(shape) == 4 and shape[0] == 1 else (1, *shape) if len(shape) == 2 else shape
    if dtype.kind not in "biuf" or len(sides) != 3:
        raise InputError(f"{name} must hold real numbers on 2 or 3 axes, not {dtype} of shape {shape}.")
    axis = BandAxis(sides[0] != 1)
    if 1 not in (sides[0], sides[2]):
        axis = find_band_axis(name, sides, pan_shape=pan_shape, default=None)
    band, row, col = (2 - at if fortran else at for at in ((2, 0, 1) if axis.last else (0, 1, 2)))
    array = RawArray(source, source.file.tell(), dtype, sides[::-1] if fortran else sides)
    stored = StoredBands(name, array, (band, row, col))
    check_length(name, source.size, array.end)
    return Raster(stored.cube(), name, (path,), notes=(axis.doubt,) if axis.doubt else ())
