"""The plugin's reader."""

from collections.abc import Callable, Sequence
from pathlib import Path

import tifffile

from napari_rpnn import formats
from napari_rpnn.viewer.layers.image_layers import LayerData, file_layers

_Paths = str | Path | Sequence[str | Path]


def get_reader(path: _Paths) -> Callable[[_Paths], list[LayerData]] | None:
    """Return `read_layers` if every path may be a cube or a PAN. Ordinary pictures are left to napari."""
    paths = _listed(path)
    return read_layers if paths and all(formats.claims(one) or _is_measurement(one) for one in paths) else None


def read_layers(path: _Paths) -> list[LayerData]:
    """Return a layer for each cube and each PAN in one file or several."""
    return file_layers(_listed(path))


def _is_measurement(path: Path) -> bool:
    """Check for a greyscale TIFF of more than 8 bits, which may be a PAN without a geotransform."""
    try:
        with tifffile.TiffFile(path) as file:
            image = file.series[0]
            coloured = file.pages.first.photometric > tifffile.PHOTOMETRIC.MINISBLACK
            return image.dtype.itemsize > 1 and image.ndim <= 3 and not (coloured or file.is_ome)
    except Exception:  # It is no TIFF, or one that napari's own reader may open.
        return False


def _listed(path: _Paths) -> list[Path]:
    return [Path(path)] if isinstance(path, str | Path) else [Path(one) for one in path]
