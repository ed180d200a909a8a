"""Closing the dock's runs. Whether a run's working files then stay is for its store to decide."""

import logging
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from napari_rpnn.runs.run import Run
from napari_rpnn.runs.store.cache import Leftover, discard_replaced, leftovers

_log = logging.getLogger("napari_rpnn")


class RunCache:
    """Tracks the runs that the dock has worked on, and closes each when no layer shows it any more.

    It uses one thread of its own, so that its steps keep their order and Stop cannot interrupt one.
    """

    def __init__(self) -> None:
        #: The folders of the results that the user pressed Run to replace.
        self.superseded: set[Path] = set()
        self._thread = ThreadPoolExecutor(1)
        self._open: set[Run] = set()
        self._by_layer: dict[Any, Run] = {}
        self._folders: set[Path] = set()

    def track(self, run: Run) -> None:
        """Register a run before it writes anything. Any thread may call it."""
        self._open.add(run)
        self._folders.add(run.folder)

    def keep_open(self, run: Run, layer: Any) -> None:
        """Keep a run open for as long as its layer is in the viewer."""
        self._by_layer[layer] = run

    def release_layer(self, layer: Any) -> bool:
        """Close the run of a deleted layer, and return whether it had one."""
        if run := self._by_layer.pop(layer, None):
            self.release(run)
        return run is not None

    def release(self, run: Run, *, superseded: bool = False) -> None:
        """Close a run. If it is `superseded`, a later complete result may replace it."""
        self._open.discard(run)
        if store := run.store:
            if superseded and store.unexported:
                self.superseded.add(run.folder)
            # Not `run.close`, which would take the store from under a preview that still reads it.
            self._thread.submit(store.close)

    def drop_replaced(self, result: Run) -> None:
        """Let the store remove those superseded runs that `result` replaces in full."""
        if (store := result.store) and (folders := list(self.superseded)):
            self._thread.submit(lambda: self.superseded.difference_update(discard_replaced(store, folders)))

    def list_leftovers(self) -> list[Leftover]:
        """List the unexported runs that nobody has open, after all pending steps. It blocks, so use a worker."""
        return self._thread.submit(leftovers).result()

    def close(self, viewer_stays: bool) -> list[str]:
        """Close all runs. Log and return a sentence for each run of this dock that is still on disk."""
        self._thread.shutdown()
        layers = {run: layer for layer, run in self._by_layer.items()} if viewer_stays else {}
        for run in list(self._open):
            if (store := run.store) and not store.unexported and run in layers:
                weakref.finalize(layers[run], store.close)  # The layer still reads from it.
            elif store:
                store.close()
        self._open.clear()
        self._by_layer.clear()
        messages = [
            f"{left.done} fused bands were never exported, and are kept in {left.folder}. "
            "The dock's Advanced tab can reopen, save or discard them."
            for left in (leftovers() if self._folders else ())
            if left.folder in self._folders
        ]
        for message in messages:
            _log.warning(message)
        return messages
