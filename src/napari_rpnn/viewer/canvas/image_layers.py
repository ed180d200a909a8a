"""Rasters as napari's image layers, and where those lie."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.runs.inspection import stretch
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.scene.overlap import place
from napari_rpnn.scene.presets import FALLBACK
from napari_rpnn.scene.raster import Product, Raster
from napari_rpnn.viewer.canvas.pyramids import displayed, is_large

#: Keys of `layer.metadata`: its `Raster`, the path that opens it again, the `Raster` of its truth, and, on a
#: layer that the dock made, its role.
RASTER, SOURCE, TRUTH, ROLE = "raster", "source", "truth", "napari-rpnn role"
AXES = ("band", "row", "column")
# Up to so many values are read at once, since other plugins work best on plain arrays.
_SMALL = 2**22

LayerData = tuple[Any, dict[str, Any], str]


@dataclass(frozen=True)
class Frame:
    """Where an image's pixels lie in the viewer's world, each as (row, col)."""

    scale: tuple[float, ...] = (1.0, 1.0)
    translate: tuple[float, ...] = (0.0, 0.0)

    @classmethod
    def of(cls, layer: Any) -> "Frame":
        return cls(tuple(layer.scale[-2:]), tuple(layer.translate[-2:]))

    def world(self, pixel: Any) -> np.ndarray:
        return np.asarray(pixel) * self.scale + self.translate

    def pixel(self, world: Any) -> np.ndarray:
        return (np.asarray(world)[..., -2:] - self.translate) / self.scale

    def corners(self, region: tuple[int, ...]) -> np.ndarray:
        """The outer corners in the world of (top, left, height, width): ((top, left), (bottom, right))."""
        return np.sort(self.world(np.cumsum(np.reshape(region, (2, 2)), axis=0) - 0.5), axis=0)

    def window(self, corner: Any, step: Any = 1) -> "Frame":
        """The frame of an image that starts at the pixel `corner`, with pixels `step` times as large."""
        return Frame(tuple(np.multiply(self.scale, step)), tuple(self.world(corner)))

    def under(self, sensor: Sensor) -> "Frame":
        """The frame of the cube, if this is the PAN's."""
        return self.window((sensor.rows.offset, sensor.cols.offset), (sensor.rows.step, sensor.cols.step))

    def placing(self, band: int | None = None) -> dict[str, Any]:
        """A layer's `scale` and `translate`: for an image, or for a cube that starts at `band`."""
        if band is None:
            return {"scale": self.scale, "translate": self.translate}
        return {"scale": (1, *self.scale), "translate": (band, *self.translate)}


def fit(cube: Raster, pan: Raster) -> Sensor | None:
    """How a cube lies on a PAN, by their headers alone, or None if they are no pair."""
    try:
        return place(cube, pan, FALLBACK.gain) if len(pan.data) == 1 else None
    except InputError:
        return None


def described(raster: Raster) -> dict[str, Any]:
    """The metadata of a raster's layer."""
    # napari duplicates a layer by a deep copy, which stops at the plain function that `select` leaves.
    return {RASTER: replace(raster, data=raster.data.select()), "wavelengths": raster.wavelengths}


def layers_of(product: Product, source: str | None = None) -> list[LayerData]:
    """A product's layers, with its cube lying on its PAN."""
    cube, pan = product.cube, product.pan
    sensor = pan and fit(cube, pan)
    frame = _local_frame(pan).under(sensor) if pan and sensor else _local_frame(cube)
    layers = [_layer(cube, cube.name, frame, source)]
    if product.truth:
        layers[0][1]["metadata"][TRUTH] = described(product.truth)[RASTER]
    if pan:
        name = f"{pan.name}, PAN" if pan.name == cube.name else pan.name
        layers.append(_layer(pan, name, _local_frame(pan), source))
    return layers


def _local_frame(raster: Raster) -> Frame:
    """Map units from the raster's own corner: coordinates of UTM's size lose their precision on screen."""
    if not raster.grid:
        return Frame()
    a, b, _, d, e, _ = raster.grid.transform
    down, across = math.hypot(b, e) or 1, math.hypot(a, d) or 1
    return Frame((down, across), (down / 2, across / 2))


def _layer(raster: Raster, name: str, frame: Frame, source: str | None) -> LayerData:
    cube, flat = raster.data, len(raster.data) == 1
    if cube.size <= _SMALL and not is_large(cube.shape):
        data = cube[0] if flat else cube[:]
    else:
        data = displayed(cube, flat=flat)
    options = {
        "name": name,
        "rgb": False,
        # Bands differ too much for one contrast.
        "auto_contrast": not flat,
        "axis_labels": AXES[flat:],
        "multiscale": isinstance(data, list),
        "contrast_limits": stretch(cube, (len(cube) - 1) // 2),
        "metadata": described(raster) | {SOURCE: source},
    }
    return data, options | frame.placing(None if flat else 0), "image"
