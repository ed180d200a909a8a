"""Tensors that are put aside for later: on their device where there is room, and else in temporary files."""

import tempfile
from collections.abc import Collection, Hashable

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.backend.transfer import download


class Shelf:
    """Tensors by name. The files of one that is `on_disk` have no names, and so go with the process."""

    def __init__(self, device: torch.device, on_disk: bool = False) -> None:
        self._device, self._on_disk = device, on_disk
        self._tensors: dict[Hashable, Tensor | np.memmap] = {}

    def __contains__(self, name: Hashable) -> bool:
        return name in self._tensors

    def __getitem__(self, name: Hashable) -> Tensor:
        held = self._tensors[name]
        return held if isinstance(held, Tensor) else torch.from_numpy(np.array(held)).to(self._device)

    def __setitem__(self, name: Hashable, tensor: Tensor) -> None:
        if not self._on_disk:
            self._tensors[name] = tensor
            return
        values = download(tensor)
        with tempfile.TemporaryFile() as file:
            values.tofile(file)
            file.flush()
            self._tensors[name] = np.memmap(file, values.dtype, "r", shape=values.shape)

    def keep(self, names: Collection[Hashable]) -> None:
        """Drop all but some tensors."""
        self._tensors = {name: held for name, held in self._tensors.items() if name in names}
