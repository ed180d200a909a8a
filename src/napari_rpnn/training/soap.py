"""SOAP: Adam in the eigenbasis of each layer's gradients (Vyas et al. 2024, arXiv:2409.11321).

The network's features are strongly correlated, which slows Adam down. In their eigenbasis they are not.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from napari_rpnn.backend.transfer import upload

_MEAN_KEPT = 0.95
_POWER_KEPT = 0.99
_STEPS_PER_BASIS = 20


class Soap:
    """Takes steps on some `parameters`, whose gradients are first limited to a norm of 1."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self._layers = [_Layer(parameter) for parameter in parameters]
        self._count = 0

    @torch.no_grad()
    def step(self, rate: float, decay: float) -> None:
        """Take one step and clear the gradients. `decay` shrinks the weights, in units of the `rate`."""
        gradients = [layer.take_gradient() for layer in self._layers]
        norm = torch.stack([gradient.norm() for gradient in gradients]).norm().clamp(min=1)
        self._count += 1
        unbiased = (1 - _POWER_KEPT**self._count) ** 0.5 / (1 - _MEAN_KEPT**self._count)
        for layer, gradient in zip(self._layers, gradients, strict=True):
            layer.step(gradient / norm, rate * unbiased, 1 - rate * decay)
            if self._count % _STEPS_PER_BASIS == 0:
                layer.renew_bases()


class _Layer:
    """One parameter as a matrix (outputs, inputs), with a basis for each of the two sides."""

    def __init__(self, parameter: Tensor) -> None:
        self._parameter = parameter
        self._mean = parameter.new_zeros(len(parameter), parameter[0].numel())
        self._power = torch.zeros_like(self._mean)
        self._bases = [torch.eye(size, device=parameter.device) for size in self._mean.shape]
        self._covariances = [torch.zeros_like(basis) for basis in self._bases]

    def take_gradient(self) -> Tensor:
        gradient = self._parameter.grad
        self._parameter.grad = None
        return torch.zeros_like(self._mean) if gradient is None else gradient.reshape(self._mean.shape)

    def step(self, gradient: Tensor, rate: float, kept: float) -> None:
        left, right = self._bases
        self._mean.lerp_(gradient, 1 - _MEAN_KEPT)
        self._power.lerp_((left.T @ gradient @ right).square(), 1 - _POWER_KEPT)
        move = left @ (left.T @ self._mean @ right / (self._power.sqrt() + 1e-8)) @ right.T
        self._parameter.mul_(kept).sub_(move.view(self._parameter.shape), alpha=rate)
        for covariance, side in zip(self._covariances, (gradient, gradient.T), strict=True):
            covariance.addmm_(side, side.T, beta=_POWER_KEPT)

    def renew_bases(self) -> None:
        """Take the eigenvectors of the covariances, and carry the powers over as if they were independent."""
        # On the CPU, since not every GPU can decompose a matrix.
        bases = [
            upload(torch.linalg.eigh(covariance.cpu().double())[1], covariance.device)
            for covariance in self._covariances
        ]
        left, right = ((new.T @ old).square() for new, old in zip(bases, self._bases, strict=True))
        self._power = left @ self._power @ right.T
        self._bases = bases
