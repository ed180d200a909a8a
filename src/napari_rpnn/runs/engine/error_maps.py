"""The predicted error of finished bands, computed where it is read."""

import math
from functools import lru_cache, partial

import numpy as np
import torch

from napari_rpnn.backend.transfer import download, upload
from napari_rpnn.events import finish
from napari_rpnn.methods.base import Method
from napari_rpnn.methods.block import Block, read_block
from napari_rpnn.methods.parts import block_part
from napari_rpnn.methods.uncertainty.model import ErrorModel
from napari_rpnn.runs.engine.preparation import Preparation
from napari_rpnn.scene.geometry import BandModel, window_shape
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.windows import intersection, relative_window, shifted, tiles_in
from napari_rpnn.sensor.screening import Screening

_TILE = 1280  # In PAN pixels.
_MARGIN = 16  # In cube pixels.
_KEPT_VALUES = 2**26  # Of the sharp image, in the blocks that are kept from one band to the next.


class ErrorMaps:
    """Predicts errors from the inputs and the result alone, so that nothing is computed or stored while fusing."""

    def __init__(self, screening: Screening, preparation: Preparation) -> None:
        self._cube = screening.repaired.cube
        self._scene = screening.scene
        self._preparation = preparation
        self._block = lru_cache(_KEPT_VALUES // (_TILE**2 * len(self._scene.sharp)))(self._read_block)
        self._model = lru_cache(1)(self._error_model)

    def of_band(self, index: int, model: BandModel, beta: float, fused: LazyCube, on_pan: Window) -> LazyCube:
        """Return the standard error (1, row, col) of a band, whose `fused` image covers a window `on_pan`."""

        def read(_: int, rows: slice, cols: slice) -> np.ndarray:
            asked = shifted((rows, cols), on_pan[0].start, on_pan[1].start)
            errors = np.empty(window_shape(asked), np.float32)
            for tile in tiles_in(asked, _TILE):
                work = partial(self._tile, index, model, beta, fused, on_pan, tile)
                errors[relative_window(tile, asked)] = self._preparation.workspace.call(work, urgent=True)
            return errors[:: rows.step, :: cols.step]

        return LazyCube(fused.shape, read)

    def _tile(
        self, index: int, model: BandModel, beta: float, fused: LazyCube, on_pan: Window, tile: Window
    ) -> np.ndarray:
        method = finish(self._preparation.method())
        block = self._block(*((span.start, span.stop) for span in tile), method.device)
        whole = block.part.windows.fine[0]
        known = intersection(whole, on_pan)
        image = np.full(window_shape(whole), math.nan, np.float32)
        image[relative_window(known, whole)] = fused[0, *relative_window(known, on_pan)]
        errors = self._model(method).error(block, index, model, beta, upload(image, method.device))
        inside = relative_window(tile, whole)
        return np.where(np.isnan(image[inside]), np.float32("nan"), download(errors[inside]))

    def _read_block(self, rows: tuple[int, int], cols: tuple[int, int], device: torch.device) -> Block:
        model = self._preparation.unprepared().model
        part = block_part(model.calibration.sensor(self._scene.sensor), (slice(*rows), slice(*cols)), _MARGIN)
        return read_block(self._scene, model, part, device, self._preparation.outlines)

    def _error_model(self, method: Method) -> ErrorModel:
        return ErrorModel(method.sample, method.model, self._cube)
