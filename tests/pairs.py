"""Small pairs with a known truth, degraded by a plain implementation of the sensor model."""

import hashlib
import pickle
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

import numpy as np
from scipy import ndimage

import napari_rpnn
from napari_rpnn.methods.rpnn import schedule
from napari_rpnn.runs.engine.fusion import Fusion
from napari_rpnn.runs.inputs.loading import load_inputs
from tests.formats import builders

CLASSICAL = ("gs", "gsa", "awlp", "mtf-glp", "mf")
LEARNED = ("hyperpnn1", "hyperpnn2", "hspenet1", "hspenet2")
#: The sensor model of `make_pair`. Giving it spares a test that is not about alignment its measuring.
ALIGNED = {"gain": 0.3, "shift": (0, 0)}


def plain_degrade(image, ratio, gain=0.3, shift=(0.0, 0.0)):
    """Each coarse pixel as one Gaussian-weighted sum over the mirrored image."""
    deviation = ratio * np.sqrt(-2 * np.log(gain)) / np.pi
    margin = int(5 * deviation + 4)
    padded = np.pad(np.asarray(image, float), [(0, 0)] * (image.ndim - 2) + [(margin, margin)] * 2, "symmetric")
    matrices = []
    for size, move in zip(image.shape[-2:], shift, strict=True):
        centres = ratio * np.arange(size // ratio) + (ratio - 1) / 2 + move
        weights = np.exp(-((np.arange(-margin, size + margin) - centres[:, None]) ** 2) / (2 * deviation**2))
        matrices.append(weights / weights.sum(axis=1, keepdims=True))
    return matrices[0] @ padded @ matrices[1].T


@dataclass
class Pair:
    hs: np.ndarray
    pan: np.ndarray
    wavelengths: np.ndarray
    truth: np.ndarray

    @property
    def inputs(self):
        return self.hs, self.pan, self.wavelengths

    def fused(self, **changes):
        return napari_rpnn.pansharpen(*self.inputs, **changes)

    def fusion(self, **changes):
        inputs = load_inputs(*self.inputs, None, changes)
        return Fusion(inputs.scene, inputs.recipe.settings)

    def files(self, folder):
        """As two GeoTIFFs."""
        folder.mkdir(parents=True, exist_ok=True)
        ratio = self.pan.shape[0] // self.hs.shape[1]
        return (
            builders.geotiff(folder / "hs.tif", self.hs, self.wavelengths, pixel=30.0),
            builders.geotiff(folder / "pan.tif", self.pan[None], pixel=30.0 / ratio),
        )


def make_pair(shape=(14, 18), ratio=3, bands=5, *, gain=0.3, shift=(0.0, 0.0), noise=0.0, seed=0):
    """Fields of three materials. The bands are 10 nm apart from 670 nm, and the first three make the PAN."""
    rng = np.random.default_rng(seed)
    fine = (shape[0] * ratio, shape[1] * ratio)
    fields = np.stack([ndimage.gaussian_filter(rng.standard_normal(fine), 0.7 * ratio) for _ in range(3)]).argmax(
        axis=0
    )
    spectra = np.array([[0.15], [0.3], [0.55]]) * (1 + np.cumsum(rng.normal(0, 0.06, (3, bands)), axis=1)).clip(0.3)
    truth = np.moveaxis(spectra[fields], 2, 0) * (1 + 0.1 * ndimage.gaussian_filter(rng.standard_normal(fine), 0.8))
    hs = plain_degrade(truth, ratio, gain, shift)
    hs += noise * hs.mean(axis=(1, 2), keepdims=True) * rng.standard_normal(hs.shape)
    arrays = (array.astype(np.float32) for array in (hs, truth[:3].mean(axis=0)))
    return Pair(*arrays, 670.0 + 10 * np.arange(bands), truth.astype(np.float32))


_REFERENCES = {}


def reference(*inputs, **changes):
    """What `pansharpen` gives for these arrays or files, fused once for all the tests that compare with it."""
    contents = [image.read_bytes() if isinstance(image, Path) else image for image in inputs]
    key = hashlib.sha256(pickle.dumps((contents, sorted(changes.items()), schedule.FIRST))).digest()
    if key not in _REFERENCES:
        _REFERENCES[key] = napari_rpnn.pansharpen(*inputs, **changes)
    return _REFERENCES[key].copy()


def shipped_truth():
    """The sample's sharp cube, (59, 144, 144), and its wavelengths."""
    with np.load(files("napari_rpnn.data") / "indian_pines.npz") as sample:
        return sample["truth"].astype(np.float32), sample["wavelengths"]


def psnr(fused, truth):
    errors = np.nanmean((fused.astype(float) - truth) ** 2, axis=(1, 2))
    return float(np.mean(10 * np.log10(truth.max(axis=(1, 2)) ** 2 / errors)))


def loss_beside(bad, fused, clean, truth, margin=3):
    """How many dB are lost on the ground that lies over `margin` PAN pixels from the `bad` ones."""
    clear = np.where(ndimage.distance_transform_edt(~bad) > margin, 1, np.nan)
    return psnr(clean * clear, truth) - psnr(fused * clear, truth)


def notices(*inputs, device_notice=False, **changes):
    events = napari_rpnn.pansharpen_stream(*inputs, **{"method": "inject", **changes})
    texts = [event.text for event in events if isinstance(event, napari_rpnn.Notice)]
    return [text for text in texts if device_notice or "Computing on" not in text]


def cube_and_notices(*inputs, **changes):
    """Both from one fusion, by `inject` unless another method is named."""
    events = list(napari_rpnn.pansharpen_stream(*inputs, **{"method": "inject", **changes}))
    cube = np.stack([event.image for event in events if isinstance(event, napari_rpnn.Band)])
    return cube, [event.text for event in events if isinstance(event, napari_rpnn.Notice)]


def real_scene(shared, name):
    return [shared / "scenes" / name / f"{part}.tif" for part in ("hs", "pan", "truth")]
