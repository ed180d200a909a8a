"""Files of starting weights: NumPy archives of plain arrays, so that loading one runs no code."""

import zipfile
import zlib
from importlib import resources
from pathlib import Path

import numpy as np
import torch
from torch import nn

from napari_rpnn.errors import InputError
from napari_rpnn.formats.atomic import atomic

WEIGHTS_VERSION = 1
_MOST_BYTES = 2**28


def save_weights(network: nn.Module, method: str, path: Path, overwrite: bool) -> None:
    arrays = {name: value.cpu().contiguous().numpy() for name, value in network.state_dict().items()}
    with atomic(path, overwrite) as temporary, temporary.open("wb") as file:
        np.savez(file, allow_pickle=False, version=WEIGHTS_VERSION, method=method, **arrays)


def load_weights(network: nn.Module, method: str, weights: str | None, multiband: bool = False) -> None:
    """Fill the network from the file `weights`, from the shipped file if that is None, or not at all for "none".

    A sharp image of several bands has shipped weights of its own.
    """
    if weights == "none":
        return
    path = Path(weights or str(resources.files("napari_rpnn") / "data" / f"{method}{'-multiband' * multiband}.npz"))
    if not path.is_file():
        raise InputError(f"The weights {path} do not exist.")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
                raise ValueError
        with np.load(path, allow_pickle=False) as stored:
            version, made_for = int(stored["version"]), str(stored["method"])
            arrays = {name: torch.tensor(stored[name]) for name in stored.files if name not in ("version", "method")}
    except (ValueError, TypeError, KeyError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{path.name} is not a file of weights from `napari-rpnn pretrain`, or is damaged.") from None
    if version > WEIGHTS_VERSION:
        raise InputError(f"{path.name} has format {version}, and needs a newer napari-rpnn.")
    if made_for != method:
        raise InputError(f"{path.name} holds weights for {made_for}, and the method is {method}.")
    if {name: a.shape for name, a in arrays.items()} != {name: p.shape for name, p in network.state_dict().items()}:
        raise InputError(f"{path.name} holds weights for a network of other widths.")
    if not all(array.isfinite().all() for array in arrays.values()):
        raise InputError(f"{path.name} holds weights that are not finite numbers.")
    network.load_state_dict(arrays)
