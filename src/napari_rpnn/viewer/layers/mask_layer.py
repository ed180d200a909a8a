"""Turning a layer of labels, shapes or an image into the mask of ground to leave out."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.layers import Shapes
from PIL import Image, ImageDraw

from napari_rpnn.errors import InputError
from napari_rpnn.events import Work
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Raster
from napari_rpnn.viewer.layers.frames import Frame
from napari_rpnn.viewer.layers.layer_input import LayerInput


def shape_outlines(layer: Shapes) -> list[np.ndarray]:
    """Return the outline of each shape in world coordinates, as (point, 2)."""
    outlines = []
    angles = np.linspace(0, 2 * np.pi, 64)[:, None]
    for points, kind in zip(layer.data, layer.shape_type, strict=True):
        world = np.array([layer.data_to_world(point)[-2:] for point in points])
        if kind == "ellipse":  # napari holds the corners of the box around it.
            first_axis, second_axis = (world[[1, 3]] - world[0]) / 2
            world = world.mean(0) + np.cos(angles) * first_axis + np.sin(angles) * second_axis
        outlines.append(world)
    return outlines


@dataclass(frozen=True, eq=False)
class MaskInput:
    """What a worker needs of a mask's layer.

    Attributes:
        pixels: The layer, unless it holds shapes.
        places: On the PAN, the outline of each shape, or else the layer's pixels (0, 0), (1, 0) and (0, 1).
    """

    name: str
    pixels: LayerInput | None
    places: list[np.ndarray]

    @classmethod
    def of(cls, layer: Any, pan: Frame) -> "MaskInput":
        if isinstance(layer, Shapes):
            return cls(layer.name, None, [pan.to_pixel(outline) for outline in shape_outlines(layer)])
        steps = [layer.data_to_world((0,) * (layer.ndim - 2) + pixel) for pixel in ((0, 0), (1, 0), (0, 1))]
        return cls(layer.name, LayerInput.of(layer, sharp=True), [pan.to_pixel(steps)])

    def checksum(self) -> Work[object]:
        pixels = (yield from self.pixels.pixel_checksum()) if self.pixels else None
        return [place.tolist() for place in self.places], pixels

    def load(self, cube: Raster, pan: Raster) -> Raster | str:
        """Return the mask's file or raster if the core can place it, and otherwise draw it on the PAN's pixels."""
        _, height, width = pan.data.shape
        if not self.pixels:
            drawn = Image.new("L", (width, height))
            for outline in self.places:
                ImageDraw.Draw(drawn).polygon(outline[:, ::-1].round().ravel().tolist(), 1)
            return Raster(LazyCube.wrap(np.asarray(drawn)[None]), self.name)
        raster, edited = self.pixels.load()
        if raster.grid and len(self.pixels.sources) == 1 and not edited:
            return self.pixels.sources[0]
        if raster.grid or raster.data.shape[1:] in (cube.data.shape[1:], (height, width)):
            return raster
        marked = np.zeros(raster.data.shape[1:], bool)
        for band in range(len(raster.data)):
            marked |= np.abs(raster.data[band]) > 0
        origin, down, across = self.places[0][:, ::-1]
        matrix = np.transpose([across - origin, down - origin])
        if not np.linalg.det(matrix):
            raise InputError(f"The layer {self.name} has pixels of no size.")
        inverse = np.linalg.inv(matrix)
        # Pillow counts from a pixel's corner, and napari from its centre.
        affine = np.column_stack([inverse, 0.5 - inverse @ (origin + 0.5)]).ravel().tolist()
        drawn = Image.fromarray(marked.view(np.uint8)).transform((width, height), Image.Transform.AFFINE, affine)
        return Raster(LazyCube.wrap(np.asarray(drawn)[None]), self.name)
