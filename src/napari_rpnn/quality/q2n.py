"""Q2n (Garzelli and Nencini, 2009): the universal image quality index of spectra as hypercomplex numbers.

A block of 32 x 32 pixels scores

    4 |cov(f, g)| |mean f| |mean g| / ((var f + var g) (|mean f|^2 + |mean g|^2))

after both images are standardised per band with the truth's mean and standard deviation, plus 1. Bands are padded with
ones to a power of two. As e_i e_j = +-e_(i xor j), the covariance is a signed sum over the ordinary
cross-covariance matrix.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.windows import chunks

BLOCK = 32
# A constant block has a standard deviation of 0, so this share of its mean is the least that is used.
_LEAST_DEVIATION = 1e-4
_FLAT_VARIANCE = 0.01  # Below it both standardised blocks count as constant, and so as alike in their detail.


def q2n(estimate: LazyCube, truth: LazyCube) -> float:
    """Return the mean score of the blocks, mirrored at the right and bottom, each weighed by its valid pixels."""
    padded = [np.pad(np.arange(size), (0, -size % BLOCK), "symmetric") for size in truth.shape[1:]]
    total = 0.0
    weight = 0.0
    for window in chunks((len(truth), len(padded[0]), len(padded[1]))):
        rows, cols = (index[span] for index, span in zip(padded, window, strict=True))
        scores, counts = _scores(_blocks(truth, rows, cols), _blocks(estimate, rows, cols))
        total += float(scores @ counts)
        weight += float(counts.sum())
    return total / weight if weight else float("nan")


def _blocks(cube: LazyCube, rows: np.ndarray, cols: np.ndarray) -> Tensor:
    """Read some rows and columns, which may repeat, as (block, band, pixel)."""
    around = cube[:, rows.min() : rows.max() + 1, cols.min() : cols.max() + 1]
    picked = around[:, rows - rows.min()][:, :, cols - cols.min()]
    split = torch.from_numpy(picked).unflatten(2, (-1, BLOCK)).unflatten(1, (-1, BLOCK))
    return split.permute(1, 3, 0, 2, 4).reshape(-1, len(cube), BLOCK**2).double()


def _scores(f: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
    """Return the score and the count of valid pixels of each block that has two, for a truth f and an estimate g."""
    valid = (f.isfinite() & g.isfinite()).all(1, keepdim=True)
    kept = valid.sum((1, 2)) > 1
    valid = valid[kept]
    count = valid.sum(2, keepdim=True).double()
    f, g = (torch.where(valid, x[kept], 0) for x in (f, g))
    mean_f, mean_g = (x.sum(2, keepdim=True) / count for x in (f, g))
    f = (f - mean_f) * valid
    g = (g - mean_g) * valid
    deviation = (f.square().sum(2, keepdim=True) / (count - 1)).sqrt()
    deviation = deviation.maximum(_LEAST_DEVIATION * mean_f.abs() + 1e-150)
    f = f / deviation
    g = g / deviation

    bands = f.shape[1]
    size = 1 << (bands - 1).bit_length()  # The next power of two.
    signs, units = _table(bands, size)
    products = (f @ g.transpose(1, 2) * signs).flatten(1)
    covariance = torch.zeros(len(f), size, dtype=f.dtype).index_add_(1, units, products).norm(dim=1)
    variances = f.square().sum((1, 2)) + g.square().sum((1, 2))
    alike_in_detail = torch.where(variances > _FLAT_VARIANCE * count.flatten(), 2 * covariance / variances, 1)
    # |mean f|^2 is `size`, since each of its standardised bands has a mean of 1. This is |mean g|^2.
    level = ((mean_g - mean_f) / deviation + 1).square().sum((1, 2)) + size - bands
    alike_in_mean = 2 * (size * level).sqrt() / (size + level)
    return alike_in_detail * alike_in_mean, count.flatten()


@cache
def _table(bands: int, size: int) -> tuple[Tensor, Tensor]:
    """Return the sign and unit of e_i conj(e_j).

    They follow from the Cayley-Dickson doubling, (a, b)(c, d) = (ac - conj(d) b, da + b conj(c)).
    """
    signs = np.ones((1, 1))
    conjugate = np.ones(1)
    while len(signs) < size:
        signs = np.block([[signs, signs.T], [signs * conjugate, -signs.T * conjugate]])
        conjugate = np.append(conjugate, -np.ones_like(conjugate))
    index = torch.arange(bands)
    return torch.from_numpy((signs * conjugate)[:bands, :bands]), (index[:, None] ^ index).flatten()
