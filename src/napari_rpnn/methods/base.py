"""The interface of a fusion method: fit one band, then apply that fit to each block of the scene."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from napari_rpnn.backend.shelf import Shelf
from napari_rpnn.backend.workspace import Workspace
from napari_rpnn.events import Work
from napari_rpnn.methods.block import Block
from napari_rpnn.methods.cube_band import CubeBand
from napari_rpnn.methods.model import SceneModel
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
        band: The band on the sample, whose units hold for every block.
        parameters: Whatever else the method needs to apply it.
    """

    model: BandModel
    state: BandState
    band: CubeBand
    parameters: Any = None


@dataclass(frozen=True, eq=False)
class Canvas:
    """Where a band is made.

    Attributes:
        block: A block under the pair's own model.
        moved: The same under the band's.
        window: The part of it that will be kept.
        shelf: What the method has put aside for this block, from one band to the next.
    """

    block: Block
    moved: Block
    window: Window
    shelf: Shelf


class Method:
    """The base of all methods, and by itself `exp`: plain interpolation.

    `sample` is the scene's sample for a method whose traits say `blockwise`. For any other it is the whole region,
    which is then the only block.
    """

    def __init__(self, sample: Block, model: SceneModel, settings: Settings, workspace: Workspace) -> None:
        self.sample = sample
        self.model = model
        self.settings = settings
        self.workspace = workspace
        self.device = sample.device

    def notes(self) -> list[str]:
        """Say what the method makes of the pair."""
        return []

    def prepare(self) -> Work[None]:
        """Do the work that all bands share, and add to the `model` what the method needs and it lacks."""
        yield from ()

    def fit(self, index: int, settings: Settings, state: BandState, steps: int) -> Work[BandFit]:
        """Fit a band. A method that tunes takes up to `steps` iterations from `state`, under the `settings`."""
        yield from ()
        return BandFit(self.sample.model, state, self.sample.band(index))

    def apply(self, canvas: Canvas, band: CubeBand, fit: BandFit) -> Work[Tensor]:
        """Return the band on a block's PAN grid, (H, W) in standardised units."""
        yield from ()
        return upsample(band.values, canvas.moved.sensor)

    def above(self, zero: float, image: Tensor, window: Window) -> Tensor:
        """Return a window of a band (H, W) less the value that stands for `zero`, with nothing below 0."""
        return (image[window] - zero).clamp_(min=0)
