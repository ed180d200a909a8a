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

from napari_rpnn.backend.transfer import combine, download, gram, regress, upload
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.scene import Scene
from napari_rpnn.scene.windows import full_window
from napari_rpnn.sensor.filters import local_mean
from napari_rpnn.sensor.observation import centres_inside, erode, masked_high_pass
from napari_rpnn.sensor.resample import degrade, degrade_with_derivatives, shift_cube
from napari_rpnn.sensor.robust import cautious_weight, robust_weight, without_blank, without_calm, without_glare
from napari_rpnn.sensor.smoothing import LocalCosts
from napari_rpnn.sensor.stacks import WindowStack, spread_windows

PIXELS_PER_UNKNOWN = 5
_SIDE = 24
_OVERLAP = 4
_MOST_WINDOWS = 112
_MOST_SHARP_PIXELS = 2**24
# Between bands in cube pixels, and the share of the misfit that a remedy may leave.
_LEAST_OFFSET = 0.1
_BETTER = 0.7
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
        possible: Whether they suffice for a fit.
        matched: Whether the bands explain more than they would of an unrelated scene after a search.
    """

    values: Tensor
    slopes: Tensor
    misfit: float
    robust_misfit: float
    pixels: int
    possible: bool
    matched: bool


class Match:
    """Windows of a scene, placed by `sensor`, in which any nearby model can be tried."""

    def __init__(self, scene: Scene, detail: np.ndarray, device: torch.device, sensor: Sensor) -> None:
        area = sensor.cube_window(full_window(sensor.fine))
        most = min(max(_MOST_SHARP_PIXELS // round((_SIDE + 8) * sensor.ratio) ** 2, 36), _MOST_WINDOWS)
        windows = spread_windows(area, scene.valid, _SIDE, most, _OVERLAP, detail)
        self._stack = WindowStack.over(windows, sensor, sensor.reach + _ROOM * sensor.whole_ratio)
        self._bands = upload(band_groups(scene, self._stack.coarse, area), device)
        self._core = upload(self._stack.interior(area, _OVERLAP // 2), device).float()
        sharp = torch.from_numpy(self._stack.read_sharp(scene.sharp, slice(None)))
        nodata = sharp.isnan().any(0)
        self._sharp_nodata = upload(nodata, device) if nodata.any() else None
        self._sharp = upload(_standardised(sharp).nan_to_num_(), device)
        self._valid = self._bands.isfinite().all(0)
        self._least_pixels = max(PIXELS_PER_UNKNOWN * (len(self._bands) + 3), 36)
        self.offsets = np.zeros((len(self._bands), 2))  #: Of each band from their mean place, in cube pixels.
        low = degrade(self._sharp, self._stack.sensors(sensor))
        self.first = self.residual(sensor)  #: The residual under the model that placed the windows.
        # Ground is left out only if the rest then fits far better, and calm ground only as a last resort.
        for without, poor in ((without_blank, 0), (without_glare, 0), (without_calm, 0.5)):
            clear = without(low, self._bands.nan_to_num(), self._kept(sensor).float())
            if clear is not None and self.first.robust_misfit > poor and clear.sum() >= 3 * self._least_pixels:
                valid = self._valid
                self._valid = clear > 0
                rest = self.residual(sensor)
                better = rest.possible and rest.robust_misfit < _BETTER * self.first.robust_misfit
                self.first, self._valid = (rest, self._valid) if better else (self.first, valid)

    def _kept(self, sensor: Sensor) -> Tensor:
        sensors = self._stack.sensors(sensor)
        kept = self._valid & centres_inside(sensors, 0, self._bands.device)
        return kept if self._sharp_nodata is None else kept & (degrade(self._sharp_nodata.float(), sensors) < 0.01)

    def _fine_parts(self, sensor: Sensor, smoothing: float) -> tuple[Tensor, Tensor, Tensor]:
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
            seen, bands, mask = self._fine_parts(sensor, 0)
            root = cautious_weight(seen[0], bands, mask).sqrt()
            steps = [_offset(band[None], seen[:3] * root) for band in bands * root]
            self.offsets += sensor.in_cube_pixels(np.transpose(steps)).T.clip(-0.7, 0.7)
            if together := self.offsets.std(0).max() < _LEAST_OFFSET:
                break
        kept = not together and self.residual(sensor).robust_misfit < _BETTER * before.robust_misfit
        self.offsets = (self.offsets - self.offsets.mean(0)) * kept
        return self.residual(sensor) if kept else before

    def residual(self, sensor: Sensor, smoothing: float = 0) -> Residual:
        """Regress under a model. `smoothing`, in cube pixels, widens the range of convergence."""
        seen, bands, mask = self._fine_parts(sensor, smoothing)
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
        error, power = (float((image * usual).square().sum()) for image in (left, seen[0]))
        misfit = error / power if error < power else 1.0
        seen = seen * root
        powers = seen[0].square().flatten(1).sum(1).clamp(min=1e-20)
        # The cost is a share, so a change that only scales the image, as more blur mostly does, gains nothing.
        scaling = (seen[1:] * seen[0]).flatten(2).sum(2) / powers
        slopes = unexplained(seen[1:] - scaling[..., None, None, None] * seen[0], bands * root)
        robust_misfit = float((left * root).square().sum() / powers.sum()) or misfit
        pixels = int(mask.sum())
        possible = pixels >= self._least_pixels
        matched = possible and 1 - robust_misfit > min(0.15 + 20 * (len(self._bands) + 3) / pixels, 0.75)
        return Residual(left * root, slopes, misfit, robust_misfit, pixels, possible, matched)

    def local_costs(self, residual: Residual, slopes: Tensor, values_at: Callable[..., np.ndarray]) -> LocalCosts:
        """Pool a residual into measurements of two values, given its `slopes` by them and what they now are."""
        side = 2 if residual.pixels < 10_000 else 4
        products = torch.cat([(slopes[:, None] * slopes).sum(2).flatten(0, 1), (slopes * residual.values).sum(1)])
        pooled = download(avg_pool2d(products, side, ceil_mode=True, divisor_override=1).flatten(1)).astype(float)
        corners = np.array([(rows.start, cols.start) for rows, cols in self._stack.coarse]).T[:, :, None, None]
        centres = avg_pool2d(torch.from_numpy(np.indices(products.shape[-2:], float)), side, ceil_mode=True)
        used = pooled[0] + pooled[3] > 0
        places = (corners + centres.numpy()[:, None]).reshape(2, -1)[:, used]
        information = pooled[:4, used].T.reshape(-1, 2, 2)
        gradient = pooled[4:, used].T
        now = np.broadcast_to(values_at(places).T, gradient.shape)
        held = np.einsum("mab,mb->ma", information, now)
        constant = float(residual.values.square().sum()) + float(((held - 2 * gradient) * now).sum())
        return LocalCosts(places, information, held - gradient, constant, np.clip(residual.pixels**0.5 // 8, 4, 12))


def _offset(band: Tensor, seen: Tensor) -> np.ndarray:
    """Return a band's shift (2,) from the sharp bands `seen` with their slopes, or 0 if they match only by chance."""
    mix = combine(regress(band, seen[0], 1e-8)[0], seen.transpose(0, 1))
    return regress(band, mix, 1e-8)[0, 1:].numpy() * bool(mix[0].norm() > 3 * band.norm() / band.count_nonzero() ** 0.5)


def band_groups(scene: Scene, windows: tuple[Window, ...] | list[Window], area: Window) -> Tensor:
    """Average the scene's reference bands into a few regressors, in N windows: (G, N, h, w), standardised."""
    interior_pixels = np.prod([max(span.stop - span.start - 2, 0) for span in area])
    room = max(interior_pixels // (2 * PIXELS_PER_UNKNOWN) - 3, 3)
    counts = min(10 if len(scene.sharp) == 1 else 14, room), max(len(scene.sharp) // 2, 2)
    groups = [
        _group_mean(WindowStack(tuple(windows), ()), bands, group)
        for bands, count in zip(scene.reference, counts, strict=True)
        for group in np.array_split(range(len(bands)), count)
        if group.size
    ]
    valid = torch.stack([group.isfinite().sum() for group in groups])
    return _standardised(torch.stack(groups)[valid >= 0.5 * valid.max()])


def canonical_axes(left: Tensor, signal: Tensor) -> Tensor:
    """Return K mixes of K bands, (K, K), whose residuals `left` are uncorrelated and have a sum of squares of 1.

    Their `signal`s are uncorrelated too. Both are (K, ...). No mix is taken to be explained to better than 0.05%.
    """
    errors = gram(left)
    powers = gram(signal)
    floor = 5e-4 * powers + (1e-5 * powers.trace() / len(powers) + 1e-20) * torch.eye(len(powers))
    whiten = torch.linalg.inv(torch.linalg.cholesky(errors + floor))
    return (torch.linalg.eigh(whiten @ powers @ whiten.T)[1].T @ whiten).float()


def _group_mean(stack: WindowStack, bands: LazyCube, group: np.ndarray) -> Tensor:
    """Average some bands, leaving out any that has far more nodata than the others."""
    values = torch.from_numpy(stack.read_cube(bands, group.tolist()))
    valid = values.isfinite().flatten(1).sum(1)
    return values[valid >= 0.9 * valid.max()].double().mean(0)


def _standardised(images: Tensor) -> Tensor:
    """Give each image of (G, N, h, w) a mean of 0 and a standard deviation of 1, in float32."""
    sample = images.flatten(1)[:, None, None, :: 1 + images[0].numel() // 100_003].double()
    mean = sample.nanmean(3, keepdim=True)
    scale = (sample - mean).square().nanmean(3, keepdim=True).sqrt()
    return ((images - mean.to(images)) / torch.where(scale > 0, scale, 1).to(images)).float()


def unexplained(images: Tensor, regressors: Tensor) -> Tensor:
    """Return the residuals of the least-squares regression of each image in (..., N, h, w) on (G, N, h, w)."""
    targets = images.reshape(-1, *regressors.shape[1:])
    return images - combine(regress(targets, regressors, 1e-8), regressors).reshape(images.shape)
