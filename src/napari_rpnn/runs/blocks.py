"""The blocks in which a band is fused, and the cache of their PAN-side computations between bands."""

import math
from collections.abc import Iterator

from napari_rpnn.backend.workspace import Workspace
from napari_rpnn.methods.pair import Pair
from napari_rpnn.methods.parts import block_part, spare_bytes
from napari_rpnn.scene.geometry import window_shape
from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.scene import Scene
from napari_rpnn.scene.windows import full_window, tiles

#: A block's largest side, in PAN pixels and in cube pixels.
BLOCK_SIDES = (2560, 900)
# The cube pixels around a block past which no filter, projection or layer reaches by more than rounding.
_MARGIN = 14


class Blocks:
    """A scene's region in blocks with margins, beside the `pair` that is its sample.

    For a method that is not `blockwise`, the `pair` is the whole region, and the only block. Blocks that do not
    fit in memory are read again for each band.
    """

    def __init__(self, scene: Scene, pair: Pair, blockwise: bool, workspace: Workspace) -> None:
        self._scene, self._pair, self._kept = scene, pair, {} if blockwise else {0: pair}
        self._workspace, self._made_for = workspace, (workspace.device, workspace.halvings)
        self._kept_pixels, self._scarcity = 0, 4**workspace.halvings
        side = min(BLOCK_SIDES[0], round(BLOCK_SIDES[1] * scene.sensor.ratio)) >> workspace.halvings
        self._windows = tiles(scene.shape, side) if blockwise else [full_window(scene.shape)]

    @property
    def outdated(self) -> bool:
        """Whether the workspace has shrunk or moved since the blocks were laid out."""
        return self._made_for != (self._workspace.device, self._workspace.halvings)

    def __len__(self) -> int:
        return len(self._windows)

    def __iter__(self) -> Iterator[tuple[Window, Pair]]:
        """Yield each window of the result with its block."""
        scene, sample = self._scene, self._pair
        for at, window in enumerate(self._windows):
            if (block := self._kept.get(at)) is None:
                part = block_part(sample.calibration.sensor(scene.sensor), scene.on_pan(window), _MARGIN)
                block = Pair(scene, sample.calibration, part, sample.device, sample)
                pixels = self._kept_pixels + math.prod(window_shape(window))
                if spare_bytes(scene, math.prod(scene.shape[1:]), pixels * self._scarcity) >= 0 or len(self) == 1:
                    self._kept[at], self._kept_pixels = block, pixels
            yield window, block
            if at not in self._kept:
                block.forget()
