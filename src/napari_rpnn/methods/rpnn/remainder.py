"""The remainder: what a regression on other bands leaves of a band. It holds noise, and whatever only that band shows.

A local Wiener filter (Lee, 1980) in two ranges of frequency tells the two apart. So a plume or a narrow absorption
keeps its strength, since it stands above the noise where it is. Images are (..., h, w), at the cube's scale.
"""

import math

import torch
from torch import Tensor

from napari_rpnn.backend.transfer import masked_quantile
from napari_rpnn.methods.cube_band import weighted_mean
from napari_rpnn.methods.model import Noise
from napari_rpnn.scene.geometry import AnySensor
from napari_rpnn.sensor.filters import gaussian
from napari_rpnn.sensor.observation import erode
from napari_rpnn.sensor.resample import round_trip

# Each range of frequency ends at a Gaussian of some width, and takes some share of the power of white noise.
_RANGES = ((0.6, 0.366), (1.5, 0.129))
_WINDOW = 1.5  # In which the power of a range is measured.
_STRIPE_LENGTH = 5.0
_BY_CHANCE = 1.5  # Ground may vary so many times as much along one axis as along the other.
_OF_STRIPES = 0.7  # The share of their power that `stripes_of` passes.
_MEDIAN_TO_STD = 1.4826


def checkerboard(image: Tensor) -> Tensor:
    """Return the highest frequency, where the sensor's blur leaves little but noise (Immerkaer, 1996).

    White noise keeps its power. The result lacks the outermost pixels.
    """
    return image.diff(n=2, dim=-1).diff(n=2, dim=-2) / 6


def measure_noise(remainder: Tensor, weight: Tensor) -> Noise:
    """Measure the noise of a remainder on the pixels that have `weight`."""
    inside = erode(weight > 0)
    if min(remainder.shape[-2:]) < 3:
        return Noise(0.0, (0.0, 0.0))
    # Stripes differ from one detector to the next, unlike a shore or a slope that runs along an axis.
    columns = gaussian(remainder, (_STRIPE_LENGTH, 0)).diff(n=2, dim=-1)[..., 1:-1, :]
    rows = gaussian(remainder, (0, _STRIPE_LENGTH)).diff(n=2, dim=-2)[..., 1:-1]
    finest = torch.stack([checkerboard(remainder), columns / 6**0.5, rows / 6**0.5])
    white, *along = _MEDIAN_TO_STD * masked_quantile(finest.abs(), inside[..., 1:-1, 1:-1])
    powers = torch.stack(along).square()
    sizes = torch.stack([weighted_mean(stripes.abs(), inside) for stripes in stripes_of(remainder)])
    seen = sizes.square() * math.pi / 2  # The power of Gaussian values, from their mean size.
    shares = (_OF_STRIPES * (powers - _BY_CHANCE * powers.flip(0)) / (seen + 1e-20)).clamp(0, 1)
    std, down, across = torch.cat([white[None], shares]).tolist()
    return Noise(std, (down, across))


def denoised(remainder: Tensor, noise: Noise) -> Tensor:
    """Return a remainder without its stripes and its white noise."""
    if any(noise.stripes):
        for share, stripes in zip(noise.stripes, stripes_of(remainder), strict=True):
            remainder = remainder - share * stripes
    finer = remainder
    result = remainder
    for width, share in _RANGES:
        coarser = gaussian(remainder, width)
        octave = finer - coarser
        noisy = share * noise.white**2 / (gaussian(octave.square(), _WINDOW) + 1e-20)
        result = result - octave * noisy.clamp_(max=1)
        finer = coarser
    return result


def projected(error: Tensor, weight: Tensor, sensor: AnySensor, rounds: int = 3) -> Tensor:
    """Return the image whose EXP degrades to nearly `error` where `weight` is 1, and that is `error` elsewhere.

    It equals further `rounds` of back-projection (Irani and Peleg, 1991), but never leaves the cube's scale.
    """
    update = error
    for _ in range(rounds):
        update = update + (error - round_trip(update, sensor)) * weight
    return update


def stripes_of(image: Tensor) -> tuple[Tensor, Tensor]:
    """Return what is alike along each column and differs from the next columns, and the same for rows."""
    columns = gaussian(image, (_STRIPE_LENGTH, 0))
    rows = gaussian(image, (0, _STRIPE_LENGTH))
    return columns - gaussian(columns, (0, 1.5)), rows - gaussian(rows, (1.5, 0))
