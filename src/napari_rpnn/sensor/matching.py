"""The fine fit: the regression of the degraded PAN on the bands, and how its residual changes with the model.

Under the right model the degraded PAN is a weighted sum of the bands that the PAN covers. So the shifts and the blur
are those that leave the least share of its fine variance unexplained, which Gauss-Newton steps find.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from napari_rpnn.backend.transfer import combine, download, gram, regress, upload
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.scene import Scene
from napari_rpnn.scene.windows import full_window
from napari_rpnn.sensor.filters import local_mean
from napari_rpnn.sensor.observation import centres_inside, erode, fine_part
from napari_rpnn.sensor.resample import degrade, degrade_with_derivatives
from napari_rpnn.sensor.robust import WITHOUT_GLARE, cautious_weight, robust_weight, without_glare
from napari_rpnn.sensor.smoothing import LocalShifts
from napari_rpnn.sensor.stacks import WindowStack, spread_windows

PIXELS_PER_UNKNOWN = 5
_SIDE, _OVERLAP, _MOST_WINDOWS, _MOST_SHARP_PIXELS = 36, 4, 170, 2**24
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
    """

    values: Tensor
    slopes: Tensor
    misfit: float
    robust_misfit: float
    pixels: int

    def blur_step(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the normal equations for the logarithms of the two blurs, as shares of the cost."""
        products = gram(torch.cat([self.slopes[2:], self.values[None]])).numpy()
        return products[:2, :2] / (products[2, 2] + 1e-30), -products[:2, 2] / (products[2, 2] + 1e-30)


class Match:
    """Windows of a scene, placed by `sensor`, in which any nearby model can be tried."""

    def __init__(self, scene: Scene, sensor: Sensor, device: torch.device) -> None:
        area = sensor.cube_window(full_window(sensor.fine))
        most = min(max(_MOST_SHARP_PIXELS // round((_SIDE + 8) * sensor.ratio) ** 2, 36), _MOST_WINDOWS)
        windows = spread_windows(area, scene.valid, _SIDE, most, _OVERLAP)
        self._stack = WindowStack.over(windows, sensor, sensor.reach + _ROOM * sensor.whole_ratio)
        self._bands = upload(band_groups(scene, self._stack.coarse, area), device)
        self._core = upload(self._stack.interior(area, _OVERLAP // 2), device).float()
        sharp = torch.from_numpy(self._stack.read_sharp(scene.sharp, slice(None)))
        nodata = sharp.isnan().any(0)
        self._sharp_nodata = upload(nodata, device) if nodata.any() else None
        self._sharp = upload(_standardised(sharp).nan_to_num_(), device)
        self.groups, self._valid = len(self._bands), self._bands.isfinite().all(0)
        low, valid = degrade(self._sharp, self._stack.sensors(sensor)), self._valid
        if (clear := without_glare(low, self._bands.nan_to_num(), self._kept(sensor).float())) is not None:
            whole, self._valid = self.residual(sensor), clear > 0
            rest = self.residual(sensor)
            if rest.robust_misfit > WITHOUT_GLARE * whole.robust_misfit or rest.pixels < 2 * self.least_pixels:
                self._valid = valid

    @property
    def least_pixels(self) -> int:
        """How many pixels a fit needs."""
        return max(PIXELS_PER_UNKNOWN * (self.groups + 3), 36)

    def _kept(self, sensor: Sensor) -> Tensor:
        sensors = self._stack.sensors(sensor)
        kept = self._valid & centres_inside(sensors, 0, self._bands.device)
        return kept if self._sharp_nodata is None else kept & (degrade(self._sharp_nodata.float(), sensors) < 0.01)

    def residual(self, sensor: Sensor, smoothing: float = 0) -> Residual:
        """Regress under a model. `smoothing`, in cube pixels, widens the range of convergence."""
        # Beside nodata and at the edge, the blur extends past the PAN's valid pixels.
        mask = erode(self._kept(sensor)).float()
        seen = degrade_with_derivatives(self._sharp, self._stack.sensors(sensor))
        images = fine_part(torch.cat([seen.flatten(0, 1), self._bands.nan_to_num()]), mask)
        images = local_mean(images, mask, smoothing) * mask if smoothing else images
        mask = mask * self._core
        seen, bands = (images * mask).split([len(images) - self.groups, self.groups])
        seen = seen.unflatten(0, (5, -1))
        root = cautious_weight(seen[0], bands, mask).sqrt()
        left = seen[0] - combine(regress(seen[0] * root, bands * root, 1e-8), bands)
        for _ in range(2):
            root = robust_weight(left, seen[0], mask).sqrt()
            left = unexplained(seen[0] * root, bands * root) / root
            if len(left) > 1:  # The mixes of the sharp bands that the cube explains best count most.
                axes = canonical_axes(left * root, seen[0] * root)
                left, seen = combine(axes, left), combine(axes, seen.transpose(0, 1)).transpose(0, 1)
        usual = root.square() > _CHANGED
        misfit = float((left * usual).square().sum() / (seen[0] * usual).square().sum().clamp(min=1e-20))
        seen = seen * root
        powers = seen[0].square().flatten(1).sum(1).clamp(min=1e-20)
        power = powers.sum()
        # The cost is a share, so a change that only scales the image, as more blur mostly does, gains nothing.
        scaling = (seen[1:] * seen[0]).flatten(2).sum(2) / powers
        slopes = unexplained(seen[1:] - scaling[..., None, None, None] * seen[0], bands * root)
        if not seen[0].any():
            misfit = 1.0
        return Residual(
            left * root, slopes, min(misfit, 1), float((left * root).square().sum() / power) or misfit, int(mask.sum())
        )

    def local_shifts(self, residual: Residual, shifts_at: Callable[[np.ndarray], np.ndarray]) -> LocalShifts:
        """Pool a residual into measurements of the whole shift, given the shifts that it was made under."""
        side = 2 if residual.pixels < 10_000 else 4
        slopes = residual.slopes[:2]
        products = torch.cat([(slopes[:, None] * slopes).sum(2).flatten(0, 1), (slopes * residual.values).sum(1)])
        pooled = download(
            functional.avg_pool2d(products, side, ceil_mode=True, divisor_override=1).flatten(1).cpu().double()
        )
        corners = np.array([(rows.start, cols.start) for rows, cols in self._stack.coarse]).T[:, :, None, None]
        centres = functional.avg_pool2d(torch.from_numpy(np.indices(products.shape[-2:], float)), side, ceil_mode=True)
        used = pooled[0] + pooled[3] > 0
        places = (corners + centres.numpy()[:, None]).reshape(2, -1)[:, used]
        information, gradient = pooled[:4, used].T.reshape(-1, 2, 2), pooled[4:, used].T
        now = shifts_at(places).T
        held = np.einsum("mab,mb->ma", information, now)
        constant = float(residual.values.square().sum()) + float(((held - 2 * gradient) * now).sum())
        return LocalShifts(places, information, held - gradient, constant)


def band_groups(scene: Scene, windows: tuple[Window, ...] | list[Window], area: Window) -> Tensor:
    """Average the scene's reference bands into a few regressors, in N windows: (G, N, h, w), standardised."""
    interior_pixels = np.prod([max(span.stop - span.start - 2, 0) for span in area])
    room = max(interior_pixels // (2 * PIXELS_PER_UNKNOWN) - 3, 3)
    stack, groups = WindowStack(tuple(windows), ()), []
    for bands, count in zip(
        scene.reference, (min(10 if len(scene.sharp) == 1 else 14, room), max(len(scene.sharp) // 2, 2)), strict=True
    ):
        if len(bands):
            groups += [
                _group_mean(stack, bands, own) for own in np.array_split(range(len(bands)), min(count, len(bands)))
            ]
    valid = torch.stack([group.isfinite().sum() for group in groups])
    return _standardised(torch.stack(groups)[valid >= 0.5 * valid.max()])


def canonical_axes(left: Tensor, signal: Tensor) -> Tensor:
    """Return K mixes of K bands, (K, K), whose residuals `left` are uncorrelated and have a sum of squares of 1.

    Their `signal`s are uncorrelated too. Both are (K, ...). No mix is taken to be explained to better than 0.05%.
    """
    errors, powers = gram(left), gram(signal)
    floor = 5e-4 * powers + (1e-5 * powers.trace() / len(powers) + 1e-20) * torch.eye(len(powers))
    whiten = torch.linalg.inv(torch.linalg.cholesky(errors + floor))
    return (torch.linalg.eigh(whiten @ powers @ whiten.T)[1].T @ whiten).float()


def _group_mean(stack: WindowStack, bands: LazyCube, own: np.ndarray) -> Tensor:
    """Average some bands, leaving out any that has far more nodata than the others."""
    values = torch.from_numpy(stack.read_cube(bands, own.tolist()))
    valid = values.isfinite().flatten(1).sum(1)
    return values[valid >= 0.9 * valid.max()].double().mean(0)


def _standardised(images: Tensor) -> Tensor:
    """Give each image of (G, N, h, w) a mean of 0 and a standard deviation of 1, in float32."""
    sample = images.flatten(1)[:, :: 1 + images[0].numel() // 100_003].double()
    mean = sample.nanmean(1, keepdim=True)
    scale = (sample - mean).square().nanmean(1, keepdim=True).sqrt()
    mean, scale = (x[:, :, None, None].to(images.dtype) for x in (mean, torch.where(scale > 0, scale, 1)))
    return ((images - mean) / scale).float()


def unexplained(images: Tensor, regressors: Tensor) -> Tensor:
    """Return the residuals of the least-squares regression of each image in (..., N, h, w) on (G, N, h, w)."""
    targets = images.reshape(-1, *regressors.shape[1:])
    return images - combine(regress(targets, regressors, 1e-8), regressors).reshape(images.shape)
