"""The label of a band: its name and its wavelength, as in "Red edge (717 Nanometers)", which is how GDAL has them."""

import re
from collections.abc import Sequence

from napari_rpnn.formats.metadata.units import UNIT
from napari_rpnn.scene.raster import Raster

COLOURS = ("red", "green", "blue")
_WAVELENGTH = re.compile(rf"^[\d.]+ ?{UNIT}$| ?\([\d.]+ ?{UNIT}\)$")
_NUMBERED = re.compile(r"((band|layer)[ _]?)?\d*", re.IGNORECASE)


def band_labels(raster: Raster) -> list[str] | None:
    """Label each band, or return None if they have neither names nor wavelengths."""
    if raster.wavelengths is None:
        return list(raster.band_names) if raster.band_names else None
    names = raster.band_names or [""] * len(raster.wavelengths)
    centres = [f"{centre:.7g} Nanometers" for centre in raster.wavelengths]
    return [f"{name} ({centre})" if name else centre for name, centre in zip(names, centres, strict=True)]


def names_in(labels: Sequence[str | None]) -> tuple[str, ...] | None:
    """Return the names in some labels, or None if those say no more than each band's number and wavelength."""
    names = tuple(_WAVELENGTH.sub("", (label or "").strip()) for label in labels)
    return None if all(map(_NUMBERED.fullmatch, names)) else names
