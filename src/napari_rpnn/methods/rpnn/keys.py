"""Key bands: a cube has few independent bands, so the network fuses only those, and every band is a mix of them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.backend.transfer import combine, gram, upload
from napari_rpnn.methods.block import Block
from napari_rpnn.methods.cube_band import CubeBand
from napari_rpnn.methods.model import Key
from napari_rpnn.methods.rpnn.remainder import checkerboard, denoised, measure_noise
from napari_rpnn.scene.scene import Scene
from napari_rpnn.sensor.filters import gaussian, high_pass
from napari_rpnn.sensor.observation import erode, masked_high_pass
from napari_rpnn.sensor.resample import shift_cube

_MOST_KEYS = 12
_MOST_WITH_A_PAN = 8
#: A band is a mix of at most so many key bands: those before it in wavelength, and the next ones.
KEYS_BEFORE = 4
KEYS_AHEAD = 2
_NEIGHBOURS = 6  # That a key band is denoised with, if there are so many pixels for each:
_PIXELS_PER_NEIGHBOUR = 20
_UNSEEN = 0.003  # So small a share of a band gains nothing from the network.
_LEAST_GAIN = 0.01  # A further key must lower the logarithm of what is left by so much, on average over the bands.
_NOISE_IN_HIGH_PASS = 0.89  # The share of the power of white noise that `masked_high_pass` passes.
_MOSTLY_VALID = 0.9  # A band with less of the usual number of valid pixels is no key.


def choose_keys(sample: Block) -> list[Key]:
    """Choose the key bands from the scene's spectrum, by ascending wavelength, all under the pair's own model."""
    spectrum = sample.scene.spectrum
    bands = [sample.band(index, cube=spectrum) for index in range(len(spectrum))]
    pixels = torch.stack([band.weight.sum() for band in bands]).cpu()
    bands = [band for band, count in zip(bands, pixels, strict=True) if count >= _MOSTLY_VALID * pixels.median()]
    weight = torch.stack([band.weight for band in bands]).amin(0)
    values = torch.stack([band.values for band in bands])
    count = max(float(weight.sum()), 1)
    products = gram(masked_high_pass(values, weight)).numpy() / count
    neighbours = [_neighbours(at, len(bands), count) for at in range(len(bands))]
    noise = _noise_powers(values, weight, neighbours)
    keys = []
    most = _MOST_KEYS if len(sample.sharp) > 1 else _MOST_WITH_A_PAN
    for at in _most_telling(products, _NOISE_IN_HIGH_PASS * noise, most):
        near = neighbours[at]
        slopes = _regression(products, at, near)
        with_neighbours = [bands[other] for other in (at, *near)]
        left = combine(torch.from_numpy(np.append(1, -slopes)), torch.stack([band.values for band in with_neighbours]))
        keys.append(
            Key(
                bands=tuple(band.index for band in with_neighbours),
                units=tuple((band.mean, band.scale) for band in with_neighbours),
                slopes=upload(slopes, sample.device),
                noise=measure_noise(left, weight),
                own_noise=float(noise[at] / (noise[at] + slopes**2 @ noise[near])) if near else 0.0,
                model=sample.model,
                on_sharp=sample.sharp.new_zeros(len(sample.sharp)),
            )
        )
    return keys


def read_keys(block: Block, keys: Sequence[Key]) -> list[CubeBand]:
    """Read the key bands in a block, each without the noise that its neighbours reveal."""
    bands: dict[int, CubeBand] = {}
    made = []
    for key in keys:
        # The key before may have read some of the same neighbours.
        bands = {
            index: bands.get(index) or block.band(index, units, block.scene.spectrum)
            for index, units in zip(key.bands, key.units, strict=True)
        }
        made.append(_denoised_key(key, *bands.values()))
    return made


def aligned_keys(block: Block, keys: tuple[Key, ...], bands: list[CubeBand]) -> Tensor:
    """Return the key `bands`, (keys, ..., h, w), each moved from its own model onto the block's."""
    offsets = [block.offset_from(key.model) for key in keys]
    return torch.stack([shift_cube(band.values, offset) for band, offset in zip(bands, offsets, strict=True)])


def guided_key(block: Block, key: Key, band: CubeBand) -> CubeBand:
    """Let the inpainting of a key band follow its share of the sharp bands."""
    return block.guided(band, combine(key.on_sharp, block.sharp_low))


def keys_for(scene: Scene, keys: tuple[Key, ...], index: int) -> range:
    """Return the key bands that a band of the result is a mix of. The first bands take one, and so come soon."""
    centres = scene.spectrum_centres[[key.bands[0] for key in keys]]
    following = int(np.searchsorted(centres, scene.centres[index]))
    ahead = min(KEYS_AHEAD, following + 1)
    return range(max(following - KEYS_BEFORE, 0), min(following + ahead, len(keys)))


def _denoised_key(key: Key, band: CubeBand, *neighbours: CubeBand) -> CubeBand:
    if not neighbours:
        return band
    left = band.values - combine(key.slopes, torch.stack([neighbour.values for neighbour in neighbours]))
    known = torch.stack([each.valid for each in (band, *neighbours)]).all(0)
    # Where the band is calmer than what is left of it, as on water, that noise is the neighbours'.
    band_power, left_power = gaussian(high_pass(torch.stack([band.values, left])).square(), 1.5)
    share = (band_power / (left_power + 1e-20)).clamp(max=key.own_noise)
    noise = left - denoised(left, key.noise)
    return replace(band, values=band.values - share * noise * known)


def _neighbours(at: int, count: int, pixels: float) -> list[int]:
    others = sorted((other for other in range(count) if other != at), key=lambda other: abs(other - at))
    return others[: min(_NEIGHBOURS, int(pixels // _PIXELS_PER_NEIGHBOUR))]


def _regression(products: np.ndarray, target: int, on: list[int]) -> np.ndarray:
    normal = products[np.ix_(on, on)]
    return np.linalg.solve(normal + np.diag(1e-7 * normal.diagonal() + 1e-20), products[on, target])


def _noise_powers(values: Tensor, weight: Tensor, neighbours: list[list[int]]) -> np.ndarray:
    """Return the power of each band's noise: what its neighbours leave of its highest frequency."""
    inside = erode(weight > 0)[..., 1:-1, 1:-1]
    if not inside.any():
        return np.full(len(values), 1e-12)
    products = gram(checkerboard(values) * inside).numpy() / float(inside.sum())
    explained = [products[at, near] @ _regression(products, at, near) for at, near in enumerate(neighbours)]
    return (products.diagonal() - explained).clip(1e-12)


def _most_telling(products: np.ndarray, noise: np.ndarray, most: int) -> list[int]:
    """Choose bands one by one, each time the one that explains most of what is left of all (forward selection)."""
    floor = noise + _UNSEEN * products.diagonal()
    left = products.copy()
    chosen = list[int]()
    while len(chosen) < min(most, len(products)):
        now = left.diagonal().clip(0)
        after = (now - left**2 / (now[:, None] + 1e-20)).clip(0)
        # A band's own noise is no gain.
        gains = np.log(np.maximum(now, floor) / np.maximum(after, floor)).mean(1)
        gains[chosen] = -1
        best = int(gains.argmax())
        if chosen and gains[best] < _LEAST_GAIN:
            break
        chosen.append(best)
        left -= np.outer(left[best], left[best]) / (now[best] + 1e-20)
    return sorted(chosen)
