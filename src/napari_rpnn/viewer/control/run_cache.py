"""What becomes of a run's working files once the dock has moved on from it."""

import logging
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from napari_rpnn.errors import InputError
from napari_rpnn.runs.cache import Leftover, leftovers
from napari_rpnn.runs.store import Store

_log = logging.getLogger("napari_rpnn")


class RunCache:
    """Removes working files that an export holds, and leaves the others for a later dock to offer.

    It works in one thread of its own, so that its steps keep their order and no Stop cuts one short.
    """

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1)
        self._held: dict[Any, Store] = {}
        self._replaced: Path | None = None

    def hold(self, store: Store, layer: Any) -> None:
        """Keep a store open for as long as its layer is in the viewer."""
        self._held[layer] = store

    def layer_removed(self, layer: Any) -> None:
        if store := self._held.pop(layer, None):
            self.release(store)

    def release(self, store: Store) -> None:
        self._thread.submit(store.close, unsaved(store))

    def replace(self, store: Store) -> None:
        """Release a run that another on the same pair replaces. Only the last such run stays on disk."""
        if store.records:
            self._thread.submit(_discard, self._replaced)
            self._replaced = store.folder
        self.release(store)

    def take_back(self, folder: Path) -> None:
        """Wait until a released run can be opened again, and no longer count it as replaced."""
        self._thread.submit(int).result()
        if folder == self._replaced:
            self._replaced = None

    def leftovers(self) -> list[Leftover]:
        """The unexported runs that nobody holds. It blocks, so leave it to a worker."""
        return self._thread.submit(leftovers).result()

    def close(self, viewer_stays: bool) -> list[str]:
        """Let go of everything, and return a sentence for each run that stays on disk."""
        kept = [store for store in self._held.values() if unsaved(store)]
        for layer, store in self._held.items():
            if viewer_stays and layer is not None and store not in kept:
                weakref.finalize(layer, store.close, False)  # The layer still reads from it.
            else:
                store.close(store in kept)
        self._held.clear()
        self._thread.shutdown()
        _discard(self._replaced)
        messages = [
            f"{len(store.records)} fused bands were never exported, and are kept in {store.folder}. "
            "The dock's Files tab can reopen, save or discard them."
            for store in kept
        ]
        for message in messages:
            _log.warning(message)
        return messages


def unsaved(store: Store) -> bool:
    return store.unexported


def _discard(folder: Path | None) -> None:
    if folder and folder.exists():
        with suppress(InputError, OSError):  # Another window has reopened it.
            Store(folder).close(keep=False)
