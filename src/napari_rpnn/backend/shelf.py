"""Tensors that are put aside for later: on their device where there is room, and else in a temporary file."""

import os
import tempfile
import weakref
from collections.abc import Collection, Hashable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.backend.transfer import download


@dataclass(frozen=True)
class _Slot:
    """Where a tensor lies in the file."""

    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype


class Shelf:
    """Tensors by name. One that is `on_disk` keeps them in a single file that has no name, and so goes with it.

    The file is read and not mapped, since mapped pages would add up in the process's memory.
    """

    def __init__(self, device: torch.device, on_disk: bool = False) -> None:
        self._device = device
        self._file = tempfile.TemporaryFile() if on_disk else None  # noqa: SIM115
        self._held: dict[Hashable, Tensor | _Slot] = {}
        self._slots: list[_Slot] = []
        if self._file:
            weakref.finalize(self, self._file.close)

    def __contains__(self, name: Hashable) -> bool:
        return name in self._held

    def __getitem__(self, name: Hashable) -> Tensor:
        held = self._held[name]
        if isinstance(held, Tensor):
            return held
        assert self._file is not None
        values = np.empty(held.shape, held.dtype)
        self._file.seek(held.offset)
        self._file.readinto(values.data)
        return torch.from_numpy(values).to(self._device)

    def __setitem__(self, name: Hashable, tensor: Tensor) -> None:
        if self._file is None:
            self._held[name] = tensor
            return
        values = np.ascontiguousarray(download(tensor))
        free = (slot for slot in self._slots if slot not in self._held.values())
        fitting = (slot for slot in free if slot.shape == values.shape and slot.dtype == values.dtype)
        slot = next(fitting, None)
        if slot is None:
            slot = _Slot(self._file.seek(0, os.SEEK_END), values.shape, values.dtype)
            self._slots.append(slot)
        self._file.seek(slot.offset)
        self._file.write(values.data)
        self._file.flush()
        self._held[name] = slot

    def keep(self, names: Collection[Hashable]) -> None:
        """Drop all but some tensors. Their room in the file is used again."""
        self._held = {name: held for name, held in self._held.items() if name in names}
