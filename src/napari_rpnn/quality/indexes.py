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

    SAM is the mean spectral angle in degrees. ERGAS is 100 / R sqrt(mean over bands of MSE / mean^2). PSNR is the
    mean over bands of 10 log10(peak^2 / MSE) in dB, with each truth band's maximum as its peak.
    """
    count, total, squares = torch.zeros(3, len(truth), dtype=torch.float64)
    peak = torch.full_like(count, -math.inf)
    angles = 0.0
    pixels = 0
    for window in chunks(truth.shape):
        f, t = (torch.from_numpy(cube[:, *window]).flatten(1).double() for cube in (fused, truth))
        valid = f.isfinite() & t.isfinite()
        peak = peak.maximum(torch.where(valid, t, -math.inf).amax(1))
        f = torch.where(valid, f, 0)
        t = torch.where(valid, t, 0)
        count = count + valid.sum(1)
        total = total + t.sum(1)
        squares = squares + (f - t).square().sum(1)
        lengths = (f.square().sum(0) * t.square().sum(0)).sqrt()
        cosines = (f * t).sum(0)[lengths > 0] / lengths[lengths > 0]
        angles = angles + float(cosines.clamp(-1, 1).acos().sum())
        pixels = pixels + len(cosines)
    errors = squares / count
    return {
        "q2n": q2n(fused, truth),
        "sam": math.degrees(angles / pixels) if pixels else math.nan,
        "ergas": 100 / ratio * float((errors / (total / count).square()).nanmean().sqrt()),
        "psnr": float((10 * (peak.square() / errors).log10()).nanmean()),
    }


def spatial_distortion(fused: LazyCube, sharp: LazyCube) -> float:
    """Return D_S: var(residual) / var(PAN), after regressing the PAN on all fused bands, without intercept.

    For a `sharp` image of several bands, (K, row, col), it is the mean over them.
    """
    bands = len(fused)
    gram = torch.zeros((bands + len(sharp) + 1,) * 2, dtype=torch.float64)
    for window in chunks(fused.shape):
        columns = torch.from_numpy(np.concatenate([fused[:, *window], sharp[:, *window]])).flatten(1)
        columns = columns[:, columns.isfinite().all(0)].double()
        columns = torch.cat([columns, torch.ones_like(columns[:1])])
        gram += columns @ columns.T
    if (count := gram[-1, -1]) < 2:
        return math.nan
    norms = gram.diagonal()[:bands, None].sqrt().clamp(min=1e-150)
    scaled = gram[:bands, :bands] / norms / norms.T
    slopes = torch.linalg.pinv(scaled, rtol=1e-14, hermitian=True) @ (gram[:bands, bands:-1] / norms) / norms
    covariance = gram[:-1, :-1] - gram[:-1, -1:] * gram[-1:, :-1] / count
    residuals = torch.cat([-slopes, torch.eye(len(sharp))])
    return float(
        ((residuals.T @ covariance @ residuals).diagonal() / covariance.diagonal()[bands:]).clamp(min=0).mean()
    )
