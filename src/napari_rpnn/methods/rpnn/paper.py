"""`rpnn-paper`: the paper's equations, on standardised images.

    loss = mean |degrade(fused) - band| + beta * mean |rho_max - rho(fused, PAN)|

Every iteration sees the whole image. A large one is taken in tiles whose gradients add up to the same.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import torch
from torch import Tensor, nn

from napari_rpnn.backend.devices import fast_precision
from napari_rpnn.events import Progress, Work
from napari_rpnn.methods.base import BandFit, BandState, Canvas
from napari_rpnn.methods.cube_band import CubeBand
from napari_rpnn.methods.optimiser import Adam, seeded
from napari_rpnn.methods.panchromatic import PanMethod
from napari_rpnn.methods.rpnn import weights
from napari_rpnn.methods.rpnn.losses import BOUND_WINDOWS, correlation_gap, local_correlation
from napari_rpnn.methods.rpnn.tuning import band_beta, tune
from napari_rpnn.notices import note
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.windows import add_margin, relative_window, tiles, union
from napari_rpnn.sensor.resample import degrade, nearest, upsample
from napari_rpnn.settings import DEFAULTS, Settings

# The paper's learning rate, and one at which a network without pretraining still learns within a few bands.
_RATE = 1e-5
_UNTRAINED_RATE = 3e-4
_TILE = 256


@dataclass(frozen=True, eq=False)
class LossTargets:
    """What the losses on one band need: its EXP, `rho_max` and `valid`, each (H, W), and the sliders."""

    band: CubeBand
    exp: Tensor
    rho_max: Tensor
    valid: Tensor
    sigma: int
    beta: float

    @cached_property
    def counts(self) -> Tensor:
        """How many pixels each of the two losses is a mean of."""
        return torch.stack([self.band.weight.sum(), self.valid.sum().float()]).clamp(min=1)


class PaperNetwork(nn.Module):
    """2-48-32-1 with kernels 7, 5 and 3, and a skip from EXP. Further layers have kernels of 3."""

    def __init__(self, widths: tuple[int, ...] = (48, 32), residual: bool = True) -> None:
        super().__init__()
        kernels = [7, 5, *[3] * len(widths)]
        self.layers = nn.ModuleList(
            nn.Conv2d(before, after, kernel, padding=kernel // 2)
            for (before, after), kernel in zip(pairwise((2, *widths, 1)), kernels, strict=False)
        )
        self.residual = residual
        #: How many pixels away an input still counts.
        self.reach = sum(kernel // 2 for kernel in kernels[: len(self.layers)])
        if residual:
            for parameter in self.layers[-1].parameters():
                nn.init.zeros_(parameter)

    def hidden(self, exp: Tensor, detail: Tensor) -> Tensor:
        x = torch.cat([exp, detail], 1).contiguous(memory_format=torch.channels_last)
        for layer in list(self.layers)[:-1]:
            x = layer(x).relu_()
        return x

    def forward(self, exp: Tensor, detail: Tensor) -> Tensor:
        """Return the fused band from EXP and the PAN's detail, all (N, 1, H, W) and standardised."""
        x = self.layers[-1](self.hidden(exp, detail))
        return x + exp if self.residual else x


class PaperRpnn(PanMethod):
    def prepare(self) -> Work[None]:
        settings = self.settings
        with seeded(settings.seed):
            self.network = PaperNetwork(settings.widths, settings.residual)
        # The shipped weights fit the paper's own network, so its variants start untrained.
        usual = settings.widths == DEFAULTS.widths and settings.residual
        source = settings.weights or (None if usual else "none")
        weights.load_weights(self.network, "rpnn-paper", source)
        #: The learning rate for the whole network.
        self.rate = _UNTRAINED_RATE if source == "none" else _RATE
        self.network.to(self.device)
        self.optimiser = Adam(self.network.parameters())
        self._initial = self.optimiser.state()
        yield from ()

    def fit(self, index: int, settings: Settings, state: BandState, steps: int) -> Work[BandFit]:
        self.optimiser.restore(state or self._initial)
        target = yield from self._target(self.band(index), settings)
        if steps and not self._alive(target):
            self.optimiser.restore(self._initial)
            label = self.sample.scene.label(index)
            yield note("network-reset", f"The network had gone dead before {label}, so it starts afresh.")
        backward = partial(self._backward, target)
        tuned = yield from tune(self.optimiser, backward, self.rate, self.sample.scene, index, settings, steps)
        return BandFit(self.sample.model, tuned or state, target.band, target)

    def apply(self, canvas: Canvas, band: CubeBand, fit: BandFit) -> Work[Tensor]:
        target: LossTargets = fit.parameters
        fused = target.exp.clone()
        windows = tiles(target.exp.shape, self.workspace.tile(_TILE))
        with_data = self.sample.with_data()
        for done, tile in enumerate(windows):
            if with_data[self.sample.window_sensor.cube_window(tile)].any():
                with torch.no_grad(), fast_precision(self.device, self.settings.precision, fused.numel()):
                    fused[tile] = self._fused(target, tile)
            yield Progress("Applying the network", done / len(windows))
        return fused

    def _target(self, band: CubeBand, settings: Settings) -> Work[LossTargets]:
        region = self.sample
        sensor = region.window_sensor
        exp = upsample(band.values, sensor)
        sigma = settings.sigma or sensor.whole_ratio
        if settings.rho_max is not None:
            rho_max = exp.new_full((), settings.rho_max).expand(sensor.fine)
        else:
            rho_max = torch.empty_like(exp)
            for window in tiles(sensor.fine, 1024):
                wide = add_margin(window, BOUND_WINDOWS * sigma // 2, sensor.fine)
                smooth_pan = upsample(self.pan_low, sensor, wide)
                correlation = local_correlation(exp[wide], smooth_pan, BOUND_WINDOWS * sigma)
                rho_max[window] = correlation[relative_window(window, wide)]
                yield Progress("Estimating rho_max", window[0].start / sensor.fine[0])
        valid = nearest(band.valid, sensor)
        valid = valid if region.sharp_valid is None else valid & region.sharp_valid
        return LossTargets(band, exp, rho_max, valid, sigma, band_beta(region.scene, band.index, settings))

    def _sums(self, target: LossTargets, coarse: Window) -> Tensor:
        """Return the spectral and the spatial loss, each summed over a window of the cube and not yet a mean."""
        sensor = self.sample.window_sensor
        # The same share of the PAN as the window is of the cube, so that tiles of the one also tile the other.
        core = _scaled(coarse, sensor)
        margin = max(sensor.reach + sensor.whole_ratio, target.sigma)
        fine = add_margin(union(core, sensor.sharp_window(coarse)), margin, sensor.fine)
        fused = self._fused(target, fine)
        error = degrade(fused, sensor.crop(coarse, fine)) - target.band.values[coarse]
        gap = correlation_gap(fused, self.pan[fine], target.rho_max[fine], target.sigma)
        spectral = (error.abs() * target.band.weight[coarse]).sum()
        return torch.stack([spectral, (gap[relative_window(core, fine)] * target.valid[core]).sum()])

    def patch_loss(self, index: int, settings: Settings) -> Work[Callable[[Window], Tensor]]:
        """Return the loss on a window of the cube, for pretraining."""
        band = self.band(index)
        target = yield from self._target(band, settings)
        factors = torch.tensor([1, target.beta / self.sample.window_sensor.ratio**2], device=self.device)
        return lambda window: self._sums(target, window) @ factors / band.values[window].numel()

    def _backward(self, target: LossTargets) -> Work[Tensor]:
        self.network.zero_grad()
        sensor = self.sample.window_sensor
        total = target.exp.new_zeros(2)
        windows = tiles(sensor.coarse, max(self.workspace.tile(_TILE) // sensor.whole_ratio, 1))
        for done, coarse in enumerate(windows):
            if done:
                yield Progress("Tuning", done / len(windows))
            if target.band.nodata is None or not target.band.nodata[coarse].all():
                losses = self._sums(target, coarse) / target.counts
                (losses[0] + target.beta * losses[1]).backward()
                total += losses.detach()
        return total

    def _fused(self, target: LossTargets, window: Window) -> Tensor:
        wide = add_margin(window, self.network.reach, self.sample.window_sensor.fine)
        exp, detail = (image[None, None, *wide] for image in (target.exp, self.detail))
        return self.network(exp, detail)[0, 0, *relative_window(window, wide)]

    def _alive(self, target: LossTargets) -> bool:
        """Check whether any ReLU of the last hidden layer is active. If none is, no gradient reaches them."""
        step = 1 + max(target.exp.shape) // 64
        with torch.no_grad():
            exp, detail = (x[None, None, ::step, ::step] for x in (target.exp, self.detail))
            return bool(self.network.hidden(exp, detail).any())


def _scaled(coarse: Window, sensor: Sensor) -> Window:
    rows, cols = (
        slice(span.start * fine // size, span.stop * fine // size)
        for span, size, fine in zip(coarse, sensor.coarse, sensor.fine, strict=True)
    )
    return rows, cols
