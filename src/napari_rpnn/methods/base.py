"""What every method is to a run: something that fuses one band at a time."""

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.events import Work
from napari_rpnn.methods.pair import CubeBand, Pair
from napari_rpnn.sensor.resample import interpolate
from napari_rpnn.settings import Settings

#: What one band hands to the next. Empty before the first band, and always for a method that does not roll.
BandState = dict[str, np.ndarray]


class Method:
    """The base of all methods, and by itself `exp`: plain interpolation.

    `misfit` is the share of the PAN that the sensor model leaves unexplained, where that is known.
    """

    def __init__(self, pair: Pair, misfit: float | None, settings: Settings, device: torch.device) -> None:
        self.pair, self.misfit, self.settings, self.device = pair, misfit, settings, device

    def prepare(self) -> Work[None]:
        """Do the work that all bands share."""
        yield from ()

    def fuse(self, band: CubeBand, settings: Settings, state: BandState, steps: int) -> Work[tuple[Tensor, BandState]]:
        """The band on the PAN's grid, (H, W) in its standardised units, and the state for the next band.

        A method that tunes does so for `steps` iterations from `state`, under the sliders in `settings`.
        """
        yield from ()
        return self.sharpen(band), state

    def sharpen(self, band: CubeBand) -> Tensor:
        """`fuse` for a method that neither tunes nor takes long."""
        return interpolate(band.values, self.pair.sensor)
