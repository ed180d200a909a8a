"""Training without a truth on a user's own pair, by the paper's recipe."""

import copy
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from napari_rpnn.backend.transfer import combine
from napari_rpnn.backend.workspace import Workspace
from napari_rpnn.errors import InputError
from napari_rpnn.events import Progress, Work
from napari_rpnn.methods.block import Block, measure_pair
from napari_rpnn.methods.cube_band import weighted_mean
from napari_rpnn.methods.optimiser import Adam
from napari_rpnn.methods.parts import block_part, sample_part
from napari_rpnn.methods.rpnn.default import Rpnn
from napari_rpnn.methods.rpnn.guidance import colours_of, guidance_of
from napari_rpnn.methods.rpnn.keys import guided_key, read_keys
from napari_rpnn.methods.rpnn.losses import covariances
from napari_rpnn.methods.rpnn.paper import PaperRpnn
from napari_rpnn.methods.rpnn.terms import terms_of
from napari_rpnn.notices import note
from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.scene import Scene
from napari_rpnn.scene.windows import tiles
from napari_rpnn.sensor.describing import calibration_notices
from napari_rpnn.sensor.estimation import calibrate
from napari_rpnn.sensor.resample import degrade
from napari_rpnn.sensor.screening import Screening
from napari_rpnn.settings import Settings

# The paper's recipe: 100 patches of 240 pixels, a tenth of them for validation, in 200 epochs of batches of 4.
_EPOCHS = 200
_PATCHES = 100
_PATCH = 240
_BATCH = 4
_RATE = 1e-4  # For the default's network.
# The weight of the default's distance from its starting result. Its losses alone would print the PAN on every band.
_ANCHOR = 4
Loss = Callable[[Window], Tensor]


def train_on_pair(scene: Scene, settings: Settings, steps: int | None, workspace: Workspace) -> Work[nn.Module]:
    """Lower the spectral and the spatial loss on patches of the first band, or for `rpnn` of the first key band.

    It starts from `settings.weights`, and keeps the weights of the epoch that does best on the patches held out.
    """
    calibration = calibrate(scene, settings.gain, settings.shift, workspace.device)
    yield from calibration_notices(scene, calibration)
    rng = np.random.default_rng(settings.seed)
    sensor = calibration.sensor(scene.sensor)
    scene = Screening(scene, sensor).scene
    model, region = measure_pair(scene, calibration, block_part(sensor, scene.window), workspace.device)
    index = int(scene.usable.argmax())
    coarse = region.window_sensor.coarse
    side = min(_PATCH // sensor.whole_ratio, max(min(coarse) // 3, 4))
    weight = region.band(index).weight.cpu()
    windows = [window for window in tiles(coarse, side) if weight[window].mean() > 0.5]
    if len(windows) < 2:
        raise InputError("The cube is too small to pretrain on: it needs at least 8 x 4 valid pixels.")
    windows = [windows[at] for at in rng.permutation(len(windows))[:_PATCHES]]
    tenth = math.ceil(len(windows) / 10)
    held = windows[:tenth]
    trained = windows[tenth:]
    if settings.method == "rpnn":
        model, sample = measure_pair(scene, calibration, sample_part(scene, sensor), workspace.device, {})
        default = Rpnn(sample, model, settings, workspace)
        yield from default.prepare()
        network: nn.Module = default.network.requires_grad_()
        loss = _default_loss(default, region)
        rate = _RATE
    else:
        paper = PaperRpnn(region, model, settings, workspace)
        yield from paper.prepare()
        network = paper.network
        rate = paper.rate
        loss = yield from paper.patch_loss(index, settings)
    optimiser = Adam(network.parameters())
    per_epoch = math.ceil(len(trained) / _BATCH)

    def validation() -> float:
        with torch.no_grad():
            return float(torch.stack([loss(window) for window in held]).mean())

    steps = steps or _EPOCHS * per_epoch
    first = validation()
    best = first
    kept = optimiser.state()
    for step in range(steps):
        if step % per_epoch == 0:
            order = rng.permutation(len(trained))
        for at in order[step % per_epoch :: per_epoch]:
            (loss(trained[at]) / _BATCH).backward()
        optimiser.step(rate)
        epoch_ended = (step + 1) % per_epoch == 0 or step + 1 == steps
        if epoch_ended and (score := validation()) < best:
            best = score
            kept = optimiser.state()
        yield Progress("Training", step / steps)
    optimiser.restore(kept)
    yield note("trained", f"The loss on the patches held out went from {first:.4g} to {best:.4g}.")
    return network


def _default_loss(method: Rpnn, region: Block) -> Loss:
    """Return the loss of the first key band on a window of the cube. The spatial one is var(fused) (1 - rho^2)."""
    model = method.model
    settings = method.settings
    network = method.network
    assert model.components is not None
    bands = read_keys(region, model.keys)
    key = model.keys[0]
    ties = model.ties[0]
    colours = colours_of(region, model.components, model.keys, bands)
    guidance = guidance_of(region.under(key.model), model.components, colours)
    terms = terms_of(guidance, guided_key(guidance.block, key, bands[0]), ties)
    sensor = guidance.block.window_sensor
    guide = combine(combine(ties.guide, model.components.sharp), region.sharp)
    start = copy.deepcopy(network).requires_grad_(False)

    def loss(coarse: Window) -> Tensor:
        fine = sensor.sharp_window(coarse)
        cropped_terms = terms.crop(coarse, fine)
        part = sensor.crop(coarse, fine)
        fused, before = (one(cropped_terms, ties.summary[None], part)[0, 0] for one in (network, start))
        band, weight = cropped_terms.band[0]
        spectral = weighted_mean((degrade(fused, part) - band).square(), weight)
        variance, guide_variance, covariance = covariances(fused, guide[fine], settings.sigma or sensor.whole_ratio)
        spatial = (variance - covariance.square() / (guide_variance + 1e-3)).mean()
        return spectral + settings.beta * spatial + _ANCHOR * (fused - before).square().mean()

    return loss
