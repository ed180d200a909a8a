"""Tuning on one band from the state propagated by the previous band, shared by both R-PNN methods."""

import math
from collections.abc import Callable

from napari_rpnn.events import Iteration, Notice, Work
from napari_rpnn.methods.base import BandState
from napari_rpnn.methods.optimiser import Adam
from napari_rpnn.scene.scene import Scene
from napari_rpnn.settings import Settings

_DIVERGED = 10  # A band whose loss ends this many times higher than it began has diverged.


def band_beta(scene: Scene, index: int, settings: Settings) -> float:
    """Return beta inside the PAN's range, and half of it outside."""
    return settings.beta if scene.inside[index] else settings.beta / 2


def tune(
    optimiser: Adam,
    backward: Callable[[], Work[tuple[float, float]]],
    rate: Callable[[int], float],
    scene: Scene,
    index: int,
    settings: Settings,
    steps: int,
) -> Work[BandState | None]:
    """Take `steps` steps of Adam at `rate(step)`, and return the state reached, or None if the losses diverge.

    `backward` leaves the gradient of the method's loss, and returns the two losses. After diverging,
    the optimiser goes back to where it began, so that neither this band nor the next is spoilt.
    """
    before, first, total = optimiser.state(), 0.0, 0.0
    for step in range(steps):
        spectral, spatial = yield from backward()
        total = spectral + band_beta(scene, index, settings) * spatial
        if not math.isfinite(total):
            break
        first = first or total
        yield Iteration(index, step, steps, spectral, spatial)
        optimiser.step(rate(step))
    after = optimiser.state()
    if total <= _DIVERGED * first + 0.1 and math.isfinite(after["weights"].sum()):
        return after
    optimiser.restore(before)
    yield Notice(
        f"The loss diverged on {scene.label(index)}, so it is fused untuned and its tuning is discarded.", True
    )
    return None
