"""Examples to train on: key bands with their truth, made from random pairs by the code that fuses a user's."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from napari_rpnn.backend.devices import CPU
from napari_rpnn.events import finish
from napari_rpnn.methods.block import Block, measure_pair
from napari_rpnn.methods.model import SceneModel
from napari_rpnn.methods.parts import sample_part
from napari_rpnn.methods.rpnn.guidance import LOCAL_COMPONENTS, colours_of, guidance_of
from napari_rpnn.methods.rpnn.keys import read_keys
from napari_rpnn.methods.rpnn.modelling import measure_keys
from napari_rpnn.methods.rpnn.terms import GAINS, Terms, terms_of
from napari_rpnn.methods.rpnn.views import Views
from napari_rpnn.presets import FALLBACK
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.scene import Scene
from napari_rpnn.scene.windows import full_window
from napari_rpnn.sensor.estimation import calibrate
from napari_rpnn.training.conditions import Capture, capture
from napari_rpnn.training.synthetic import synthetic_ground

#: A real cube to take as a truth, (band, row, col), and its wavelengths in nm.
RealCube = tuple[np.ndarray, np.ndarray]
_SHARP_COUNTS = (1, 1, 1, 1, 1, 1, 1, 1, 3, 3, 4, 4, 4, 4, 7, 8)
_RATIOS = {False: (2, 3, 3, 4, 4, 6, 6, 6, 6, 9), True: (2, 2, 2, 3, 3, 3, 3, 4, 6, 9)}
_SYNTHETIC = 0.5  # The share of synthetic ground, where there is real ground too.
_KEYS_PER_PAIR = 4


@dataclass(frozen=True, eq=False)
class Example:
    """One key band, in 16 bits.

    Attributes:
        terms: Its terms. A sharp image of several bands is padded to four or eight.
        summary: Its features over the scene.
        truth: Shape (2, H, W): the standardised band, and how bright each pixel is over all bands, about 1.
        ratio: The resolution ratio.
        mtf: As it was measured, down and across.
    """

    terms: Terms
    summary: Tensor
    truth: Tensor
    ratio: int
    mtf: tuple[float, float]


def random_pair(rng: np.random.Generator, truths: Sequence[RealCube]) -> Capture:
    """Capture real or synthetic ground under random conditions."""
    count = int(rng.choice(_SHARP_COUNTS))
    ratio = int(rng.choice(_RATIOS[count > 1]))
    if truths and rng.random() > _SYNTHETIC:
        truth, wavelengths = _varied(rng, *truths[int(rng.integers(len(truths)))])
    else:
        truth, wavelengths = synthetic_ground(rng, 96 if ratio < 4 else 144)
    side = min(*truth.shape[1:], 48 * ratio) // ratio * ratio
    top, left = rng.integers(np.array(truth.shape[1:]) - side + 1)
    return capture(rng, truth[:, top : top + side, left : left + side], wavelengths, ratio, count)


def _measured(pair: Capture) -> tuple[SceneModel, Block]:
    """Measure a pair as if a user had brought it, but for its shift, which is known to be 0."""
    cube = LazyCube.wrap(pair.cube)
    sensor = Sensor.nested(pair.cube.shape[1:], pair.ratio, 0.3)
    near = np.flatnonzero(pair.wavelengths <= (720 if len(pair.sharp) == 1 else 900))
    beside = np.setdiff1d(np.flatnonzero(pair.wavelengths < (900 if len(pair.sharp) == 1 else np.inf)), near)
    scene = Scene(
        cube=cube,
        sharp=LazyCube.wrap(pair.sharp),
        window=full_window(sensor.fine),
        sensor=sensor,
        numbers=np.arange(len(cube)) + 1,
        valid=np.ones(sensor.coarse, bool),
        usable=np.ones(len(cube), bool),
        wavelengths=pair.wavelengths,
        fwhm=None,
        pan_range=FALLBACK.pan_range,
        reference=(cube.select(near.tolist()), cube.select(beside[:: 1 + len(beside) // 8].tolist())),
        spectrum=cube,
        spectrum_centres=pair.wavelengths,
    )
    return measure_pair(scene, calibrate(scene, shift=(0, 0)), sample_part(scene, sensor), CPU, {})


def examples_of(pair: Capture) -> list[Example]:
    """Make examples of some of a pair's key bands."""
    model, sample = _measured(pair)
    model = finish(measure_keys(Views(sample, sample.covered), model, None))
    assert model.components is not None
    bands = read_keys(sample, model.keys)
    guidance = guidance_of(sample, model.components, colours_of(sample, model.components, model.keys, bands))
    brightness = np.sqrt(np.square(pair.truth).mean(0))
    examples = []
    for at in pair.rng.permutation(len(bands))[:_KEYS_PER_PAIR]:
        band = bands[at]
        ties = model.ties[at]
        window = 1.0 if pair.rng.random() < 0.93 else pair.between(0.5, 4)
        terms = _packed(terms_of(guidance, band, ties, window))
        truth = np.stack([(pair.truth[band.index] - band.mean) / band.scale, brightness / brightness.mean()])
        examples.append(Example(terms, ties.summary, torch.from_numpy(truth).half(), pair.ratio, sample.model.mtf))
    return examples


def _packed(terms: Terms) -> Terms:
    """Drop the sample's axis, pad the components, and halve the precision."""
    compact_terms = Terms(*(getattr(terms, field.name)[:, 0].clamp(-6e4, 6e4).half() for field in fields(terms)))
    missing = 0 if len(compact_terms.details) == 1 else -len(compact_terms.details) % LOCAL_COMPONENTS
    padding = (0, 0, 0, 0, 0, missing)
    gains = torch.nn.functional.pad(compact_terms.gains.unflatten(0, (GAINS, -1)), padding).flatten(0, 1)
    return replace(compact_terms, gains=gains, details=torch.nn.functional.pad(compact_terms.details, padding))


def _varied(rng: np.random.Generator, truth: np.ndarray, wavelengths: np.ndarray) -> RealCube:
    """Make more of a few real cubes: turn them, and at times swap their spectrum's parts, bend or enlarge them."""
    truth = np.rot90(truth[:, :: rng.choice([-1, 1])], int(rng.integers(4)), (1, 2)).astype(np.float32)
    if rng.random() < 0.15:
        truth = np.roll(truth[:: rng.choice([-1, 1])], rng.integers(len(truth)), 0)
    if rng.random() < 0.25:
        relative = truth.clip(0) / truth.mean((1, 2), keepdims=True)
        truth = relative ** rng.uniform(0.6, 1.6) * truth.mean((1, 2), keepdims=True)
    if rng.random() < 0.15:
        side = int(min(truth.shape[1:]) * rng.uniform(0.6, 0.9))
        truth = np.stack([ndimage.zoom(band[:side, :side], 108 / side, mode="nearest") for band in truth])
    return truth, wavelengths
