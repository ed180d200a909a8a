"""Converting between an image's pixels and the viewer's world coordinates."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from napari_rpnn.errors import InputError
from napari_rpnn.presets import FALLBACK
from napari_rpnn.quality.preview import Region
from napari_rpnn.scene.axes import MAX_SHARP_BANDS
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.scene.placement import placements
from napari_rpnn.scene.raster import Raster


@dataclass(frozen=True)
class Frame:
    """The scale and translation from an image's pixels to world coordinates, each as (row, col)."""

    scale: tuple[float, ...] = (1.0, 1.0)
    translate: tuple[float, ...] = (0.0, 0.0)

    @classmethod
    def of_layer(cls, layer: Any) -> "Frame":
        return cls(tuple(layer.scale[-2:]), tuple(layer.translate[-2:]))

    @classmethod
    def of_raster(cls, raster: Raster) -> "Frame":
        """Return map units from the raster's own corner, since full UTM coordinates lose precision on screen."""
        if not raster.grid:
            return cls()
        x_per_col, x_per_row, _, y_per_col, y_per_row, _ = raster.grid.transform
        height = math.hypot(x_per_row, y_per_row) or 1
        width = math.hypot(x_per_col, y_per_col) or 1
        return cls((height, width), (height / 2, width / 2))

    def to_world(self, pixel: Any) -> np.ndarray:
        return np.asarray(pixel) * self.scale + self.translate

    def to_pixel(self, world: Any) -> np.ndarray:
        return (np.asarray(world)[..., -2:] - self.translate) / self.scale

    def corners(self, region: tuple[int, ...]) -> np.ndarray:
        """Convert (top, left, height, width) in pixels to ((top, left), (bottom, right)) in world coordinates."""
        top, left, height, width = region
        edges = np.array([(top, left), (top + height, left + width)])
        return np.sort(self.to_world(edges - 0.5), axis=0)

    def outlines(self, geometry: shapely.Geometry) -> list[np.ndarray]:
        """Convert each point, line and ring of a geometry in (col, row) from the outer corner to (point, 2)."""
        lines = [line for part in shapely.get_parts(geometry) for line in list(shapely.get_rings(part)) or [part]]
        return [self.to_world(shapely.get_coordinates(line)[:, ::-1] - 0.5) for line in lines]

    def region(self, corners: np.ndarray) -> Region:
        """Convert two corners in world coordinates to (top, left, height, width) in pixels."""
        first, last = np.sort(self.to_pixel(corners), axis=0).round(3) + 0.5
        top, left = (max(math.floor(edge), 0) for edge in first)
        return top, left, max(math.ceil(last[0]) - top, 0), max(math.ceil(last[1]) - left, 0)

    def window(self, corner: Any, step: Any = 1) -> "Frame":
        """Return the frame of an image that starts at the pixel `corner`, with pixels `step` times as large."""
        return Frame(tuple(np.multiply(self.scale, step)), tuple(self.to_world(corner)))

    def cube_options(self, sensor: Sensor, ndim: int) -> dict[str, Any]:
        """Return the `scale`, `translate` and `affine` that lay a cube's layer of `ndim` axes on this PAN."""
        centre = np.subtract(sensor.coarse, 1) / 2
        steps = np.copysign(sensor.steps, np.diag(sensor.matrix))
        centre_on_pan = sensor.positions(centre[:1], centre[1:]).ravel()
        frame = self.window(centre_on_pan - steps * centre, steps)
        affine = np.eye(ndim + 1)
        if sensor.matrix[0][1] or sensor.matrix[1][0]:  # It turns about its centre.
            turn = np.diag(self.scale) @ np.array(sensor.matrix) / frame.scale
            pivot = frame.to_world(centre)
            affine[-3:-1, -3:-1] = turn
            affine[-3:-1, -1] = pivot - turn @ pivot
        return frame.layer_options(0 if ndim == 3 else None) | {"affine": affine}

    def layer_options(self, first_band: int | None = None) -> dict[str, Any]:
        """Return a layer's `scale` and `translate`: for a 2-D image, or for a cube that starts at `first_band`."""
        if first_band is None:
            return {"scale": self.scale, "translate": self.translate}
        return {"scale": (1, *self.scale), "translate": (first_band, *self.translate)}


def nominal_geometry(cube: Raster, pan: Raster) -> Sensor | None:
    """Locate a cube on a PAN from their geotransforms or sizes. Return None if they cannot be a pair."""
    try:
        return placements(cube, pan, FALLBACK.mtf_nyquist)[0] if len(pan.data) <= MAX_SHARP_BANDS else None
    except InputError:
        return None
