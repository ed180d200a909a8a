"""Starting weights: from synthetic scenes with a known truth, or without a truth from a user's own pair."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from napari_rpnn.backend import devices
from napari_rpnn.backend.workspace import Workspace
from napari_rpnn.errors import InputError
from napari_rpnn.events import Notice, Progress, Work, notices_from
from napari_rpnn.methods.injection import inject, project
from napari_rpnn.methods.optimiser import Adam, seeded
from napari_rpnn.methods.pair import Pair
from napari_rpnn.methods.parts import block_part, sample_part
from napari_rpnn.methods.registry import REGISTRY
from napari_rpnn.methods.rpnn import synthetic
from napari_rpnn.methods.rpnn.context import Components, component_bands, context_maps
from napari_rpnn.methods.rpnn.network import Corrector, PaperNetwork
from napari_rpnn.scene.axes import MAX_SHARP_BANDS
from napari_rpnn.scene.bands import select_bands
from napari_rpnn.scene.geometry import BandModel, Sensor
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.presets import FALLBACK
from napari_rpnn.scene.scene import Scene
from napari_rpnn.scene.windows import full_window, tiles
from napari_rpnn.sensor.calibration import Calibration
from napari_rpnn.sensor.estimation import calibrate
from napari_rpnn.sensor.resample import degrade, upsample
from napari_rpnn.sensor.screening import Screening
from napari_rpnn.settings import Settings

SYNTHETIC_STEPS = {"rpnn": 12_000, "rpnn-paper": 2_000}
_RATES = {"rpnn": 4e-3, "rpnn-paper": 1e-3}
_SIDE, _CROP, _BATCH = 144, 72, 8
_RATIOS, _MTF_VALUES = (2, 3, 3, 4, 6, 6, 6, 9), (0.22, 0.3, 0.4)
_STEPS_PER_SCENE, _MOST_SCENES = 5, 1800
# The paper's recipe: 100 patches of 240 pixels, a tenth of them for validation, in 200 epochs of batches of 4.
_EPOCHS, _PATCHES, _PATCH, _PAIR_BATCH = 200, 100, 240, 4


@dataclass(frozen=True, eq=False)
class _Example:
    """One synthetic band: the network's `coarse` (C, h, w) and `fine` (C, H, W) inputs, and the `truth` (1, H, W).

    For `rpnn` the truth is what injection missed.
    """

    coarse: Tensor
    fine: Tensor
    truth: Tensor
    projection_strength: float

    def crop(self, rng: np.random.Generator, ratio: int) -> tuple[Tensor, ...]:
        """Return a random crop of each tensor, randomly rotated and flipped, and the projection strength."""
        size = _CROP // ratio
        top, left = rng.integers(self.coarse.shape[-1] - size + 1, size=2)
        fine = np.s_[:, top * ratio : top * ratio + _CROP, left * ratio : left * ratio + _CROP]
        coarse = self.coarse[:, top : top + size, left : left + size].float()
        turns, flip = int(rng.integers(4)), [1] * int(rng.integers(2))
        images = (image.rot90(turns, (1, 2)).flip(flip) for image in (coarse, self.fine[fine], self.truth[fine]))
        return *images, torch.full((1, 1, 1), self.projection_strength)


def train_on_synthetic(settings: Settings, steps: int | None, workspace: Workspace) -> Work[nn.Module]:
    """Train from scratch with supervision. The loss is the mean logarithm of each patch's squared error."""
    rng, device = np.random.default_rng(settings.seed), workspace.device
    steps, default = steps or SYNTHETIC_STEPS[settings.method], settings.method == "rpnn"
    sensors = [Sensor.nested((_SIDE // ratio,) * 2, ratio, mtf) for ratio in _RATIOS for mtf in _MTF_VALUES]
    sharp_bands = int(select_bands(settings.pan_bands, MAX_SHARP_BANDS, None).sum()) if settings.pan_bands else 1
    pools: list[list[_Example]] = [[] for _ in sensors]
    count = min(max(steps // _STEPS_PER_SCENE, len(sensors)), _MOST_SCENES)
    for made in range(count):
        pools[made % len(sensors)] += _examples(rng, sensors[made % len(sensors)], default, sharp_bands)
        yield Progress("Generating synthetic scenes", made / count)
    with seeded(settings.seed):
        network = Corrector() if default else PaperNetwork(settings.widths, settings.residual)
    optimiser = Adam(network.to(device).parameters())
    for step in range(steps):
        at = rng.integers(len(sensors))
        ratio, pool = sensors[at].whole_ratio, pools[at]
        crops = (pool[pick].crop(rng, ratio) for pick in rng.integers(len(pool), size=_BATCH))
        coarse, fine, truth, projection_strength = (torch.stack(parts).to(device) for parts in zip(*crops, strict=True))
        sensor = Sensor.nested((_CROP // ratio,) * 2, ratio, sensors[at].mtf[0])
        # float16, which a GPU would take, needs its gradients scaled.
        with devices.fast_precision(device, settings.precision if device.type == "cpu" else "float32", math.inf):
            made_by = network(coarse, fine, sensor) if default else network(*fine.chunk(2, 1))
        result = made_by.float()
        if default:
            result = result - upsample(
                projection_strength * project(degrade(result, sensor), torch.ones_like(projection_strength), sensor),
                sensor,
            )
        (result - truth).square().mean((1, 2, 3)).log().mean().backward()
        rise = min((step + 1) / (0.08 * steps), 1)
        optimiser.step(_RATES[settings.method] * rise * math.cos(math.pi / 2 * step / steps) ** 2, clip=1)
        yield Progress("Training", step / steps)
    return network


def _examples(rng: np.random.Generator, sensor: Sensor, default: bool, sharp_bands: int) -> list[_Example]:
    truth, cube, pan = (
        synthetic.generate_multiband(rng, sensor, sharp_bands) if sharp_bands > 1 else synthetic.generate(rng, sensor)
    )
    everywhere, bands, window = np.ones(sensor.coarse, bool), np.arange(len(cube)), full_window(sensor.fine)
    data, sharp = LazyCube.wrap(cube), LazyCube.wrap(pan.reshape(-1, *sensor.fine))
    scene = Scene(
        data, sharp, window, sensor, bands + 1, everywhere, bands >= 0, None, None, FALLBACK.pan_range, (data, data)
    )
    pair, examples = Pair(scene, Calibration(BandModel((0, 0), sensor.mtf)), block_part(sensor, window)), []
    components = Components(pair, dict.fromkeys(component_bands(scene), pair.model)) if default else None
    for index in synthetic.TRAINED_BANDS:
        band = pair.band(index)
        target = (torch.from_numpy(truth[index]) - band.mean)[None] / band.scale
        if components:
            start = inject(pair, band)
            maps = context_maps(start, components).half()
            examples.append(
                _Example(maps, start.guide.detail[None], target - start.image(window), start.projection_strength)
            )
        else:
            inputs = torch.stack([upsample(band.values, sensor), pair.detail])
            examples.append(_Example(band.values[None], inputs, target, 1))
    return examples


def train_on_pair(scene: Scene, settings: Settings, steps: int | None, workspace: Workspace) -> Work[nn.Module]:
    """Train without supervision, as in the paper: the method's own loss on patches of the first usable band.

    It starts from `settings.weights`, and keeps the weights of the epoch that does best on the patches held out.
    """
    calibration = calibrate(scene, settings.gain, settings.shift, workspace.device)
    yield from notices_from([calibration.report])
    rng, traits = np.random.default_rng(settings.seed), REGISTRY[settings.method]
    sensor = calibration.sensor(scene.sensor)
    scene = Screening(scene, sensor).scene
    part = sample_part(scene, sensor, scene.window) if traits.blockwise else block_part(sensor, scene.window)
    pair = Pair(scene, calibration, part, workspace.device)
    method = traits.load()(pair, settings, workspace)
    yield from method.prepare()
    index, coarse = int(scene.usable.argmax()), pair.window_sensor.coarse
    side, weight = (
        min(_PATCH // pair.window_sensor.whole_ratio, max(min(coarse) // 3, 4)),
        pair.band(index).weight.cpu(),
    )
    windows = [window for window in tiles(coarse, side) if weight[..., *window].mean() > 0.5]
    if len(windows) < 2:
        raise InputError("The cube is too small to pretrain on: it needs at least 8 x 4 valid pixels.")
    windows = [windows[at] for at in rng.permutation(len(windows))[:_PATCHES]]
    held, trained = windows[: 1 + (len(windows) - 1) // 10], windows[1 + (len(windows) - 1) // 10 :]
    loss = yield from method.patch_loss(index, settings)
    optimiser, per_epoch = (
        Adam(method.network.requires_grad_().parameters()),
        math.ceil(len(trained) / _PAIR_BATCH),
    )

    def validation() -> float:
        with torch.no_grad():
            return float(torch.stack([loss(window) for window in held]).mean())

    steps, first = steps or _EPOCHS * per_epoch, validation()
    best, kept = first, optimiser.state()
    for step in range(steps):
        if step % per_epoch == 0:
            order = rng.permutation(len(trained))
        for at in order[step % per_epoch :: per_epoch]:
            (loss(trained[at]) / _PAIR_BATCH).backward()
        optimiser.step(method.rate)
        if ((step + 1) % per_epoch == 0 or step + 1 == steps) and (score := validation()) < best:
            best, kept = score, optimiser.state()
        yield Progress("Training", step / steps)
    optimiser.restore(kept)
    yield Notice(f"The loss on the patches held out went from {first:.4g} to {best:.4g}.")
    return method.network
