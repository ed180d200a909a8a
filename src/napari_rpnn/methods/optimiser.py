"""Adam (Kingma and Ba 2015) with a state of plain arrays, and seeding that leaves the caller's random numbers alone.

`torch.optim` is not used because its first call imports the compiler, which costs two seconds before the first band.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from threading import Lock

import numpy as np
import torch
from torch import Tensor

_DECAYS = (0.9, 0.999)
_EPSILON = 1e-8
_SEEDING = Lock()


class Adam:
    """Takes steps on some `parameters`, with the decays that its authors propose."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self.parameters = list(parameters)
        self._sizes = [parameter.numel() for parameter in self.parameters]
        self._moments = torch.zeros(2, sum(self._sizes), device=self.parameters[0].device)
        self._count = 0

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """Take one step and clear the gradients."""
        gradient = torch.cat([(p * 0 if p.grad is None else p.grad).flatten() for p in self.parameters])
        self._count += 1
        mean = self._running_mean(0, gradient)
        power = self._running_mean(1, gradient.square())
        moves = rate * mean / (power.sqrt() + _EPSILON)
        for parameter, move in zip(self.parameters, moves.split(self._sizes), strict=True):
            parameter -= move.view(parameter.shape)
            parameter.grad = None

    def state(self) -> dict[str, np.ndarray]:
        """Return a copy of the parameters and of Adam's own state."""
        values = torch.cat([parameter.detach().flatten() for parameter in self.parameters])
        return {
            "weights": values.cpu().numpy(),
            "moments": self._moments.cpu().numpy().copy(),
            "count": np.array(self._count),
        }

    @torch.no_grad()
    def restore(self, state: dict[str, np.ndarray]) -> None:
        for parameter, values in zip(self.parameters, torch.tensor(state["weights"]).split(self._sizes), strict=True):
            parameter.copy_(values.view(parameter.shape))
            parameter.grad = None
        self._moments.copy_(torch.tensor(state["moments"]))
        self._count = int(state["count"])

    def _running_mean(self, moment: int, value: Tensor) -> Tensor:
        """Add a value to one of the two moments, and return that without its bias toward 0."""
        decay = _DECAYS[moment]
        return self._moments[moment].lerp_(value, 1 - decay) / (1 - decay**self._count)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the initial weights of layers that are created in this context."""
    with _SEEDING, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield
