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


def q2n(estimate: LazyCube, truth: LazyCube) -> float:
    """Return the mean score of the blocks, mirrored at the right and bottom, each weighed by its valid pixels."""
    padded = [np.pad(np.arange(size), (0, -size % BLOCK), "symmetric") for size in truth.shape[1:]]
    total = weight = 0.0
    for window in chunks((len(truth), len(padded[0]), len(padded[1]))):
        rows, cols = (index[span] for index, span in zip(padded, window, strict=True))
        read = (slice(None), slice(rows.min(), rows.max() + 1), slice(cols.min(), cols.max() + 1))
        f, g = (_blocks(cube[read][:, rows - rows.min()][:, :, cols - cols.min()]) for cube in (truth, estimate))
        scores, counts = _scores(f, g)
        total = total + float(scores @ counts)
        weight = weight + float(counts.sum())
    return total / weight if weight else float("nan")


def _blocks(cube: np.ndarray) -> Tensor:
    """Reshape (band, row, col) to (block, band, pixel)."""
    split = torch.from_numpy(cube).unflatten(2, (-1, BLOCK)).unflatten(1, (-1, BLOCK))
    return split.permute(1, 3, 0, 2, 4).reshape(-1, len(cube), BLOCK**2).double()


def _scores(f: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
    valid = (f.isfinite() & g.isfinite()).all(1, keepdim=True)
    kept = valid.sum((1, 2)) > 1
    valid, count = valid[kept], valid[kept].sum(2, keepdim=True).double()
    f, g = (torch.where(valid, x[kept], 0) for x in (f, g))
    mean_f, mean_g = (x.sum(2, keepdim=True) / count for x in (f, g))
    f = (f - mean_f) * valid
    g = (g - mean_g) * valid
    # A constant block has a standard deviation of 0, so a small fraction of its mean is used.
    deviation = (f.square().sum(2, keepdim=True) / (count - 1)).sqrt().maximum(1e-4 * mean_f.abs() + 1e-150)
    f = f / deviation
    g = g / deviation

    bands = f.shape[1]
    size = 1 << (bands - 1).bit_length()
    signs, units = _table(bands, size)
    products = (f @ g.transpose(1, 2) * signs).flatten(1)
    covariance = torch.zeros(len(f), size, dtype=f.dtype).index_add_(1, units, products).norm(dim=1)
    variances = f.square().sum((1, 2)) + g.square().sum((1, 2))
    level = ((mean_g - mean_f) / deviation + 1).square().sum((1, 2)) + size - bands
    likeness = torch.where(variances > 0.01 * count.flatten(), 2 * covariance / variances, 1)
    return likeness * 2 * (size * level).sqrt() / (size + level), count.flatten()


@cache
def _table(bands: int, size: int) -> tuple[Tensor, Tensor]:
    """Return the sign and unit of e_i conj(e_j), by the doubling (a, b)(c, d) = (ac - conj(d) b, da + b conj(c))."""
    signs = np.ones((1, 1))
    conjugate = np.ones(1)
    while len(signs) < size:
        signs = np.block([[signs, signs.T], [signs * conjugate, -signs.T * conjugate]])
        conjugate = np.append(conjugate, -np.ones_like(conjugate))
    index = torch.arange(bands)
    return torch.from_numpy((signs * conjugate)[:bands, :bands]), (index[:, None] ^ index).flatten()
