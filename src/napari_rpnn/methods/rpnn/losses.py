"""The two terms of R-PNN's loss, as maps. Images are (..., H, W) and standardised."""

import torch
from torch import Tensor

from napari_rpnn.sensor.filters import box, box_transposed

# A local variance under this is float32's rounding, and a correlation with it would be noise.
_FLAT = 1e-6
#: rho_max is estimated in windows this many times as wide as sigma, since its images are smooth.
BOUND_WINDOWS = 6


def covariances(x: Tensor, y: Tensor, side: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return var(x), var(y) and cov(x, y) in the `side` x `side` window about each pixel."""
    mean_x, mean_y = box(x, side), box(y, side)
    return (
        (box(x * x, side) - mean_x * mean_x).clamp(min=0),
        (box(y * y, side) - mean_y * mean_y).clamp(min=0),
        box(x * y, side) - mean_x * mean_y,
    )


def products(images: Tensor) -> Tensor:
    """Return the sums of products of each two of G images, (G, G), on their device."""
    return images.flatten(1) @ images.flatten(1).T


def local_correlation(x: Tensor, y: Tensor, side: int) -> Tensor:
    """Return rho = cov(x, y) / sqrt(var(x) var(y)) in the `side` x `side` window about each pixel."""
    var_x, var_y, covariance = covariances(x, y, side)
    return covariance * torch.rsqrt((var_x + _FLAT) * (var_y + _FLAT))


def correlation_gap(fused: Tensor, pan: Tensor, rho_max: Tensor, sigma: int) -> Tensor:
    """Return the paper's spatial loss: |rho_max - rho| between the fused band and the PAN."""
    return (rho_max - local_correlation(fused, pan, sigma)).abs()


class LocalPanRegression:
    """Local linear regression of an image on the PAN, in each `sigma` x `sigma` window.

    `floor` is added to the PAN's local variance, so that slopes stay bounded in uniform areas.
    """

    def __init__(self, pan: Tensor, sigma: int, floor: float) -> None:
        self._pan, self._sigma, self._mean = pan, sigma, box(pan, sigma)
        self._variance = (box(pan * pan, sigma) - self._mean.square()).clamp_(min=0).add_(floor + _FLAT)

    def _fit(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """Return each window's mean and slope."""
        mean = box(image, self._sigma)
        return mean, torch.addcmul(box(image * self._pan, self._sigma), mean, self._mean, value=-1) / self._variance

    def unexplained_products(self, images: Tensor, weight: Tensor) -> Tensor:
        """Return the spatial loss of `rpnn` as a quadratic form (G, G) in the weights of a sum of `images` (G, ...).

        The loss is the sum, under each window's `weight`, of its residual variance var(image) (1 - rho^2).
        """
        mean, slope = self._fit(images)
        spread = box_transposed(weight, self._sigma).clamp(min=0)
        return (
            products(images * spread.sqrt())
            - products(mean * weight.sqrt())
            - products(slope * (self._variance * weight).sqrt())
        )

    def residual(self, image: Tensor) -> Tensor:
        """Return the image minus the windows' mean prediction: half the gradient of the spatial loss."""
        mean, slope = self._fit(image)
        intercept = torch.addcmul(mean, slope, self._mean, value=-1)
        return image - torch.addcmul(box(intercept, self._sigma, True), box(slope, self._sigma, True), self._pan)
