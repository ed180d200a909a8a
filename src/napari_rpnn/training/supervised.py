"""Training with a truth. The loss is the logarithm of each crop's error, so that every band counts by its dB."""

import math
from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np
import torch
from torch import Tensor, nn

from napari_rpnn.backend.devices import fast_precision
from napari_rpnn.backend.workspace import Workspace
from napari_rpnn.events import Progress, Work
from napari_rpnn.methods.optimiser import seeded
from napari_rpnn.methods.rpnn.network import KeyNetwork
from napari_rpnn.methods.rpnn.paper import PaperNetwork
from napari_rpnn.methods.rpnn.terms import Terms
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.sensor.resample import upsample
from napari_rpnn.settings import Settings
from napari_rpnn.training.examples import Example, RealCube, examples_of, random_pair
from napari_rpnn.training.soap import Soap

_STEPS = {"rpnn": 6_000, "rpnn-paper": 2_000}
_RATES = {"rpnn": 4e-3, "rpnn-paper": 1e-3}
_FIRST_PAIRS = 24
_STEPS_PER_PAIR = 8
_MOST_PAIRS = 3600
_BATCHES = 2
_BATCH = 5
_CROPS = {2: 24, 3: 20, 4: 16, 6: 12, 9: 8}  # Cube pixels a side, by ratio.
_RELATIVE = 0.7  # The weight of the absolute error over the brightness, which minds the spectral angle.
# The weight of the error in dB of cells of so many pixels, which minds flat ground, as water.
_LOCAL = 0.5
_CELL = 8
_UNCORRECTED = 0.1  # The weight of the result without the correction, which is `inject`.
_SUMMARY_NOISE = 0.15  # Or the network could know a scene by its summary.
_DECAY = 0.03


def train_supervised(
    settings: Settings, steps: int | None, workspace: Workspace, truths: Sequence[RealCube] = ()
) -> Work[nn.Module]:
    """Train a new network on synthetic ground, and on any real `truths`."""
    steps = steps or _STEPS[settings.method]
    count = min(steps, _FIRST_PAIRS + steps // _STEPS_PER_PAIR, _MOST_PAIRS)
    examples = []
    for made in range(count):
        examples += examples_of(random_pair(np.random.default_rng([settings.seed, made]), truths))
        yield Progress("Generating scenes", made / count)
    with seeded(settings.seed):
        network = KeyNetwork() if settings.method == "rpnn" else PaperNetwork(settings.widths, settings.residual)
    trainer = Trainer(network.to(workspace.device), examples, settings)
    for step in range(steps):
        trainer.step(_RATES[settings.method] * rate_at(step / steps))
        yield Progress("Training", step / steps)
    return network


def rate_at(done: float) -> float:
    """Return the share of the learning rate once a share of the training is `done`: a ramp, then a cosine."""
    return min(0.05 + done / 0.03, 1) * math.cos(math.pi / 2 * done) ** 2


class Trainer:
    """Takes steps on random crops of some `examples`."""

    def __init__(self, network: nn.Module, examples: list[Example], settings: Settings) -> None:
        self._network = network
        self._examples = examples
        self._precision = settings.precision
        self._rng = np.random.default_rng(settings.seed)
        self._optimiser = Soap(network.parameters())
        self._alike: dict[tuple[int, int], list[Example]] = {}
        for example in examples:
            self._alike.setdefault(_kind(example), []).append(example)

    def step(self, rate: float) -> float:
        """Take one step, and return the mean error in dB."""
        rng = self._rng
        errors = []
        for _ in range(_BATCHES):
            pool = self._alike[_kind(self._examples[rng.integers(len(self._examples))])]
            loss, error = self._loss([pool[at] for at in rng.integers(len(pool), size=_BATCH)])
            loss.backward()
            errors.append(error)
        self._optimiser.step(rate, _DECAY)
        return float(torch.stack(errors).mean())

    def _loss(self, batch: list[Example]) -> tuple[Tensor, Tensor]:
        network = self._network
        ratio = batch[0].ratio
        device = next(network.parameters()).device
        side = min(_CROPS[ratio], *(example.terms.band.shape[-1] for example in batch))
        crops = [self._crop(example, side) for example in batch]
        *parts, truth = (torch.cat(batch_part).to(device, torch.float32) for batch_part in zip(*crops, strict=True))
        terms = Terms(*parts)
        sensor = Sensor.nested((side, side), ratio, 0.3)
        if isinstance(network, KeyNetwork):
            results = self._fused(network, batch, terms, sensor)
        else:
            results = network(upsample(terms.band[:, :1], sensor), _unit_detail(terms))
        edge = max(ratio, 4)
        inside = (..., slice(edge, -edge), slice(edge, -edge))
        errors = (results - truth[:, :1])[inside]
        brightness = truth[:, 1:][inside]
        squared = errors.square().mean((2, 3)).add(1e-6).log()
        relative = (errors.abs() / (brightness + 0.05)).mean((2, 3)).add(1e-3).log()
        local = nn.functional.avg_pool2d(errors.square(), _CELL, ceil_mode=True).add(1e-6).log().mean((2, 3))
        losses = (squared + _RELATIVE * relative + _LOCAL * local).mean(0)
        return losses[0] + _UNCORRECTED * losses[1:].sum(), 10 / math.log(10) * squared[:, 0].mean().detach()

    def _fused(self, network: KeyNetwork, batch: list[Example], terms: Terms, sensor: Sensor) -> Tensor:
        """Return the crops with and without the correction, (N, 2, H, W), each projected under its own blur."""
        device = terms.band.device
        summary = torch.stack([example.summary for example in batch])
        summary = summary + torch.from_numpy(self._rng.normal(0, _SUMMARY_NOISE, summary.shape)).float()
        # A GPU's float16 would need its gradients scaled.
        with fast_precision(device, self._precision if device.type == "cpu" else "float32", math.inf):
            decisions, steering = network.decide(terms, summary.to(device))
            start, seen = network.inject(terms, decisions, sensor)
            starts = torch.stack([start + network.correct(terms, steering, seen, sensor), start], 1)
        updates = [
            network.project(starts[at], decisions[at, None], terms.band[at, 1], replace(sensor, mtf=example.mtf))
            for at, example in enumerate(batch)
        ]
        return (starts + upsample(torch.stack(updates), sensor))[:, :, 0]

    def _crop(self, example: Example, side: int) -> list[Tensor]:
        """Return a random square of each image, flipped at random. Where it is cut, the band cannot be compared."""
        size = example.terms.band.shape[-1]
        starts = self._rng.integers(-1, size - side + 2, 2).clip(0, size - side).tolist()
        rows, cols = (slice(start, start + side) for start in starts)
        fine = tuple(slice(span.start * example.ratio, span.stop * example.ratio) for span in (rows, cols))
        terms = example.terms.crop((rows, cols), (fine[0], fine[1]))
        comparable = torch.zeros_like(terms.band)
        comparable[:, 0] = 1
        down, across = (slice(int(start > 0), side - (start + side < size)) for start in starts)
        comparable[..., down, across] = 1
        terms = replace(terms, band=terms.band * comparable)
        images = [*(getattr(terms, field.name) for field in fields(terms)), example.truth[None, :, *fine]]
        axes = [axis for axis in (2, 3) if self._rng.random() < 0.5]
        return [image.flip(axes) for image in images]


def _kind(example: Example) -> tuple[int, int]:
    return example.ratio, len(example.terms.details)


def _unit_detail(terms: Terms) -> Tensor:
    """Return the guide's detail about as strong as that of a standardised PAN, which the paper's network takes."""
    detail = terms.fine[:, :1]
    return 0.5 * detail / (detail.std((2, 3), keepdim=True) + 1e-6)
