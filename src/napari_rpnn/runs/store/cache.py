"""Where the working folders go, and the runs that were left in the cache unexported."""

import os
import time
import uuid
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import platformdirs

from napari_rpnn.errors import InputError
from napari_rpnn.events import Work
from napari_rpnn.formats.writers.output import Output
from napari_rpnn.runs.inputs.images import Image
from napari_rpnn.runs.inputs.recipe import Recipe
from napari_rpnn.runs.store.exporting import export_bands
from napari_rpnn.runs.store.folder import FOLDER_SUFFIX, HEADER_FILE, MASK_FILE
from napari_rpnn.runs.store.store import Store

# A folder with no header yet may belong to a run that has made it and is about to lock it.
_ABANDONED_SECONDS = 24 * 3600


def cache_root() -> Path:
    """Return the folder for runs that have no output yet: in `NAPARI_RPNN_WORK`, or in the user's cache."""
    if chosen := os.environ.get("NAPARI_RPNN_WORK"):
        return Path(chosen) / "napari-rpnn-runs"
    return platformdirs.user_cache_path("napari-rpnn", appauthor=False) / "runs"


def new_folder() -> Path:
    """Return an unused name for a run's folder in the cache."""
    return cache_root() / uuid.uuid4().hex[:12]


def folder_for(output: Path) -> Path:
    """Return the working folder of a run toward a known output: beside it, so that it is on the same disk."""
    output = output.with_suffix(".img") if output.suffix.lower() == ".hdr" else output
    return output.with_name(output.name + FOLDER_SUFFIX)


@dataclass(frozen=True)
class Leftover:
    """A run in the cache that no process holds, with `done` of `total` bands that were never exported.

    `Run(*images, settings=recipe, folder=folder).work(resume=True)` continues it. `sources` are the paths of its
    inputs, and empty where those were arrays.
    """

    folder: Path
    sources: list[str]
    recipe: Recipe
    done: int
    total: int

    @property
    def images(self) -> list[Image]:
        """The arguments `hs` and `pan` that open its inputs again."""
        return [self.sources] if len(self.sources) > 2 else [*self.sources]

    def write(self, output: Output) -> Work[None]:
        """Export its bands, which needs no input, and then remove its working files."""
        with Store(self.folder) as store:
            if not store.load().records:
                raise InputError(f"The run in {self.folder} was discarded.")
            yield from store.verify()
            yield from export_bands(store, output)

    def discard(self) -> None:
        with Store(self.folder) as store:
            store.load().close(keep=False)


def leftovers() -> list[Leftover]:
    """List the unexported runs in the cache, newest first. Exported and empty ones are removed."""
    found = []
    for folder in cache_root().glob("*/"):
        with suppress(InputError, OSError):  # It may be in use, or of a newer format.
            if not (folder / HEADER_FILE).exists() and time.time() - folder.stat().st_mtime < _ABANDONED_SECONDS:
                continue
            with Store(folder, wait=0) as store:
                if store.load().unexported:
                    saved = (folder / HEADER_FILE).stat().st_mtime
                    found.append((saved, _leftover_in(store)))
    return [run for _, run in sorted(found, key=lambda dated: -dated[0])]


def _leftover_in(store: Store) -> Leftover:
    began = store.begun_with
    recipe = replace(began, settings=replace(began.settings, **store.sliders))
    if (mask := store.folder / MASK_FILE).exists():
        recipe = replace(recipe, mask=str(mask))
    return Leftover(store.folder, store.header["sources"], recipe, len(store.records), store.header["shape"][0])


def discard_replaced(result: Store, folders: Iterable[Path]) -> list[Path]:
    """Remove those of some closed runs that a complete `result` replaces, and return their folders."""
    removed = []
    for folder in folders:
        # Another window may have reopened it.
        with suppress(InputError, OSError), Store(folder, wait=0) as store:
            if result.replaces(store.load()):
                store.close(keep=False)
                removed.append(folder)
    return removed
