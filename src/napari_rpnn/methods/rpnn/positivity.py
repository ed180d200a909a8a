"""Keeping a band above 0, where its cube is, without flat black patches and without adding light."""

import math

from torch import Tensor

from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.windows import add_margin, relative_window
from napari_rpnn.sensor.filters import gaussian

_LEAST_KEPT = 0.1


def raised(image: Tensor, zero: float, window: Window, ratio: float) -> Tensor:
    """Return a window of (H, W) less `zero`, with no value below 0.

    Values below 0 show how large the error is there. So with k a quarter of their local mean, the band is bent smoothly:
    (x + sqrt(x^2 + k^2)) / 2. It is then dimmed by what that has added to its mean over about a cube pixel.
    Further than two cube pixels from a value below 0, nothing changes.
    """
    width = ratio / 2
    around = add_margin(window, 2 * math.ceil(4 * width), image.shape)
    values = image[around] - zero
    knee = gaussian(values.clamp(max=0), width) / 4
    bent = values.hypot(knee).add_(values).div_(2)
    added, level = gaussian(bent - values, width), gaussian(bent, width)
    kept = (1 - added / (level + 1e-20)).clamp_(min=_LEAST_KEPT)
    return bent.mul_(kept)[relative_window(window, around)]
