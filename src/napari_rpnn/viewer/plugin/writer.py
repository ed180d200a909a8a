"""The plugin's writer."""

from typing import Any

from napari_rpnn import formats
from napari_rpnn.errors import InputError
from napari_rpnn.events import finish
from napari_rpnn.viewer.canvas.layer_input import raster_from


def write_image(path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    """Save an image layer as GeoTIFF, ENVI or MATLAB, with its wavelengths, map grid and recipe."""
    # napari's dialog has asked before replacing a file. The files that the layer came from stay protected.
    try:
        finish(formats.write(path, raster_from(data, attributes), overwrite=True))
    except InputError as error:
        # napari takes a ValueError for the lack of a writer, and drops its message.
        raise OSError(str(error)) from None
    return [str(file) for file in formats.output_files(path)]
