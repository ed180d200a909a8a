"""Moving values between the CPU and a device.

Images stay on the device in float32, since Apple's GPUs have no float64. Only their small matrices of products come
down, to be solved in float64.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

_CHUNK = 1024  # Sums of this many terms keep float32's precision.
_QUANTILE_PIXELS = 30_011  # A quantile is taken of about so many pixels at most.


def upload(values: np.ndarray | Tensor, device: torch.device, dtype: torch.dtype = torch.float32) -> Tensor:
    """Put values on a device. Masks and indices keep their type."""
    values = torch.as_tensor(values)
    if values.dtype != dtype and values.is_floating_point():
        values = values.to(dtype)
    return values.to(device)


def download(values: Tensor) -> np.ndarray:
    """Bring values to the CPU, which waits for the device."""
    return values.detach().cpu().numpy()


def gram(images: Tensor) -> Tensor:
    """Return the sums of products of each two of G `images` (G, ...): shape (G, G), in float64 on the CPU."""
    rows = images.flatten(1)
    if rows.device.type == "cpu":
        rows = rows.double()
        return rows @ rows.T
    chunks = functional.pad(rows, (0, -rows.shape[1] % _CHUNK)).unflatten(1, (-1, _CHUNK)).transpose(0, 1)
    return (chunks @ chunks.mT).cpu().double().sum(0)


def combine(weights: Tensor, images: Tensor) -> Tensor:
    """Return weighted sums of G `images` (G, ...), for `weights` (..., G) that may lie on the CPU."""
    weights = upload(weights, images.device, images.dtype)
    pixels = images.shape[1:]
    sums = weights.reshape(weights.shape[:-1].numel(), len(images)) @ images.reshape(len(images), pixels.numel())
    return sums.view(weights.shape[:-1] + pixels)


def regress(targets: Tensor, regressors: Tensor, rtol: float) -> Tensor:
    """Return the least-squares slopes (K, G) of `targets` (K, ...) on `regressors` (G, ...), on the CPU.

    Directions of the regressors with under `rtol` of the largest power are left out.
    """
    products = gram(torch.cat([regressors, targets]))
    count = len(regressors)
    return products[count:, :count] @ torch.linalg.pinv(products[:count, :count], rtol=rtol, hermitian=True)


def masked_quantile(values: Tensor, mask: Tensor, share: float = 0.5) -> Tensor:
    """Return the value under which a `share` of those in a `mask` (...) lie, for (K, ...), without a wait: (K,)."""
    step = 1 + mask.numel() // _QUANTILE_PIXELS
    values = values.flatten(1)[:, ::step]
    mask = mask.flatten()[::step] > 0
    ordered = _sorted_rows(values.masked_fill(~mask, torch.inf))
    place = ((mask.sum() - 1).clamp(min=0) * share).reshape(1)
    below, above = (ordered.index_select(1, at.long())[:, 0] for at in (place.floor(), place.ceil()))
    return torch.lerp(below, above, place - place.floor()).nan_to_num(0, 0, 0)


def _sorted_rows(values: Tensor) -> Tensor:
    """Sort each row of (K, n). On a CPU, numpy is many times as fast as torch."""
    if values.device.type == "cpu":
        return torch.from_numpy(np.sort(download(values), 1))
    return values.sort(1).values
