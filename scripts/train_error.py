"""Train the network that predicts the default's error, on its results for generated pairs with a truth.

python scripts/train_error.py ../shared/data/truths/{airport,beach,urban}-*.tif -o src/napari_rpnn/data/rpnn-error.npz
"""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage

import napari_rpnn
from napari_rpnn.backend.threads import one_thread
from napari_rpnn.events import finish
from napari_rpnn.formats.io.atomic import atomic
from napari_rpnn.methods.block import read_block
from napari_rpnn.methods.optimiser import seeded
from napari_rpnn.methods.parts import block_part
from napari_rpnn.methods.rpnn.weights import write_weights
from napari_rpnn.methods.uncertainty.evidence import Evidence
from napari_rpnn.methods.uncertainty.model import ErrorModel
from napari_rpnn.methods.uncertainty.network import ErrorNetwork
from napari_rpnn.runs.engine.fusion import Fusion
from napari_rpnn.runs.inputs.loading import load_inputs
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.training.examples import random_pair
from napari_rpnn.training.soap import Soap
from napari_rpnn.training.supervised import rate_at
from napari_rpnn.training.synthetic import fractal

BANDS_PER_PAIR = 6
BATCH = 8
CROP = 64  # In sharp pixels.
RATE = 3e-3
# Shares of the pairs.
NOISY_TRUTH = 0.5
OTHER_INSTRUMENT = 0.4
MASKED = 0.12
UNRELATED = 0.06
OTHER_BETA = 0.12
# Student's t with so many degrees of freedom is fitted. A Gaussian would be set by its few worst pixels.
FREEDOM = 16
COVER = 0.915  # Within 1.645 errors, on the training's own ground. Other ground then has about 0.9.
SUMMARY_NOISE = 0.1  # Or the network could know a scene by its summary.


def with_noise(rng, truth):
    """A real truth holds noise that neither image reveals."""
    snr = np.exp(rng.uniform(np.log(15), np.log(200)) + rng.normal(0, 0.7, (len(truth), 1, 1)))
    return rng.normal(truth, truth.mean((1, 2), keepdims=True) / snr)


def as_another_instrument(pair):
    """Give the truth finest detail that the sharp image lacks: two instruments sample the ground at other places."""
    rng = pair.rng
    shape = pair.truth.shape[1:]
    finest = pair.truth - ndimage.gaussian_filter(pair.truth, (0, 0.8, 0.8))
    aliased = finest * (rng.uniform(-0.2, 0.4) + rng.normal(0, pair.between(0.15, 0.8), shape))
    # Resampling moves each pixel by a part of a pixel.
    smoothness = rng.choice([0, 0, 1, 4])
    shifts = ndimage.gaussian_filter(rng.standard_normal((2, *shape)), (0, smoothness, smoothness))
    shifts *= pair.between(0.04, 0.35) / shifts.std()
    moved = (np.stack(np.gradient(pair.truth, axis=(1, 2)), 1) * shifts).sum(1)
    pair.truth = pair.truth + aliased + moved
    pair.cube = pair.cube + pair.seen(aliased + moved)


@one_thread()
def examples_of(seed, truths):
    """Fuse some bands of a random pair, and yield the ratio, the evidence and the squared errors of each."""
    rng = np.random.default_rng([1, seed])
    truth, wavelengths = truths[rng.integers(len(truths))]
    pair = random_pair(rng, [(with_noise(rng, truth) if rng.random() < NOISY_TRUTH else truth, wavelengths)])
    if rng.random() < OTHER_INSTRUMENT:
        as_another_instrument(pair)
    sharp = np.rot90(pair.sharp, 1, (1, 2)) if rng.random() < UNRELATED else pair.sharp
    mask = fractal(rng, sharp.shape[1], 5) > rng.uniform(0.5, 1.2) if rng.random() < MASKED else None
    beta = float(rng.choice([0, 0.05, 0.2, 1.5, 4])) if rng.random() < OTHER_BETA else 0.5
    changes = {"shift": (0, 0), "beta": beta, "device": "cpu"}
    inputs = load_inputs(pair.cube, sharp, pair.wavelengths, None, changes, mask)
    indices = np.sort(rng.permutation(len(pair.cube))[:BANDS_PER_PAIR]).tolist()
    for example in evidence_and_errors(inputs, pair.truth, indices):
        yield pair.ratio, example


def evidence_and_errors(inputs, truth, indices):
    settings = inputs.recipe.settings
    fusion = Fusion(inputs.scene, settings)
    method = finish(fusion.prepare())
    part = block_part(fusion.sensor, fusion.scene.window)
    block = read_block(fusion.scene, method.model, part, method.device, fusion.preparation.outlines)
    model = ErrorModel(method.sample, method.model, fusion.screening.repaired.cube)
    for index in indices:
        made = finish(fusion.fuse_band(index, {}, {}))
        fused = torch.from_numpy(made.band.image)
        evidence, scale = model.evidence(block, index, made.model, settings.beta, fused)
        squares = ((fused - torch.from_numpy(truth[index]).float()) / scale).square()[None]
        yield [image.bfloat16() for image in (*vars(evidence).values(), squares)]


def crop(rng, example, ratio, side):
    features, summary, scales, energies, details, squares = example
    top, left = rng.integers(features.shape[-1] - side + 1, size=2)
    coarse = np.s_[..., top : top + side, left : left + side]
    fine = np.s_[..., ratio * top : ratio * (top + side), ratio * left : ratio * (left + side)]
    summary = summary + torch.from_numpy(rng.normal(0, SUMMARY_NOISE, summary.shape))
    return features[coarse], summary, scales[coarse], energies[fine], details[fine], squares[fine]


def train(examples, steps):
    rng, by_ratio = np.random.default_rng(0), defaultdict(list)
    for ratio, example in examples:
        by_ratio[ratio].append(example)
    with seeded(0):
        network = ErrorNetwork()
    optimiser = Soap(network.parameters())
    for step in range(steps):
        ratio = examples[rng.integers(len(examples))][0]
        batch = [by_ratio[ratio][at] for at in rng.integers(len(by_ratio[ratio]), size=BATCH)]
        side = min(max(CROP // ratio, 10), 22, *(example[0].shape[-1] for example in batch))
        crops = [crop(rng, example, ratio, side) for example in batch]
        *evidence, squares = (torch.cat(parts).float() for parts in zip(*crops, strict=True))
        variance = network(Evidence(*evidence), Sensor.nested((side, side), ratio, 0.3)) + 1e-12
        surprise = variance.log() + (FREEDOM + 1) * (squares.nan_to_num() / variance / (FREEDOM - 2)).log1p()
        (surprise * squares.isfinite()).mean().backward()
        optimiser.step(RATE * rate_at(step / steps), 0.05)
    return network


@torch.no_grad()
def calibrate(network, examples):
    """Scale the errors so that the median band has the wanted cover, which the likelihood alone does not ensure."""
    needed = []
    for ratio, example in examples[::5]:
        *evidence, squares = (image.float() for image in example)
        variance = network(Evidence(*evidence), Sensor.nested(evidence[0].shape[-2:], ratio, 0.3))
        needed.append(np.nanquantile(squares / variance, COVER) / 1.645**2)
    network.arbiter.last.bias += np.log(np.median(needed))


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    options.add_argument("truths", nargs="+", help="cubes as for train_default.py")
    options.add_argument("-o", "--output", type=Path, required=True)
    options.add_argument("--pairs", type=int, default=1400)
    options.add_argument("--steps", type=int, default=12_000)
    arguments = options.parse_args()
    cubes = (napari_rpnn.read(path).cube for path in arguments.truths)
    truths = [(cube.data[:], cube.wavelengths) for cube in cubes]
    examples = [example for seed in range(arguments.pairs) for example in examples_of(seed, truths)]
    network = train(examples, arguments.steps)
    calibrate(network, examples)
    with atomic(arguments.output, overwrite=True) as temporary, temporary.open("wb") as file:
        write_weights(network, "rpnn-error", file)
