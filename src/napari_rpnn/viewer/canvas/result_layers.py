"""A run's own layers: EXP, PAN and the growing Fused."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.runs.run import Run
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.raster import Raster
from napari_rpnn.viewer.canvas.band_stack import BandStack
from napari_rpnn.viewer.canvas.layer_grid import LayerGrid, set_stretch
from napari_rpnn.viewer.layers.frames import Frame
from napari_rpnn.viewer.layers.image_layers import AXIS_LABELS, layer_metadata
from napari_rpnn.viewer.layers.pictures import colour_picture, nearest_bands, sample_of, stretch_to
from napari_rpnn.viewer.layers.pyramids import is_large, lazy_layer_data, with_cache


class DisplayedRun:
    """A run, and how to put it on the canvas. Creating one measures the sensor model, so do that in a worker.

    Attributes:
        frame: Where the result lies in the viewer.
        extent: The result's corners in world coordinates: ((top, left), (bottom, right)).
        layout: Equal for two runs whose EXP and PAN have the same shapes and place.
        exp: EXP, with its last few windows kept.
        fused: The result, for layers to read.
        stack: Those two with any sharp bands that complete them.
        sharp: The sharp image under the result.
        kept: The layers of earlier results that are shown beside it.
    """

    def __init__(self, run: Run, pan_frame: Frame) -> None:
        scene = run.scene
        self.run = run
        self.frame = pan_frame.window(scene.origin)
        self.extent = self.frame.corners((0, 0, *scene.shape[1:]))
        self.exp = with_cache(_exp_for_display(run))
        self.fused = _nan_if_discarded(run.fused)
        self.stack = BandStack(run, self.exp, self.fused)
        sharp = with_cache(scene.sharp.select(window=scene.window))
        self.sharp = Raster(sharp, "PAN", scene.files, scene.sharp_wavelengths, grid=scene.grid)
        self.layout = (self.frame, self.exp.shape, sharp.shape)
        self.kept: list[Any] = []
        self._pan_drawn: object = None

    def holds(self, other: "DisplayedRun", band: int) -> bool:
        """Check whether it has the pixels of another run, and that run's band at an index."""
        same_ground = self.frame == other.frame and self.exp.shape[1:] == other.exp.shape[1:]
        return same_ground and other.run.scene.numbers[band] in self.run.scene.numbers

    def take_kept(self, before: "DisplayedRun") -> None:
        """Show what an earlier run kept. That can share the band slider only if it has the same bands."""
        if np.array_equal(before.run.scene.numbers, self.run.scene.numbers):
            self.kept = before.kept

    def index_of(self, number: int) -> int:
        """Return the index in the result of the input's band `number`, or of the nearest band that was selected."""
        return int(np.abs(self.run.scene.numbers - number).argmin())

    def pixel_at(self, position: Any) -> tuple[int, int] | None:
        """Return the result's (row, col) at a position in world coordinates, or None outside it."""
        row, col = np.rint(self.frame.to_pixel(position))
        _, height, width = self.exp.shape
        return (int(row), int(col)) if 0 <= row < height and 0 <= col < width else None

    def put_exp(self, grid: LayerGrid) -> None:
        scene = self.run.scene
        self._pan_drawn = None  # PAN's layer may be another run's too.
        exp = Raster(self.exp, "EXP", scene.files, scene.wavelengths, scene.fwhm, grid=scene.grid)
        style = {"axis_labels": AXIS_LABELS, **self.frame.layer_options(0)}
        grid.put("exp", "EXP", lazy_layer_data(self.exp), layer_metadata(exp), **style)

    def put_pan(self, grid: LayerGrid, window: Window, wavelengths: list[float]) -> str:
        """Show the sharp image, stretched to a window. Of several bands it takes those nearest to the `wavelengths`.

        Return a note on the bands that it took.
        """
        pan = self.sharp
        layer = grid.get("pan")
        bands = nearest_bands(pan, wavelengths)
        if layer is None or (window, bands) != self._pan_drawn:
            style = self.frame.layer_options()
            if len(pan.data) > 1:
                grid.put("pan", "PAN", colour_picture(pan, window, bands), layer_metadata(pan), rgb=True, **style)
            else:
                if layer is None or self._pan_drawn is None:
                    data = lazy_layer_data(pan.data, flat=True) if is_large(pan.data.shape) else pan.data[0]
                    layer = grid.put("pan", "PAN", data, layer_metadata(pan), **style)
                set_stretch(layer, stretch_to(sample_of(pan.data, window)))
            self._pan_drawn = (window, bands)
        if len(pan.data) == 1 or pan.wavelengths is None:
            return ""
        return ", ".join(f"{nm:.0f}" for nm in pan.wavelengths[bands]) + " nm"

    def put_fused(self, grid: LayerGrid) -> None:
        """Show the bands that are finished now, if any."""
        run = self.run
        if run.store and run.finished:
            raster = run.store.raster()
            files = tuple(dict.fromkeys((*raster.files, *run.scene.files)))  # Saving the layer spares these.
            first = 0 if run.settings.direction == "forward" else len(run.fused) - len(raster.data)
            data = lazy_layer_data(_nan_if_discarded(raster.data))
            metadata = layer_metadata(replace(raster, files=files))
            grid.put("fused", "Fused", data, metadata, **self.frame.layer_options(first))


def _exp_for_display(run: Run) -> LazyCube:
    """Return EXP. Far out on a large scene it is interpolated linearly, which looks alike and is much quicker."""
    from napari_rpnn.methods.interpolation import interpolated_cube

    exact = run.exp
    linear = interpolated_cube(run.scene, run.fusion.sensor, linear=True)
    far = max(run.scene.sensor.ratio / 2, 1) if is_large(exact.shape) else np.inf

    def read(band: int, rows: slice, cols: slice) -> np.ndarray:
        return (linear if rows.step > far else exact).read_window(band, rows, cols)

    return LazyCube(exact.shape, read)


def _nan_if_discarded(cube: LazyCube) -> LazyCube:
    """Return the cube with NaN once its working files are gone, since a layer may outlive them."""

    def read(band: int, rows: slice, cols: slice) -> np.ndarray:
        try:
            return cube.read_window(band, rows, cols)
        except InputError:
            return np.full((), np.nan, np.float32)

    return LazyCube(cube.shape, read)
