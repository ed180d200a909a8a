"""Tuning the paper's network on one band, from the state propagated by the previous band."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from napari_rpnn.events import Iteration, Work
from napari_rpnn.methods.base import BandState
from napari_rpnn.methods.optimiser import Adam
from napari_rpnn.notices import warning
from napari_rpnn.scene.scene import Scene
from napari_rpnn.settings import Settings

_DIVERGED = 10  # A band whose loss ends this many times higher than it began has diverged.
_GPU_REPORT = 20  # A GPU is asked for the losses of this many steps at once, so that it need not wait for each.


def band_beta(scene: Scene, index: int, settings: Settings) -> float:
    """Return beta inside the PAN's range, and half of it outside."""
    return settings.beta if scene.inside[index] else settings.beta / 2


def tune(
    optimiser: Adam,
    backward: Callable[[], Work[Tensor]],
    rate: float,
    scene: Scene,
    index: int,
    settings: Settings,
    steps: int,
) -> Work[BandState | None]:
    """Take `steps` steps of Adam at a learning `rate`, and return the state reached, or None if the losses diverge.

    `backward` leaves the gradient of the method's loss, and returns the two losses, (2,). After diverging,
    the optimiser goes back to where it began, so that neither this band nor the next is spoilt.
    """
    before = optimiser.state()
    beta = band_beta(scene, index, settings)
    totals = [0.0]
    waiting = []
    for step in range(steps):
        waiting.append((yield from backward()))
        if waiting[0].device.type == "cpu" or len(waiting) == _GPU_REPORT or step + 1 == steps:
            first_waiting = step + 1 - len(waiting)
            for at, (spectral, spatial) in enumerate(torch.stack(waiting).tolist(), first_waiting):
                totals.append(spectral + beta * spatial)
                if math.isfinite(totals[-1]):
                    yield Iteration(index, at, steps, spectral, spatial)
            waiting.clear()
        if not math.isfinite(totals[-1]):
            break
        optimiser.step(rate)
    after = optimiser.state()
    first_total = next(filter(None, totals), 0)
    if totals[-1] <= _DIVERGED * first_total + 0.1 and math.isfinite(after["weights"].sum()):
        return after
    optimiser.restore(before)
    text = f"Tuning diverged on {scene.label(index)}, so that band is fused untuned."
    yield warning("diverged", f"{text} It may hold extreme values: look at it, and try a lower beta.")
    return None
