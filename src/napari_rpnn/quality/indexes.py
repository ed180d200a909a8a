"""The indexes with and without a truth. They skip nodata, and take a cube a chunk at a time."""

import math

import numpy as np
import torch

from napari_rpnn.quality.q2n import q2n
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.windows import chunks

#: Index names, as in JSON, and their values.
Scores = dict[str, float]


def against_truth(fused: LazyCube, truth: LazyCube, ratio: float) -> Scores:
    """Return Q2n, SAM, ERGAS and PSNR of two (band, row, col) cubes.

    SAM is the mean spectral angle in degrees (Yuhas et al. 1992). ERGAS is 100 / R sqrt(mean over bands of
    MSE / mean^2) (Wald 2002). PSNR is the mean over bands of 10 log10(peak^2 / MSE) in dB, with each truth band's
    maximum as its peak.
    """
    # Sums for each band, and of the angles over all pixels.
    counts, totals, squares = torch.zeros(3, len(truth), dtype=torch.float64)
    peaks = torch.full_like(counts, -math.inf)
    angles = 0.0
    pixels = 0
    for window in chunks(truth.shape):
        made, true = (torch.from_numpy(cube[:, *window]).flatten(1).double() for cube in (fused, truth))
        valid = made.isfinite() & true.isfinite()
        peaks = peaks.maximum(torch.where(valid, true, -math.inf).amax(1))
        made = torch.where(valid, made, 0)
        true = torch.where(valid, true, 0)
        counts += valid.sum(1)
        totals += true.sum(1)
        squares += (made - true).square().sum(1)
        lengths = (made.square().sum(0) * true.square().sum(0)).sqrt()
        cosines = (made * true).sum(0)[lengths > 0] / lengths[lengths > 0]
        angles += float(cosines.clamp(-1, 1).acos().sum())
        pixels += len(cosines)
    mse = squares / counts
    means = totals / counts
    return {
        "q2n": q2n(fused, truth),
        "sam": math.degrees(angles / pixels) if pixels else math.nan,
        "ergas": 100 / ratio * float((mse / means.square()).nanmean().sqrt()),
        "psnr": float((10 * (peaks.square() / mse).log10()).nanmean()),
    }


def spatial_distortion(fused: LazyCube, sharp: LazyCube) -> float:
    """Return D_S: var(residual) / var(PAN), after regressing the PAN on all fused bands, without intercept.

    It is the index of Alparone, Garzelli and Vivone (2018). For a `sharp` image of several bands, (K, row, col), it
    is the mean over them.
    """
    bands = len(fused)
    # The products of the fused bands, the sharp ones and a last one of ones, which gives their sums and their count.
    size = bands + len(sharp) + 1
    gram = torch.zeros(size, size, dtype=torch.float64)
    for window in chunks(fused.shape):
        columns = torch.from_numpy(np.concatenate([fused[:, *window], sharp[:, *window]])).flatten(1)
        columns = columns[:, columns.isfinite().all(0)].double()
        columns = torch.cat([columns, torch.ones_like(columns[:1])])
        gram += columns @ columns.T
    count = gram[-1, -1]
    if count < 2:
        return math.nan
    # The normal equations are scaled to a unit diagonal, so that a dark band counts as much as a bright one.
    norms = gram.diagonal()[:bands, None].sqrt().clamp(min=1e-150)
    inverse = torch.linalg.pinv(gram[:bands, :bands] / norms / norms.T, rtol=1e-14, hermitian=True)
    slopes = inverse @ (gram[:bands, bands:-1] / norms) / norms
    covariance = gram[:-1, :-1] - gram[:-1, -1:] * gram[-1:, :-1] / count
    to_residuals = torch.cat([-slopes, torch.eye(len(sharp))])
    residual_variances = (to_residuals.T @ covariance @ to_residuals).diagonal()
    sharp_variances = covariance.diagonal()[bands:]
    return float((residual_variances / sharp_variances).clamp(min=0).mean())
