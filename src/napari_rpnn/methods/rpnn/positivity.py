"""Keeping a band above 0, where its cube is, without flat black patches and without adding light."""

import math

from torch import Tensor

from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.windows import add_margin, relative_window
from napari_rpnn.sensor.filters import gaussian

_STEPS = 2
_LEAST_SLOPE = 0.25


def raised(image: Tensor, zero: float, window: Window, ratio: float) -> Tensor:
    """Return a window of (H, W) less `zero`, with no value below 0.

    Values below 0 show how large the error is there. So with k their local mean, the band is bent smoothly toward 0:
    (x + sqrt(x^2 + k^2)) / 2. It is first lowered by as much as keeps its mean over about a cube pixel, which Newton
    steps find. Further than a few cube pixels from a value below 0, nothing changes.
    """
    width = ratio / 2
    around = add_margin(window, (1 + _STEPS) * math.ceil(4 * width), image.shape)
    values = image[around] - zero
    knee = gaussian(values.clamp(max=0), width)
    lowered = values
    for _ in range(_STEPS):
        bent = _bent(lowered, knee)
        slope = gaussian(bent / lowered.hypot(knee).clamp(min=1e-20), width)
        lowered = lowered - gaussian(bent - values, width) / slope.clamp(min=_LEAST_SLOPE)
    return _bent(lowered, knee)[relative_window(window, around)]


def _bent(values: Tensor, knee: Tensor) -> Tensor:
    return (values + values.hypot(knee)) / 2
