"""The plugin's writer."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_builtins.io import napari_write_image

from napari_rpnn import formats
from napari_rpnn.errors import InputError
from napari_rpnn.events import finish
from napari_rpnn.viewer.layers.layer_input import LayerInput


def write_image(path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    """Save an image layer as GeoTIFF, ENVI or MATLAB, with its wavelengths and geotransform.

    A result also keeps its recipe and provenance, unless its pixels were edited. A plain picture is left to napari.
    """
    path = str(path)
    data = data[0] if attributes.get("multiscale") or isinstance(data, list) else data
    name = attributes.get("name", "the layer")
    metadata = attributes.get("metadata") or {}
    try:
        raster, _ = LayerInput(data, name, metadata, bool(attributes.get("rgb"))).load()
        # Which plugin napari asks for a TIFF depends on the order in which it found them.
        plain = raster.grid is None and raster.wavelengths is None and not raster.provenance
        if plain and (attributes.get("rgb") or data.ndim == 2) and path.lower().endswith((".tif", ".tiff")):
            return list(filter(None, [napari_write_image(path, data, attributes)]))
        if raster.provenance:  # These two describe the file that the layer was opened from, not the new one.
            kept = {key: value for key, value in raster.provenance.items() if key not in ("format", "dtype")}
            raster = replace(raster, provenance=kept)
        # napari's dialog has asked before replacing a file. The files that the layer came from stay protected.
        finish(formats.write(formats.Output(Path(path), overwrite=True), raster))
    except InputError as error:
        # napari takes a ValueError to mean that no writer was found, and drops its message.
        raise OSError(str(error)) from None
    return [str(file) for file in formats.Output(Path(path)).files]
