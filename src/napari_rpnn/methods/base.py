"""The interface of a fusion method: fit one band, then apply that fit to each block of the scene."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from napari_rpnn.backend.workspace import Workspace
from napari_rpnn.events import Work
from napari_rpnn.methods.cube_band import CubeBand, Statistics
from napari_rpnn.methods.exact import ExactMix
from napari_rpnn.methods.pair import Pair
from napari_rpnn.scene.geometry import BandModel
from napari_rpnn.scene.lazy import Window
from napari_rpnn.sensor.resample import upsample
from napari_rpnn.settings import Settings

#: What one band hands to the next. Empty before the first band, and always for a method that does not roll.
BandState = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class BandFit:
    """The parameters that a method has estimated for one band, before any output pixel is computed.

    Attributes:
        model: The band's shift and blur.
        state: The tuned state that is propagated to the next band.
        statistics: Its scene-wide numbers.
        parameters: Whatever else the method needs to apply it.
        exact: The linear combination of the sharp bands that equals the band, if any. It replaces the method.
    """

    model: BandModel
    state: BandState
    statistics: Statistics = field(default_factory=Statistics)
    parameters: Any = None
    exact: ExactMix | None = None


class Method:
    """The base of all methods, and by itself `exp`: plain interpolation.

    `pair` is the scene's sample for a method whose traits say `blockwise`. For any other it is the whole region,
    which is then the only block.
    """

    def __init__(self, pair: Pair, settings: Settings, workspace: Workspace) -> None:
        self.pair, self.settings, self.workspace, self.device = pair, settings, workspace, pair.device

    def prepare(self) -> Work[None]:
        """Do the work that all bands share."""
        yield from ()

    def skip(self, indices: list[int], state: BandState) -> Work[BandState]:
        """Approximate the state that these bands would propagate, for a preview of the band after them."""
        yield from ()
        return state

    def fit(self, index: int, settings: Settings, state: BandState, steps: int) -> Work[BandFit]:
        """Fit a band. A method that tunes takes `steps` iterations from `state`, under the sliders in `settings`."""
        yield from ()
        return BandFit(self.pair.model, state)

    def apply(self, block: Pair, band: CubeBand, fit: BandFit, window: Window) -> Work[Tensor]:
        """Return the band on a block's PAN grid, (H, W) in standardised units. Only `window` of it will be kept."""
        yield from ()
        return self.sharpen(block, band)

    def sharpen(self, block: Pair, band: CubeBand) -> Tensor:
        """Return the fused band, (H, W) in standardised units. Fast methods override this in place of `apply`."""
        return upsample(band.values, block.sensor)
