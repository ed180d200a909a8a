"""A run on the disk from its beginning to its end. It alone decides when the working files are removed.

Bands that were never exported are removed only when the store is temporary, when the user discards them, or when a
complete result replaces them.
"""

import atexit
import contextlib
import json
import os
import weakref
from dataclasses import asdict
from pathlib import Path
from threading import RLock
from typing import Any, Self

import numpy as np

from napari_rpnn import formats
from napari_rpnn.errors import CannotResumeError, InputError
from napari_rpnn.events import Progress, Work, finish
from napari_rpnn.formats.writers.output import Output
from napari_rpnn.notices import Notice, notices_to_dict
from napari_rpnn.runs.inputs.recipe import Recipe, Sliders
from napari_rpnn.runs.store import manifest
from napari_rpnn.runs.store.band_files import Records, read_records, write_json
from napari_rpnn.runs.store.band_store import BandStore, Version, refusing_damage
from napari_rpnn.runs.store.folder import EXPORTED_FILE, HEADER_FILE, MASK_FILE, RUN_FORMAT, RunFolder
from napari_rpnn.runs.store.migration import migrated
from napari_rpnn.runs.store.result_file import Layout
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Raster

_OPEN: "weakref.WeakSet[Store]" = weakref.WeakSet()


class Store:
    """A run's folder, which one process holds at a time.

    Creating one locks the folder and reads nothing. A `temporary` store keeps no bands once it is closed,
    which happens at the latest when nothing refers to it or the program ends.

    Attributes:
        folder: Its path.
        header: Its manifest, which is empty until it has been loaded or begun.
        bands: The finished bands. They are changed through `add` and `drop_newest`, which keep the header in step.
        sliders: Those for the next band. They reach the disk with that band, or on closing.
    """

    def __init__(self, folder: Path, *, temporary: bool = False, wait: float = 1.0) -> None:
        self.folder = folder
        self.header: manifest.Manifest = {}
        self.bands = BandStore(folder)
        self.sliders: Sliders = {}
        self._temporary = temporary
        self._closing = RLock()
        self._disk = RunFolder(folder, wait)
        self._process = os.getpid()
        _OPEN.add(self)

    def load(self) -> Self:
        """Read what an earlier run left, if anything."""
        if not (self.folder / HEADER_FILE).exists():
            if self._disk.has_bands:
                raise CannotResumeError(f"The run in {self.folder} has lost its {HEADER_FILE}")
            return self
        with refusing_damage(self.folder):
            header = json.loads((self.folder / HEADER_FILE).read_bytes())
            if header["format"] != RUN_FORMAT or header["version"] > manifest.RUN_VERSION:
                raise InputError(
                    f"The run in {self.folder} has format {header['version']}, and needs a newer napari-rpnn."
                )
            records = read_records(self.folder, header["shape"][0])
            header = migrated(header, records)
            layout = Layout(**header["layout"]) if "layout" in header else None
            self.bands.load(records, tuple(header["shape"]), layout)
        self.header = header
        self.sliders = header["sliders"]
        return self

    def verify(self) -> Work[None]:
        """Read the bands that an earlier run left, and refuse them if any has changed on the disk since."""
        for done, index in enumerate(self.records):
            yield Progress("Reading the finished bands", done / len(self.records))
            if not self.bands.is_intact(index):
                raise CannotResumeError(f"Band {self.header['numbers'][index]} of the run in {self.folder} is damaged")

    def begin(self, header: manifest.Manifest, mask: Raster | None = None, layout: Layout | None = None) -> None:
        """Empty the folder for a new run. It keeps a `mask` that is in no file, and with a `layout` grows an output."""
        self._empty()
        self.sliders = header["sliders"]
        self._write_header(header)  # First, since it marks the folder's files as a run's.
        if mask:
            marked = LazyCube(mask.data.shape, lambda *key: np.abs(mask.data[key]) > 0)
            raster = Raster(marked, mask.name, grid=mask.grid)
            finish(formats.write(Output(self.folder / MASK_FILE, dtype="int16", compress=True), raster))
        if layout:
            self.bands.start_result(tuple(header["shape"]), layout)
            self._write_header({**header, "layout": asdict(layout)})

    @property
    def records(self) -> Records:
        """The versions of each finished band, oldest first."""
        return self.bands.records

    @property
    def begun_with(self) -> Recipe:
        """The recipe under which the run began."""
        return manifest.first_recipe(self.header)

    @property
    def recipe(self) -> Recipe:
        """The recipe that makes the finished bands again."""
        return manifest.final_recipe(self.header, self.records)

    def band_models(self) -> list[dict[str, Any]]:
        return manifest.models_of_bands(self.header, self.records)

    @property
    def complete(self) -> bool:
        return bool(self.records) and len(self.records) == self.header["shape"][0]

    @property
    def unexported(self) -> bool:
        """Whether it holds bands that no export does."""
        result = self.bands.result
        if not self.records or (result and result.is_gone):
            return False
        return not (self.folder / EXPORTED_FILE).exists()

    def add(self, index: int, versions: list[Version], state: dict[str, Any] | None = None) -> None:
        """Start to store further versions of a band, as `BandStore.add` does."""
        self.bands.add(index, versions, state, self._before_record)

    def drop_newest(self, index: int) -> None:
        """Take back a band's newest version."""
        self.bands.flush()
        self._before_record()
        self.bands.drop_newest(index)

    def add_closing(self, notices: list[Notice]) -> None:
        """Keep for exports those of a run's notices that belong neither to the pair nor to a band."""
        self.bands.flush()
        known = manifest.provenance_of({**self.header, "closing": {}}, self.records)["notices"]
        if new := [notice for notice in notices if notice.text not in known]:
            self._write_header({**self.header, "closing": notices_to_dict(new)})

    def raster(self) -> Raster:
        """Return the finished bands, with all that an export keeps."""

        def read(index: int, rows: slice, cols: slice) -> np.ndarray:
            if (part := self.bands.read(index, rows, cols)) is None:
                raise InputError(f"The run in {self.folder} was closed, and its bands are gone.")
            return part

        return manifest.result_raster(self.header, self.records, read)

    def mark_exported(self) -> None:
        with contextlib.suppress(OSError):  # The export may have filled the disk, and is whole all the same.
            (self.folder / EXPORTED_FILE).touch()

    def replaces(self, other: "Store") -> bool:
        """Return whether this is a complete result for the same inputs, over all the bands and area of the `other`."""
        return self.complete and bool(other.records) and manifest.covers(self.header, other.header, other.records)

    def close(self, keep: bool | None = None) -> None:
        """Unlock the folder, and remove the working files unless they are to be kept. Closing again does nothing.

        By default unexported bands are kept, and so is a run that was never loaded or could not be.
        """
        self.bands.wait()
        with self._closing:
            if not self._disk.locked:
                return
            unread = not self.header
            if keep is None:
                keep = not self._temporary and (self.unexported or unread)
            try:
                if keep and (self.records or unread):
                    with contextlib.suppress(OSError):  # The disk may be full, which is why the run ended.
                        self._save_sliders()
                else:
                    self._empty()
            finally:
                self._disk.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __del__(self) -> None:
        if getattr(self, "_process", None) == os.getpid():  # A forked child leaves its parent's files alone.
            with contextlib.suppress(OSError):
                self.close()

    def _empty(self) -> None:
        self.bands.forget()
        self._disk.empty(self.header["shape"][0] if self.header else None)

    def _save_sliders(self) -> None:
        if self.header and self.sliders != self.header["sliders"]:
            self._write_header(self.header)

    def _write_header(self, header: manifest.Manifest) -> None:
        header = {**header, "sliders": self.sliders}
        write_json(self.folder / HEADER_FILE, header)
        self.header = header

    def _before_record(self) -> None:
        """Bring the folder up to date for a change to a band, which no export holds."""
        self._save_sliders()
        (self.folder / EXPORTED_FILE).unlink(missing_ok=True)
        if self.header["version"] < manifest.RUN_VERSION:  # An older release could not read the new record.
            self._write_header({**self.header, "version": manifest.RUN_VERSION})


@atexit.register
def _close_open_stores() -> None:
    for store in list(_OPEN):
        store.__del__()
