"""The blocks in which a band is fused, and what is kept of each between bands."""

import math
import operator
from collections.abc import Iterator
from functools import reduce

import numpy as np
from torch import Tensor

from napari_rpnn.backend.shelf import Shelf
from napari_rpnn.backend.transfer import download
from napari_rpnn.methods.base import Canvas
from napari_rpnn.methods.block import Block, read_block
from napari_rpnn.methods.cube_band import CubeBand
from napari_rpnn.methods.interpolation import footprint
from napari_rpnn.methods.parts import block_part
from napari_rpnn.methods.tiling import TILE, tiled
from napari_rpnn.runs.engine.preparation import Preparation
from napari_rpnn.scene.geometry import BandModel, window_shape
from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.scene import Scene
from napari_rpnn.scene.windows import add_margin, full_window, tiles, windows_around
from napari_rpnn.sensor.resample import degrade, nearest
from napari_rpnn.sensor.screening import Screening

#: A block's largest side, in PAN pixels and in cube pixels.
BLOCK_SIDES = (2560, 900)
# The cube pixels around a block past which no filter, projection or layer reaches by more than rounding, and how
# many more a regression takes for each cube pixel of sigma.
_MARGIN = 18
_MARGIN_PER_WINDOW = 4
# The most bytes that a run keeps between bands, and what a kept block costs for a pixel of each sharp band, for a pixel
# of its key bands and masks, and for a cube pixel.
_KEPT_BYTES = 2000 * 2**20
_SHARP_BYTES = 9
_KEY_BYTES = 16
_CUBE_BYTES = 120


class OpenBlock:
    """A block that bands are made in, for a `window` of the result.

    Attributes:
        window: That window.
        covered: Which of its pixels the cube covers, or None if it covers all.
        masked: Which of them are only interpolated, or None if none is.
        flagged: Which of them the sharp image lacks for being saturated or defective, or None likewise.
    """

    def __init__(self, scene: Scene, screening: Screening, window: Window, block: Block, shelf: Shelf) -> None:
        on_pan = scene.on_pan(window)
        self.window = window
        self._inside = block.locate(on_pan)
        self._shelf = shelf
        self._block = block
        self._moved = block
        self.covered = footprint(scene.sensor, block.calibration.sensor(scene.sensor), on_pan, block.device)
        self.masked = screening.only_interpolated(on_pan)
        self.flagged: np.ndarray | None = None
        if scene.flagged is not None and block.sharp_valid is not None:
            flagged = (scene.flagged[0, *on_pan] > 0) & ~download(block.sharp_valid[self._inside])
            self.flagged = flagged if flagged.any() else None
        sensor = block.window_sensor
        valid = download(block.shared)
        inside = sensor.crop(full_window(sensor.coarse), self._inside)
        parts = [inside.cube_window(part) for part in tiles(inside.fine, TILE)]
        self._checked = max(parts, key=lambda part: valid[part].sum())
        self._nodata = np.empty(0, bool)
        self._valid: Tensor | None = None

    def canvas(self, model: BandModel) -> Canvas:
        """Return the canvas for a band. Most bands have the model of the one before."""
        if model != self._moved.model:
            self._moved = self._block.under(model)
        return Canvas(self._block, self._moved, self._inside, self._shelf)

    def errors(self, made: Tensor, band: CubeBand) -> tuple[Tensor, Tensor]:
        """Return the sum of squared differences between a `band` and the degraded (H, W) `made` of it, and their count.

        They are taken from the part with the most valid pixels, since degrading all would take as long as fusing.
        """
        sensor = self._moved.window_sensor
        coarse = self._checked
        fine = add_margin(sensor.sharp_window(coarse), sensor.reach, sensor.fine)
        seen = degrade(made[fine], sensor.crop(coarse, fine))
        weight = band.weight[coarse]
        return ((seen - band.values[coarse]).square() * weight).sum(), weight.sum()

    def valid(self, band: CubeBand) -> Tensor | None:
        """Return which pixels of the window have a result, or None if all have."""
        masks = [] if self.covered is None else [self.covered]
        if self._block.sharp_valid is not None:
            masks.append(self._block.sharp_valid[self._inside])
        # A cube pixel that is partly masked is inpainted, and the clear part of its ground is sharpened.
        if band.nodata is not None and self.masked is None:
            masks.append(self._under_valid(band))
        return reduce(operator.and_, masks) if masks else None

    def _under_valid(self, band: CubeBand) -> Tensor:
        """Return which pixels of the window lie in valid ones of a band. Most bands have the last one's nodata."""
        assert band.nodata is not None
        if self._valid is None or not np.array_equal(band.nodata, self._nodata):
            sensor = self._block.sensor
            like = band.valid.new_empty(()).expand(self._block.sharp.shape[1:])
            self._valid = tiled(like, lambda tile: nearest(band.valid, sensor, tile))[self._inside]
            self._nodata = band.nodata
        return self._valid


class Blocks:
    """A scene's region in blocks, with margins that suit a `sigma`.

    For a method that is not blockwise, the sample is the whole region, and the only block. Blocks that do not fit in
    memory are read again for each band, and their shelves are on disk.
    """

    def __init__(self, scene: Scene, screening: Screening, preparation: Preparation, sigma: int | None) -> None:
        self._scene = scene
        self._screening = screening
        self._preparation = preparation
        self._margin = self._margin_for(sigma)
        self._made_for = self._workspace_state()
        halvings = preparation.workspace.halvings
        side = min(BLOCK_SIDES[0], round(BLOCK_SIDES[1] * scene.sensor.ratio)) >> halvings
        self._windows = tiles(scene.shape, side) if preparation.blockwise else [full_window(scene.shape)]
        if preparation.blockwise and scene.outside is not None:
            inside = ~scene.outside
            margin = round(self._margin * scene.sensor.ratio)
            self._windows = [part for window in self._windows for part in windows_around(inside, window, margin)]
        # Two whole bands are held besides: the one that is made, and the one that is being stored.
        band_bytes = np.dtype(np.float32).itemsize * math.prod(scene.shape[1:])
        room = (_KEPT_BYTES - 2 * band_bytes) / 4**halvings
        per_pixel = _SHARP_BYTES * len(scene.sharp) + _KEY_BYTES + _CUBE_BYTES / scene.sensor.ratio**2
        sizes = np.cumsum([per_pixel * math.prod(window_shape(window)) for window in self._windows])
        device = preparation.workspace.device
        self._fits = [size <= room or len(sizes) == 1 for size in sizes]
        self._shelves = [Shelf(device, on_disk=not fits) for fits in self._fits]
        self._kept: dict[int, OpenBlock] = {}

    def suits(self, sigma: int | None) -> bool:
        """Return whether the margins are those for a `sigma`, and the workspace has neither shrunk nor moved."""
        return self._margin == self._margin_for(sigma) and self._made_for == self._workspace_state()

    def __len__(self) -> int:
        return len(self._windows)

    def __iter__(self) -> Iterator[OpenBlock]:
        for at, window in enumerate(self._windows):
            block = self._kept.get(at)
            if block is None:
                block = OpenBlock(self._scene, self._screening, window, self._read(window), self._shelves[at])
            if self._fits[at]:
                self._kept[at] = block
            yield block
            del block  # Or two blocks would be in memory while the next is read.

    def _read(self, window: Window) -> Block:
        method = self._preparation.unprepared()
        scene = self._scene
        if not self._preparation.blockwise:
            return method.sample
        part = block_part(method.model.calibration.sensor(scene.sensor), scene.on_pan(window), self._margin)
        return read_block(scene, method.model, part, method.device, self._preparation.outlines)

    def _margin_for(self, sigma: int | None) -> int:
        if not self._preparation.blockwise:
            return _MARGIN
        beyond_default = max((sigma or 0) / self._scene.sensor.whole_ratio - 1, 0)
        return _MARGIN + math.ceil(_MARGIN_PER_WINDOW * beyond_default)

    def _workspace_state(self) -> tuple[object, int]:
        return self._preparation.workspace.device, self._preparation.workspace.halvings
