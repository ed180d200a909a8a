"""The fine fit: the regression of the degraded PAN on the bands, and how its residual changes with the model.

Under the right model the degraded PAN is a weighted sum of the bands that the PAN covers. So the shifts and the blur
are those that leave the least share of its fine variance unexplained, which Gauss-Newton steps find (Lucas
and Kanade 1981).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from napari_rpnn.backend.transfer import combine, download, regress, upload
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.scene.scene import Scene
from napari_rpnn.scene.windows import full_window
from napari_rpnn.sensor.filters import local_mean
from napari_rpnn.sensor.observation import centres_inside, erode, masked_high_pass
from napari_rpnn.sensor.regression import (
    PIXELS_PER_UNKNOWN,
    SENSOR_UNKNOWNS,
    band_groups,
    canonical_axes,
    standardised,
    unexplained,
)
from napari_rpnn.sensor.resample import degrade, degrade_with_derivatives, shift_cube
from napari_rpnn.sensor.robust import cautious_weight, robust_weight, without_blank, without_calm, without_glare
from napari_rpnn.sensor.smoothing import LocalCosts
from napari_rpnn.sensor.stacks import WindowStack, spread_windows

# The windows, in cube pixels. Where they would hold too many sharp pixels, fewer are taken.
_SIDE = 24
_OVERLAP = 4
_WINDOW_COUNTS = (36, 112)
_MOST_SHARP_PIXELS = 2**24
_LEAST_PIXELS = 36
_LEAST_OFFSET = 0.1  # Bands that lie closer together, in cube pixels, need no aligning.
_LONGEST_STEP = 0.7  # Of a band's offset, in cube pixels.
_BETTER = 0.7  # The share of the misfit that a remedy may leave.
_CHANGED = 0.1  # A pixel of less robust weight is taken to have changed, and is left out of the misfit.
_ROOM = 2  # How many cube pixels the fit may move the windows before their PAN runs out.


@dataclass(frozen=True, eq=False)
class Residual:
    """The regression under one model. Images are weighted, so that their sums of squares are the costs.

    Attributes:
        values: Shape (K, N, h, w): the residual of each degraded sharp band regressed on the cube's bands.
        slopes: Shape (4, K, N, h, w): its derivatives by the two shifts and the logarithms of the two blurs.
        misfit: The share of the fine variance that is left, without the weights and without changed areas.
        robust_misfit: The same with the weights, which discount clouds and changed areas.
        pixels: How many pixels took part.
        enough_pixels: Whether they suffice for a fit.
        matched: Whether the bands explain more than they would of an unrelated scene after a search.
    """

    values: Tensor
    slopes: Tensor
    misfit: float
    robust_misfit: float
    pixels: int
    enough_pixels: bool
    matched: bool


class Match:
    """Windows of a scene, placed by `sensor`, in which any nearby model can be tried.

    Attributes:
        offsets: Shape (G, 2): of each group of bands from their mean place, in cube pixels.
        first: The residual under the model that placed the windows.
    """

    def __init__(self, scene: Scene, detail: np.ndarray, device: torch.device, sensor: Sensor) -> None:
        area = sensor.cube_window(full_window(sensor.fine))
        sharp_pixels = round((_SIDE + 2 * _OVERLAP) * sensor.ratio) ** 2
        most = int(np.clip(_MOST_SHARP_PIXELS // sharp_pixels, *_WINDOW_COUNTS))
        windows = spread_windows(area, scene.valid, _SIDE, most, _OVERLAP, detail)
        self._stack = WindowStack.over(windows, sensor, sensor.reach + _ROOM * sensor.whole_ratio)
        self._bands = upload(band_groups(scene, self._stack.coarse, area), device)
        self._core = upload(self._stack.interior(area, _OVERLAP // 2), device).float()
        sharp = torch.from_numpy(self._stack.read_sharp(scene.sharp, slice(None)))
        nodata = sharp.isnan().any(0)
        self._sharp_nodata = upload(nodata, device) if nodata.any() else None
        self._sharp = upload(standardised(sharp).nan_to_num_(), device)
        self._valid = self._bands.isfinite().all(0)
        self._unknowns = len(self._bands) + SENSOR_UNKNOWNS
        self._least_pixels = max(PIXELS_PER_UNKNOWN * self._unknowns, _LEAST_PIXELS)
        self.offsets = np.zeros((len(self._bands), 2))
        self.first = self.residual(sensor)
        low = degrade(self._sharp, self._stack.sensors(sensor))
        self._try_without(without_blank, low, sensor)
        self._try_without(without_glare, low, sensor)
        if self.first.robust_misfit > 0.5:  # Calm ground is left out only as a last resort.
            self._try_without(without_calm, low, sensor)

    def _try_without(self, without: Callable[..., Tensor | None], low: Tensor, sensor: Sensor) -> None:
        """Leave some ground out for good, if the rest then fits far better."""
        clear = without(low, self._bands.nan_to_num(), self._kept(sensor).float())
        if clear is None or clear.sum() < 3 * self._least_pixels:
            return
        before = self._valid
        self._valid = clear > 0
        rest = self.residual(sensor)
        if rest.enough_pixels and rest.robust_misfit < _BETTER * self.first.robust_misfit:
            self.first = rest
        else:
            self._valid = before

    def _kept(self, sensor: Sensor) -> Tensor:
        sensors = self._stack.sensors(sensor)
        kept = self._valid & centres_inside(sensors, 0, self._bands.device)
        return kept if self._sharp_nodata is None else kept & (degrade(self._sharp_nodata.float(), sensors) < 0.01)

    def _high_passes(self, sensor: Sensor, smoothing: float) -> tuple[Tensor, Tensor, Tensor]:
        """Return the degraded sharp bands with their derivatives (5, K, N, h, w), the cube's bands, and the mask."""
        # Beside nodata and at the edge, the blur extends past the PAN's valid pixels.
        mask = erode(self._kept(sensor)).float()
        seen = degrade_with_derivatives(self._sharp, self._stack.sensors(sensor))
        bands = torch.stack(list(map(shift_cube, self._bands.nan_to_num(), -self.offsets)))
        images = masked_high_pass(torch.cat([seen.flatten(0, 1), bands]), mask)
        images = local_mean(images, mask, smoothing) * mask if smoothing else images
        mask = mask * self._core
        seen, bands = (images * mask).tensor_split([-len(bands)])
        return seen.unflatten(0, (5, -1)), bands, mask

    def align_bands(self, sensor: Sensor, before: Residual) -> Residual:
        """Move bands that have lenses of their own to their mean place, if that explains the PAN far better.

        Otherwise the shift would follow whichever band shows each kind of ground best, and pass for a field.
        """
        for _ in range(3):
            seen, bands, mask = self._high_passes(sensor, 0)
            root = cautious_weight(seen[0], bands, mask).sqrt()
            steps = [_offset(band[None], seen[:3] * root) for band in bands * root]
            self.offsets += sensor.in_cube_pixels(np.transpose(steps)).T.clip(-_LONGEST_STEP, _LONGEST_STEP)
            together = self.offsets.std(0).max() < _LEAST_OFFSET
            if together:
                break
        if together or self.residual(sensor).robust_misfit >= _BETTER * before.robust_misfit:
            self.offsets = np.zeros_like(self.offsets)
            return before
        self.offsets -= self.offsets.mean(0)
        return self.residual(sensor)

    def residual(self, sensor: Sensor, smoothing: float = 0) -> Residual:
        """Regress under a model. `smoothing`, in cube pixels, widens the range of convergence."""
        seen, bands, mask = self._high_passes(sensor, smoothing)
        root = cautious_weight(seen[0], bands, mask).sqrt()
        left = seen[0] - combine(regress(seen[0] * root, bands * root, 1e-8), bands)
        for _ in range(2):
            root = robust_weight(left, seen[0], mask).sqrt()
            left = unexplained(seen[0] * root, bands * root) / root
            if len(left) > 1:  # The mixes of the sharp bands that the cube explains best count most.
                axes = canonical_axes(left * root, seen[0] * root)
                left = combine(axes, left)
                seen = combine(axes, seen.transpose(0, 1)).transpose(0, 1)
        usual = root.square() > _CHANGED
        error = float((left * usual).square().sum())
        power = float((seen[0] * usual).square().sum())
        misfit = error / power if error < power else 1.0

        seen = seen * root
        powers = seen[0].square().flatten(1).sum(1).clamp(min=1e-20)
        # The cost is a share, so a change that only scales the image, as more blur mostly does, gains nothing.
        scaling = (seen[1:] * seen[0]).flatten(2).sum(2) / powers
        slopes = unexplained(seen[1:] - scaling[..., None, None, None] * seen[0], bands * root)
        robust_misfit = float((left * root).square().sum() / powers.sum()) or misfit
        pixels = int(mask.sum())
        enough = pixels >= self._least_pixels
        matched = enough and 1 - robust_misfit > _explained_by_chance(self._unknowns, pixels)
        return Residual(left * root, slopes, misfit, robust_misfit, pixels, enough, matched)

    def local_costs(self, residual: Residual, slopes: Tensor, values_at: Callable[..., np.ndarray]) -> LocalCosts:
        """Pool a residual into measurements of two values, given its `slopes` by them and what they now are."""
        side = 2 if residual.pixels < 10_000 else 4
        slope_products = (slopes[:, None] * slopes).sum(2).flatten(0, 1)
        products = torch.cat([slope_products, (slopes * residual.values).sum(1)])
        pooled = download(avg_pool2d(products, side, ceil_mode=True, divisor_override=1).flatten(1)).astype(float)
        information = pooled[:4].T.reshape(-1, 2, 2)
        used = information.trace(axis1=1, axis2=2) > 0
        information = information[used]
        gradient = pooled[4:, used].T

        corners = np.array([(rows.start, cols.start) for rows, cols in self._stack.coarse]).T[:, :, None, None]
        centres = avg_pool2d(torch.from_numpy(np.indices(products.shape[-2:], float)), side, ceil_mode=True)
        places = (corners + centres.numpy()[:, None]).reshape(2, -1)[:, used]

        # The cost is known about the present values, and is wanted about 0.
        now = np.broadcast_to(values_at(places).T, gradient.shape)
        weighted = np.einsum("mab,mb->ma", information, now)
        constant = float(residual.values.square().sum()) + float(((weighted - 2 * gradient) * now).sum())
        block = np.clip(residual.pixels**0.5 // 8, 4, 12)
        return LocalCosts(places, information, weighted - gradient, constant, block)


def _explained_by_chance(unknowns: int, pixels: int) -> float:
    """Return the most that a fit explains of an unrelated scene, after a search for its best shift."""
    return min(0.15 + 20 * unknowns / pixels, 0.75)


def _offset(band: Tensor, seen: Tensor) -> np.ndarray:
    """Return a band's shift (2,) from the sharp bands `seen` with their slopes, or 0 if they match only by chance."""
    mix = combine(regress(band, seen[0], 1e-8)[0], seen.transpose(0, 1))
    by_chance = 3 * band.norm() / band.count_nonzero() ** 0.5
    if not mix[0].norm() > by_chance:
        return np.zeros(2)
    return regress(band, mix, 1e-8)[0, 1:].numpy()
