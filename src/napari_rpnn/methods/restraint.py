"""Two limits on a sharpened band: flat water stays flat, and nothing rings far below the darkest ground."""

import torch
from torch import Tensor

from napari_rpnn.backend.threads import for_each
from napari_rpnn.backend.transfer import download, masked_quantile
from napari_rpnn.methods.agreement import predicted_sharp, prediction_of
from napari_rpnn.methods.cube_band import CubeBand, weighted_mean
from napari_rpnn.methods.pair import Pair
from napari_rpnn.scene.lazy import Window
from napari_rpnn.sensor.filters import gaussian
from napari_rpnn.sensor.observation import dilate, fine_part
from napari_rpnn.sensor.resample import degrade, upsample
from napari_rpnn.sensor.screening import Survey

# Quiet ground has this many times the least local variance of the sharp image, within these shares of the mean one.
_QUIET, _QUIET_LIMITS = 3, (0.05, 0.5)
_POOL = 2  # The cube pixels over which the two images are compared.
# Ground is flat if the cube shares the first part of the sharp image's variation, and not at all from the second.
_SHARED = (0.3, 0.5)
# Beside a brightness of this many dark ranges, half of a fall below the band's least value is taken to be ringing.
_BRIGHT = 12
_OF_SHARP = 2  # Where the sharp image is darker than at any cube pixel, a band may be so many times as much darker.
_DEEPEST = (4, 0.1)  # No value falls further below that than so many dark ranges, or standard deviations.


def restrain(image: Tensor, block: Pair, band: CubeBand, survey: Survey) -> None:
    """Limit a band on a block's PAN grid, (H, W) in standardised units, in place."""
    _flatten(image, block, band)
    if survey.dark_range > 0:
        _damp(image, block, band, survey)


def _flatten(image: Tensor, block: Pair, band: CubeBand) -> None:
    flat, windows = block.reference.remember("flat", lambda: _flat_ground(block.reference))
    both = torch.stack([flat, band.values])

    def blend(window: Window) -> None:  # Bilinear, since it neither rings at a shore nor sharpens the cube's noise.
        share, plain = upsample(both, block.sensor, window, linear=True)
        image[window].lerp_(plain, share)

    for_each(blend, windows, block.device)


def _damp(image: Tensor, block: Pair, band: CubeBand, survey: Survey) -> None:
    lowest, dark_range = (survey.lowest - band.mean) / band.scale, survey.dark_range / band.scale
    real = 1 / (1 + ((dilate(band.values, 1) - lowest) / (_BRIGHT * dark_range)).square())
    # A long dark tail means that the darkest ground, such as a river, is narrower than a cube pixel, and darker still.
    deepest = min(_DEEPEST[0] * dark_range, max(_DEEPEST[1], dark_range**2))
    darkest = block.sample.remember("darkest", lambda: _darkest(block.sample))

    def lift(window: Window) -> None:
        if block.device.type == "cpu" and image[window].amin() >= lowest:  # Asking a GPU costs more than it saves.
            return
        shown = (block.sharp[:, *window] - darkest).amin(0).clamp_(max=0)
        below = (lowest - image[window]).add_(shown, alpha=_OF_SHARP).clamp_(min=0)
        kept = upsample(real, block.sensor, window, linear=True).mul_(below).div_(deepest).tanh_()
        image[window].add_(below).sub_(kept, alpha=deepest)

    for_each(lift, block.tiles, block.device)


def _darkest(sample: Pair) -> Tensor:
    """Return nearly the least value of each degraded sharp band: (K, 1, 1)."""
    return masked_quantile(sample.sharp_low, sample.shared, 0.002)[:, None, None]


def _flat_ground(pair: Pair) -> tuple[Tensor, list[Window]]:
    """Return how surely the sharp image shows only its own noise at each cube pixel, and the tiles where it may.

    There it hardly varies, and what variation it has at the cube's scale is not in the cube.
    """
    if not pair.calibration.matched or (prediction := prediction_of(pair.sample)) is None:
        return pair.covered.float(), []
    predicted, known = predicted_sharp(pair, prediction)
    limit = pair.sample.remember("quiet", lambda: _quiet_limit(pair.sample))
    quiet = (1 - dilate((_local_variance(pair) > limit).float(), 1)) * known
    own, other = (fine_part(images, quiet * pair.covered) for images in (pair.sharp_low, predicted))
    shared = gaussian((own * other).sum(0), _POOL) / (gaussian(own.square().sum(0), _POOL) + 1e-12)
    enough = (4 * gaussian(quiet * pair.covered, _POOL) - 0.5).clamp(0, 1)
    flat = quiet * enough * ((_SHARED[1] - shared) / (_SHARED[1] - _SHARED[0])).clamp(0, 1)
    near = download(dilate(flat, 3) > 0)
    return flat, [window for window in pair.tiles if near[pair.window_sensor.cube_window(window)].any()]


def _local_variance(pair: Pair) -> Tensor:
    """Return the variance of the sharp image under the blur of each cube pixel, summed over its bands."""
    squares = pair.tiled(pair.sharp[0], lambda window: pair.sharp[..., *window].square().sum(0))
    return degrade(squares, pair.sensor) - degrade(pair.sharp, pair.sensor).square().sum(0)


def _quiet_limit(sample: Pair) -> Tensor:
    variance, weight = _local_variance(sample), sample.shared.float()
    low, high = (share * weighted_mean(variance, weight) for share in _QUIET_LIMITS)
    return (_QUIET * masked_quantile(variance[None], weight, 0.1)[0]).clamp(low, high)
