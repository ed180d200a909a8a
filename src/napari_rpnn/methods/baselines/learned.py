"""The learned baselines, trained with supervision on the scene itself at reduced resolution (Wald's protocol)."""

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.backend.transfer import download
from napari_rpnn.errors import InputError
from napari_rpnn.events import Progress, Work
from napari_rpnn.methods.base import BandFit, Canvas
from napari_rpnn.methods.baselines.architectures import REACH, HSpeNet, HyperPnn, angle_loss
from napari_rpnn.methods.baselines.substitution import bands_of
from napari_rpnn.methods.cube_band import CubeBand, weighted_mean
from napari_rpnn.methods.optimiser import Adam, seeded
from napari_rpnn.methods.panchromatic import PanMethod
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.scene.windows import add_margin, relative_window, sample_windows, tiles
from napari_rpnn.sensor.resample import degrade, upsample

STEPS = 600
_RATE = 2e-3
_BATCH = 4
_PATCH = 24
_HELD_BYTES = 2**29  # The networks give all bands at once, and this much of them is kept at a time.


class Learned(PanMethod):
    """HyperPNN or HSpeNet, by the method's name."""

    def prepare(self) -> Work[None]:
        region = self.sample
        name = self.settings.method
        least = max(4 * region.window_sensor.whole_ratio, 16)
        rows, cols = region.window_sensor.coarse
        if min(rows, cols) < least:
            raise InputError(
                f"The cube is too small to train {name} on: it has {rows} x {cols} pixels, and needs {least} a side."
            )
        self._usable = np.flatnonzero(region.scene.usable).tolist()
        # Half precision, since a whole scene's cube is held for the training and for each tile.
        self._cube = torch.empty(len(self._usable), rows, cols, dtype=torch.float16, device=self.device)
        self._weight = torch.zeros_like(self.pan_low)
        units = []
        for row, (band, progress) in zip(self._cube, bands_of(self, "Reading the bands"), strict=True):
            row.copy_(band.values)
            self._weight = torch.maximum(self._weight, band.weight)
            units.append((band.scale, band.mean))
            yield progress
        with seeded(self.settings.seed):
            kind = HyperPnn if name.startswith("hyperpnn") else HSpeNet
            self._network = kind(len(self._usable), int(name[-1]))
        self._network.to(self.device)
        self._held = dict[int, Tensor]()
        yield from self._train(torch.tensor(units) / max(scale for scale, _ in units))

    def _train(self, units: Tensor) -> Work[None]:
        """Train the network. `units` holds each band's scale and mean, since spectral angles need input units."""
        rng = np.random.default_rng(self.settings.seed)
        region = self.sample
        ratio = region.window_sensor.ratio
        stacks = []
        for window in sample_windows(download(self._weight > 0), round(16 * ratio), 8, rng):
            sizes = [int((span.stop - span.start) / ratio) for span in window]
            below = Sensor.nested((sizes[0], sizes[1]), ratio, region.model.mtf_nyquist)
            rows, cols = (slice(span.start, span.start + size) for span, size in zip(window, below.fine, strict=True))
            truth = self._cube[:, rows, cols].float()
            exp = upsample(degrade(truth, below), below)
            stacks.append(torch.cat([exp, truth, self.pan_low[None, rows, cols], self._weight[None, rows, cols]]))
        optimiser = Adam(self._network.parameters())
        count = len(self._usable)
        scale, level = units.T[:, :, None, None].to(self.device)
        side = min(_PATCH, *(size for stack in stacks for size in stack.shape[1:]))
        for step in range(STEPS):
            batch = torch.stack([_patch(stacks[rng.integers(len(stacks))], side, rng) for _ in range(_BATCH)])
            exp, truth, pan, weight = batch.split([count, count, 1, 1], 1)
            fused = self._network(exp, pan)
            errors = (fused - truth).square().mean(1, keepdim=True)
            if isinstance(self._network, HSpeNet):
                errors = errors + angle_loss(fused * scale + level, truth * scale + level)
            weighted_mean(errors, weight).backward()
            optimiser.step(_RATE * min((step + 1) / 20, 1 - step / STEPS))
            yield Progress(f"Training {self.settings.method}", step / STEPS)

    def apply(self, canvas: Canvas, band: CubeBand, fit: BandFit) -> Work[Tensor]:
        if band.index not in self._held:
            self._held.clear()
            at = self._usable.index(band.index)
            count = max(_HELD_BYTES // (4 * self.pan.numel()), 1)
            group = slice(at - at % count, at - at % count + count)
            images = yield from self._apply(group, self.workspace.tile(160))
            self._held = dict(zip(self._usable[group], images, strict=True))
        return self._held.pop(band.index).clone()

    def _apply(self, group: slice, side: int) -> Work[Tensor]:
        sensor = self.sample.window_sensor
        images = self.pan.new_empty(len(self._usable[group]), *sensor.fine)
        windows = tiles(sensor.fine, side)
        for done, window in enumerate(windows):
            fine = add_margin(window, REACH, sensor.fine)
            coarse = add_margin(sensor.cube_window(fine), 4, sensor.coarse)
            with torch.no_grad():
                exp = upsample(self._cube[:, *coarse].float(), sensor.crop(coarse, fine))
                fused = self._network(exp[None], self.pan[None, None, *fine])
                images[:, *window] = fused[0, group, *relative_window(window, fine)]
            yield Progress("Applying the network", done / len(windows))
        return images


def _patch(stack: Tensor, side: int, rng: np.random.Generator) -> Tensor:
    """Return a random square of (C, h, w), rotated and flipped at random."""
    top, left = (rng.integers(size - side + 1) for size in stack.shape[1:])
    patch = stack[:, top : top + side, left : left + side].rot90(int(rng.integers(4)), (1, 2))
    return patch.flip(1) if rng.random() < 0.5 else patch
