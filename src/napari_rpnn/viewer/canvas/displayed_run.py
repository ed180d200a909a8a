"""A run with what the canvas needs to show it: its position and its contrast limits."""

from dataclasses import replace

import numpy as np

from napari_rpnn.runs.inspection import stretch
from napari_rpnn.runs.run import Run
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Raster
from napari_rpnn.viewer.canvas.frames import Frame
from napari_rpnn.viewer.canvas.pyramids import image_layer_data
from napari_rpnn.viewer.canvas.sharp_colour import colour_layer_data, sharp_under_result

# For a cube of up to this many values, the contrast limits of all bands are computed at once.
_MAX_EAGER_VALUES = 2**22


class DisplayedRun:
    """Creating one reads pixels and measures the sensor model, so do that in a worker.

    Attributes:
        frame: Where the result lies in the viewer.
        extent: The result's corners in world coordinates: ((top, left), (bottom, right)).
        pan: What the PAN panel stands for: the sharp bands under the result, or the mean of two.
        pan_data: The data of that panel's layer, in colour if `pan` has several bands.
        pan_limits: Its contrast limits.
        limits: The contrast limits that are known so far, by band index.
    """

    def __init__(self, run: Run, pan: Raster, pan_frame: Frame) -> None:
        scene, first = run.scene, run.fusion.order[0]
        self.run, self.frame = run, pan_frame.window(scene.origin)
        self.extent = self.frame.corners((0, 0, *scene.shape[1:]))
        self.pan = sharp_under_result(scene, pan, run.settings.pan_bands)
        if len(scene.sharp) >= 3:
            self.pan_data, self.pan_limits = colour_layer_data(self.pan, is_rgb=len(pan.data) == 3), (0.0, 255.0)
        else:
            self.pan = replace(self.pan, data=LazyCube.wrap(scene.pan[None]), wavelengths=None, fwhm=None)
            self.pan_data, self.pan_limits = image_layer_data(scene.pan), stretch(self.pan.data, 0)
        self.limits: dict[int, tuple[float, float]] = {}
        for band in range(len(scene.cube)) if scene.cube.size <= _MAX_EAGER_VALUES else [first]:
            self.limits_of(band)

    def limits_of(self, band: int) -> tuple[float, float]:
        """Return a band's contrast limits. The first call reads the band, so make it in a worker."""
        if band not in self.limits:
            self.limits[band] = stretch(self.run.scene.cube, band)
        return self.limits[band]

    def index_of(self, number: int) -> int:
        """Return the index in the result of the input's band `number`, or of the nearest band that was selected."""
        return int(np.abs(self.run.scene.numbers - number).argmin())
