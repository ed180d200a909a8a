"""Turning an image layer into a raster, whichever reader or plugin made the layer."""

import math
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_rpnn import formats
from napari_rpnn.errors import InputError
from napari_rpnn.events import Progress, Work
from napari_rpnn.notices import note, notices_from
from napari_rpnn.runs.inputs.identity import fingerprint
from napari_rpnn.scene.axes import MAX_SHARP_BANDS, BandAxis, find_band_axis
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Raster
from napari_rpnn.viewer.layers.image_layers import RASTER_KEY, SOURCE_KEY
from napari_rpnn.viewer.layers.pyramids import LazyImage, as_cube
from napari_rpnn.viewer.layers.source_file import file_metadata, file_stamps, match_with_file, same_pixels

_WAVELENGTH_KEYS = ("wavelengths", "wavelength", "wavelengths_nm", "wavelength_nm", "wl", "wvl", "band_centers")


def source_paths(layer: Any) -> tuple[str, ...]:
    """Return the local paths that a layer was opened from, by our reader or another. Only a stack has several."""
    paths = layer.metadata.get(SOURCE_KEY) if RASTER_KEY in layer.metadata else [layer.source.path]
    return tuple(str(Path(path).absolute()) for path in paths or () if isinstance(path, str) and "://" not in path)


@dataclass(frozen=True, eq=False)
class LayerInput:
    """The attributes of an image layer, which a worker may use without touching the layer.

    Attributes:
        data: Its array at full resolution. It is not a copy, so edits in place show in it.
        sources: The paths that it was opened from.
        layer_id: Identifies the layer without keeping it alive.
        sharp: Whether it is taken as the sharp image, whose few bands may be on its last axis.
    """

    data: Any
    name: str
    metadata: Mapping[Any, Any]
    rgb: bool = False
    sources: tuple[str, ...] = ()
    layer_id: object = None
    sharp: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.data, LazyImage):  # It stands for its bands in their own units.
            object.__setattr__(self, "data", self.data.cube)
            object.__setattr__(self, "rgb", False)

    @classmethod
    def of(cls, layer: Any, *, sharp: bool = False) -> "LayerInput":
        data = layer.data[0] if layer.multiscale else layer.data
        rgb = getattr(layer, "rgb", False)  # Labels have none.
        return cls(data, layer.name, dict(layer.metadata), rgb, source_paths(layer), layer.unique_id, sharp)

    def describe(self, pan_shape: tuple[int, int] | None = None) -> Raster:
        """Return the layer's values as (band, row, col), with the metadata of the layer or else of its file.

        It reads at most a sample of an alpha channel, which becomes a mask, and applies no scale or nodata value.
        `pan_shape` helps to find the band axis.
        """
        shape = tuple(self.data.shape)
        if math.prod(shape[:-3]) != 1 or np.dtype(self.data.dtype).kind not in "biuf":
            raise InputError(
                f"{self.name} must hold real numbers on 2 or 3 axes, not {self.data.dtype} of shape {shape}."
            )
        wavelengths, notes = self._wavelengths()
        known = file_metadata(self._foreign_file, pan_shape) if self._foreign_file else self._opened_raster
        axis = self._band_axis(known, pan_shape, None if wavelengths is None else len(wavelengths))
        cube = as_cube(self.data, bands_last=axis.last)
        four_bands = (known and len(known.data) == 4) or (wavelengths is not None and len(wavelengths) == 4)
        if self.rgb and axis.last and not four_bands and _has_alpha(cube, self.data.dtype):
            cube = _masked_by_alpha(cube)
        if wavelengths is not None and (count := len(wavelengths)) != len(cube):
            text = f"The {count} wavelengths of {self.name} do not match its {len(cube)} bands."
            wavelengths = None
            notes = (note("layer-wavelengths-ignored", text),)
        if not (known and known.data.shape == cube.shape):
            notes += (axis.doubt,) if axis.doubt else ()
            return Raster(cube, self.name, known.files if known else (), wavelengths, notes=notes)
        if wavelengths is None and not self._opened_raster:
            wavelengths = known.wavelengths
        return replace(known, data=cube, wavelengths=wavelengths, notes=known.notes + notes)

    def load(self, pan_shape: tuple[int, int] | None = None) -> tuple[Raster, bool]:
        """Return the raster to fuse or save, and whether its pixels differ from those of the layer's file.

        It may read every pixel, so call it in a worker.
        """
        # Without wavelengths the core finds the band axis itself, and can compare the pixels with the PAN's.
        has_wavelengths = self._wavelengths()[0] is not None
        if path := self._foreign_file:
            return match_with_file(self.data, self.describe(pan_shape), path, pan_shape, self.name)
        raster = self.describe(pan_shape if has_wavelengths else None)
        opened = self._opened_raster
        if opened and self._differs_from(opened):
            text = f"The layer {self.name} was edited since it was opened, and is used as it is now."
            notes = (*raster.notes, note("layer-edited", text))
            return replace(raster, notes=notes, recipe=None, provenance=None), True
        in_doubt = not has_wavelengths and any(notice.doubt for notice in notices_from(raster.notes))
        if len(self.sources) == 1 and pan_shape and in_doubt:
            with suppress(InputError):  # Our reader may have had to guess the band axis without the PAN.
                return formats.read(self.sources[0], pan_shape=pan_shape).cube, False
        return raster, False

    def pixel_checksum(self) -> Work[object]:
        """Return a value that changes with any pixel. It reads them all, unless they are read-only and in a file."""
        if isinstance(self.data, LazyCube):
            return self.data, file_stamps(self._opened_raster.files if self._opened_raster else ())
        cube = as_cube(self.data)
        checksum = 0
        for band in range(len(cube)):
            checksum = zlib.crc32(cube[band].data, checksum)
            yield Progress("Checking the pair", band / len(cube))
        return cube.shape, checksum

    def metadata_key(self) -> object:
        """Return a value that changes with anything but the pixels that `load` depends on."""
        raster = self.describe()
        listed, _ = self._wavelengths()
        wavelengths = None if listed is None else listed.tolist()
        stamps = file_stamps(raster.files) if self._foreign_file else None
        return self.layer_id, self.rgb, self._opened_raster, wavelengths, stamps

    @property
    def _opened_raster(self) -> Raster | None:
        """The raster that our reader or the dock made the layer from."""
        raster = self.metadata.get(RASTER_KEY)
        return raster if isinstance(raster, Raster) else None

    @property
    def _foreign_file(self) -> Path | None:
        """The file that another reader opened the layer from."""
        return Path(self.sources[0]) if self.sources and not self._opened_raster else None

    def _differs_from(self, opened: Raster) -> bool:
        cube = as_cube(self.data, bands_last=self.rgb)
        if isinstance(self.data, LazyCube):  # It can only be replaced whole, which a sample of the pixels shows.
            return fingerprint(opened) != fingerprint(replace(opened, data=cube))
        try:
            return not same_pixels(cube, opened.data)
        except InputError:  # The file is gone, and the layer still has its pixels.
            return False

    def _band_axis(self, known: Raster | None, pan_shape: tuple[int, int] | None, count: int | None) -> BandAxis:
        shape = tuple(self.data.shape[-3:])
        if len(shape) == 2 or (isinstance(self.data, LazyCube) and shape[0] == 1):
            return BandAxis(last=False)
        # Where reading the file has settled its shape, there is nothing to guess.
        settled = known and (self._foreign_file or known.grid or known.wavelengths is not None)
        if known and settled and known.data.shape in (shape, (shape[2], *shape[:2])):
            return BandAxis(last=known.data.shape != shape)
        if self.sharp and shape[2] <= MAX_SHARP_BANDS and shape[2] < min(shape[:2]):
            return BandAxis(last=True)
        default: Any = "last" if self.rgb else "first"
        return find_band_axis(self.name, shape, pan_shape=pan_shape, band_count=count or 1, default=default)

    def _wavelengths(self) -> tuple[np.ndarray | None, tuple[str, ...]]:
        """Return the wavelengths in nm under any of the usual metadata keys, or a note on why they are unusable."""
        known = {str(key).lower().replace(" ", "_"): value for key, value in self.metadata.items()}
        listed = next((known[key] for key in _WAVELENGTH_KEYS if known.get(key) is not None), None)
        if listed is None:
            return None, ()
        try:
            if isinstance(listed, str):
                return formats.parse_wavelengths(listed), ()
            return formats.to_nm(np.asarray(listed, float).ravel()), ()
        except (ValueError, TypeError):
            return None, (f"The wavelengths in the metadata of {self.name} cannot be read.",)


def _has_alpha(cube: LazyCube, dtype: Any) -> bool:
    """Check whether a fourth channel is alpha. napari shows any four bands as RGBA, so past 8 bits it must look so."""
    if len(cube) != 4 or dtype == np.uint8:
        return len(cube) == 4
    step = 1 + max(cube.shape[1:]) // 64
    sample = cube[3, ::step, ::step]
    return bool(np.isin(sample, (0, 1, 255, 65535)).mean() > 0.9)


def _masked_by_alpha(rgba: LazyCube) -> LazyCube:
    """Return the three colours, with NaN where they are fully transparent."""

    def read(band: int, rows: slice, cols: slice) -> np.ndarray:
        return np.where(rgba[3, rows, cols] == 0, np.float32(np.nan), rgba[band, rows, cols])

    return LazyCube((3, *rgba.shape[1:]), read)
