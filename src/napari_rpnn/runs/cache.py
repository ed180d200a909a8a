"""Where the working files go, and the runs that were left there unexported."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import platformdirs

from napari_rpnn import formats
from napari_rpnn.errors import InputError
from napari_rpnn.events import Progress, Work
from napari_rpnn.runs.recipe import PathLike, Recipe
from napari_rpnn.runs.store import Store


def cache_root() -> Path:
    """The folder for runs that have no output yet: `NAPARI_RPNN_WORK`, or the user's cache."""
    chosen = os.environ.get("NAPARI_RPNN_WORK")
    return Path(chosen) / "napari-rpnn-runs" if chosen else platformdirs.user_cache_path("napari-rpnn", False) / "runs"


def folder_for(output: Path) -> Path:
    """The working folder of a run toward a known output: beside it, so that it is on the same disk."""
    output = output.with_suffix(".img") if output.suffix.lower() == ".hdr" else output
    return output.with_name(output.name + ".rpnn-run")


def export(store: Store, path: PathLike, format: str | None, dtype: str, overwrite: bool) -> Work[None]:
    """Write a store's finished bands."""
    records, inputs = store.records, [Path(file) for file in store.header["files"]]
    if store.folder.resolve() in Path(path).resolve().parents:
        raise InputError(f"Cannot write into {store.folder}, which is removed with the working files.")
    for done in formats.write(path, store.raster(), format=format, dtype=dtype, overwrite=overwrite, inputs=inputs):
        yield Progress("Writing", done)
    if store.records is records:
        store.mark_exported()


@dataclass(frozen=True)
class Leftover:
    """A run among the working files that nobody holds, with `done` of `total` bands that were never exported.

    `Run(*sources, settings=recipe, folder=folder).work(resume=True)` goes on with it. `sources` is empty
    where the inputs were arrays.
    """

    folder: Path
    sources: list[str]
    recipe: Recipe
    done: int
    total: int

    def export(
        self, path: PathLike, format: str | None = None, dtype: str = "float32", overwrite: bool = False
    ) -> Work[None]:
        """Write its bands, which needs no input."""
        with _opened(self.folder) as store:
            yield from export(store, path, format, dtype, overwrite)

    def discard(self) -> None:
        Store(self.folder).close(keep=False)


def leftovers() -> list[Leftover]:
    """The unexported runs among the working files, newest first. Those that hold nothing of worth are removed."""
    found = []
    for folder in cache_root().glob("*/"):
        with (
            suppress(InputError, OSError),
            _opened(folder) as store,
        ):  # It may be in use, or of a newer format.
            if store.records and not store.exported:
                run = Leftover(
                    folder,
                    store.header["sources"],
                    store.begun_with,
                    len(store.records),
                    store.header["shape"][0],
                )
                found.append(((folder / "run.json").stat().st_mtime, run))
    return [run for _, run in sorted(found, key=lambda dated: -dated[0])]


@contextmanager
def _opened(folder: Path) -> Iterator[Store]:
    store, keep = Store(folder), True
    try:
        store.load()
        yield store
        keep = bool(store.records) and not store.exported
    finally:
        store.close(keep)
