"""The plugin's reader and its sample."""

from collections.abc import Callable, Sequence
from pathlib import Path

import tifffile

from napari_rpnn import formats
from napari_rpnn.data.samples import load_sample
from napari_rpnn.viewer.canvas.image_layers import LayerData, layers_of

Paths = str | Path | Sequence[str | Path]


def get_reader(path: Paths) -> Callable[[Paths], list[LayerData]] | None:
    """`read_layers` if every path may be a cube or a PAN. Ordinary pictures are left to napari."""
    paths = _listed(path)
    return read_layers if paths and all(formats.claims(one) or _is_measurement(one) for one in paths) else None


def read_layers(path: Paths) -> list[LayerData]:
    """A layer for each cube and each PAN in the files. Large ones are read only where they are shown."""
    layers: list[LayerData] = []
    for one in _listed(path):
        layers += layers_of(formats.read(one), str(one.expanduser().absolute()))
    return layers


def sample_layers() -> list[LayerData]:
    """The cube and the PAN of the sample."""
    return layers_of(load_sample())


def _is_measurement(path: Path) -> bool:
    """Whether a file is a plain TIFF of more than 8 bits and no colours, as a PAN without a map grid is."""
    try:
        with tifffile.TiffFile(path) as file:
            image, coloured = file.series[0], file.pages.first.photometric > tifffile.PHOTOMETRIC.MINISBLACK
            return image.dtype.itemsize > 1 and image.ndim <= 3 and not (coloured or file.is_ome)
    except Exception:  # It is no TIFF, or one that napari's own reader may error_message.
        return False


def _listed(path: Paths) -> list[Path]:
    return [Path(path)] if isinstance(path, str | Path) else [Path(one) for one in path]
