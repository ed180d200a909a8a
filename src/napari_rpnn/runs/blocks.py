"""The blocks in which a band is fused, and the cache of their PAN-side computations between bands."""

from collections.abc import Iterator

from napari_rpnn.methods.pair import Pair
from napari_rpnn.methods.parts import block_part, sample_part
from napari_rpnn.scene.geometry import window_shape
from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.scene import Scene
from napari_rpnn.scene.windows import full_window, tiles
from napari_rpnn.sensor.calibration import Calibration

#: A block's largest side, in PAN pixels and in cube pixels.
BLOCK_SIDES = (2560, 900)
# The cube pixels around a block past which no filter, projection or layer reaches by more than rounding.
_MARGIN = 14
# The block cache's size in bytes, and its cost per PAN pixel and per cube pixel. Other blocks are read again.
_KEPT_BYTES, _PAN_BYTES, _CUBE_BYTES = 2**30, 13, 160


class Blocks:
    """A scene's region in blocks with margins, beside a sample of the whole pair; or else as one plain block.

    Attributes:
        pair: What a method is built on: the sample, or the one block.
    """

    def __init__(self, scene: Scene, calibration: Calibration, blockwise: bool) -> None:
        self._scene, self._calibration, self._sensor = scene, calibration, calibration.sensor(scene.sensor)
        self._kept: dict[int, Pair] = {}
        self._room = float(_KEPT_BYTES)
        if blockwise:
            self.pair = Pair(scene, calibration, sample_part(scene, self._sensor))
            self._windows = tiles(scene.shape, min(BLOCK_SIDES[0], round(BLOCK_SIDES[1] * scene.sensor.ratio)))
        else:
            self.pair = self._kept[0] = Pair(scene, calibration, block_part(self._sensor, scene.window))
            self._windows = [full_window(scene.shape)]

    def __len__(self) -> int:
        return len(self._windows)

    def __iter__(self) -> Iterator[tuple[Window, Pair]]:
        """Yield each window of the result with its block."""
        for at, window in enumerate(self._windows):
            if (block := self._kept.get(at)) is None:
                part = block_part(self._sensor, self._scene.on_pan(window), _MARGIN)
                block = Pair(self._scene, self._calibration, part, self.pair)
                height, width = window_shape(window)
                self._room -= (
                    height * width * (_PAN_BYTES * len(self._scene.sharp) + _CUBE_BYTES / self._scene.sensor.ratio**2)
                )
                if self._room >= 0 or not self._kept:
                    self._kept[at] = block
            yield window, block
