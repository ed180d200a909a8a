"""Files of starting weights: NumPy archives of plain arrays, so that loading one runs no code."""

import zipfile
import zlib
from functools import cache
from importlib import resources
from pathlib import Path
from typing import IO

import numpy as np
import torch
from torch import Tensor, nn

from napari_rpnn.errors import InputError

WEIGHTS_VERSION = 2
_MOST_BYTES = 2**28


def write_weights(network: nn.Module, method: str, file: IO[bytes]) -> None:
    arrays = {name: value.cpu().contiguous().numpy() for name, value in network.state_dict().items()}
    np.savez(file, allow_pickle=False, version=WEIGHTS_VERSION, method=method, **arrays)


def load_weights(network: nn.Module, method: str, weights: str | None) -> None:
    """Fill the network from the file `weights`, from the shipped file if that is None, or not at all for "none"."""
    if weights == "none":
        return
    arrays = _read_weights(Path(weights), method) if weights else _shipped(method)
    if _shapes(arrays) != _shapes(network.state_dict()):
        raise InputError(f"{Path(weights or method).name} holds weights for a network of other widths.")
    network.load_state_dict(arrays)


def _shapes(arrays: dict[str, Tensor]) -> dict[str, torch.Size]:
    return {name: values.shape for name, values in arrays.items()}


@cache
def _shipped(method: str) -> dict[str, Tensor]:
    return _read_weights(Path(str(resources.files("napari_rpnn") / "data" / f"{method}.npz")), method)


def _read_weights(path: Path, method: str) -> dict[str, Tensor]:
    if not path.is_file():
        raise InputError(f"The weights {path} do not exist.")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
                raise ValueError
        with np.load(path, allow_pickle=False) as stored:
            version = int(stored["version"])
            made_for = str(stored["method"])
            arrays = {name: torch.tensor(stored[name]) for name in stored.files if name not in ("version", "method")}
    except (ValueError, TypeError, KeyError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{path.name} is not a file of weights from `napari-rpnn pretrain`, or is damaged.") from None
    if version > WEIGHTS_VERSION:
        raise InputError(f"{path.name} has format {version}, and needs a newer napari-rpnn.")
    if made_for != method:
        raise InputError(f"{path.name} holds weights for {made_for}, and the method is {method}.")
    if not all(values.isfinite().all() for values in arrays.values()):
        raise InputError(f"{path.name} holds weights that are not finite numbers.")
    return _with_arbiter(arrays) if version == 1 and method == "rpnn" else arrays


def _with_arbiter(corrector: dict[str, Tensor]) -> dict[str, Tensor]:
    """Complete format 1, which holds a corrector alone: it gets the shipped arbiter, and no input from that."""
    shipped = _shipped("rpnn")
    arrays = {name: values for name, values in shipped.items() if name.startswith("arbiter.")}
    arrays |= {name: 0 * values for name, values in shipped.items() if name.startswith("corrector.from_")}
    return arrays | {f"corrector.{name}": values for name, values in corrector.items()}
