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
    """Adam (Kingma and Ba, 2015) in its default configuration."""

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
        first, second = (
            moment.lerp_(value, 1 - decay) / (1 - decay**self._count)
            for moment, value, decay in zip(self._moments, (gradient, gradient.square()), _DECAYS, strict=True)
        )
        moves = rate * first / (second.sqrt() + _EPSILON)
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


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the initial weights of layers that are created in this context."""
    with _SEEDING, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield
