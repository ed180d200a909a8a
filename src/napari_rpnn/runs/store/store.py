"""The store of a run's finished bands. It alone writes the working files and decides when to remove them.

Bands that were never exported are removed only when the store is temporary, when the user discards them, or when a
complete result replaces them.
"""

import atexit
import contextlib
import json
import math
import os
import shutil
import weakref
import zipfile
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from threading import RLock
from typing import Any, Self

import numpy as np

from napari_rpnn import formats
from napari_rpnn.errors import CannotResumeError, InputError
from napari_rpnn.events import Progress, Work, finish, with_progress
from napari_rpnn.formats.writers.compactor import most_bytes
from napari_rpnn.formats.writers.output import Output
from napari_rpnn.notices import Notice, notices_to_dict
from napari_rpnn.runs.inputs.recipe import Recipe, Sliders
from napari_rpnn.runs.store import manifest
from napari_rpnn.runs.store.background import Background
from napari_rpnn.runs.store.band_files import BandFiles, BandRecord, Records, write_json
from napari_rpnn.runs.store.compact_result import CompactResult
from napari_rpnn.runs.store.folder import HEADER_FILE, MASK_FILE, RUN_FORMAT, RunFolder
from napari_rpnn.runs.store.migration import migrated
from napari_rpnn.runs.store.result_file import Layout, ResultFile
from napari_rpnn.runs.store.sharp_stack import stack_with_sharp
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Raster
from napari_rpnn.scene.scene import Scene

_OPEN: "weakref.WeakSet[Store]" = weakref.WeakSet()


class Store:
    """The bands in a folder, which one process holds at a time. Any thread may read from it.

    Creating one locks the folder and reads nothing. A `temporary` store keeps no bands once it is closed,
    which happens at the latest when nothing refers to it or the program ends.
    """

    def __init__(self, folder: Path, *, temporary: bool = False, wait: float = 1.0) -> None:
        self.folder = folder
        self._temporary = temporary
        self.header: manifest.Manifest = {}
        #: It is replaced whole, never changed, so readers need no lock.
        self.records: Records = {}
        #: The sliders for the next band. They reach the disk with that band, or on closing.
        self.sliders: Sliders = {}
        #: The growing output, in a run that has one.
        self.result: ResultFile | CompactResult | None = None
        self._writer = Background()
        self._unwritten = dict[int, np.ndarray]()
        self._files = RLock()  # Windows cannot remove a file while another thread has it mapped.
        self._disk = RunFolder(folder, wait)
        self._process = os.getpid()
        _OPEN.add(self)

    def load(self) -> Self:
        """Read what an earlier run left, if anything."""
        if not (self.folder / HEADER_FILE).exists():
            if self._disk.has_bands:
                raise CannotResumeError(f"The run in {self.folder} has lost its {HEADER_FILE}")
            return self
        with self._reading():
            header = json.loads((self.folder / HEADER_FILE).read_bytes())
            if header["format"] != RUN_FORMAT or header["version"] > manifest.RUN_VERSION:
                raise InputError(
                    f"The run in {self.folder} has format {header['version']}, and needs a newer napari-rpnn."
                )
            records = {i: made for i in range(header["shape"][0]) if (made := BandFiles(self.folder, i).records())}
            if records and "layout" in header:
                self.result = self._growing(header, Layout(**header["layout"]))
                self.result.load(records)
            for index, made in records.items():
                if not self._in_result(index, made):
                    BandFiles(self.folder, index).read(len(made) - 1, slice(1), slice(1))
            self.header = migrated(header, records)
            self.records = records
            self.sliders = self.header["sliders"]
        return self

    def verify(self) -> Work[None]:
        """Read the bands that an earlier run left, and refuse them if any has changed on the disk since."""
        for done, (index, made) in enumerate(self.records.items()):
            yield Progress("Reading the finished bands", done / len(self.records))
            with self._reading():
                files = BandFiles(self.folder, index)
                intact = all(files.is_intact(*version) for version in enumerate(made))
                if self.result and not self.result.is_gone and self.result.versions[index] >= 0:
                    intact &= self.result.is_intact(index)
            if not intact:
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
            self.result = self._growing(header, layout)
            self.result.create()
            self._write_header({**header, "layout": asdict(layout)})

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
        moved = self.result and self.result.is_gone
        return bool(self.records) and not (moved or (self.folder / "exported").exists())

    def check_space(self, bands: int) -> None:
        """Refuse to go on where the disk has no room for this many more bands."""
        shape = bands, self.header["shape"][1], self.header["shape"][2]
        needed: float = math.prod(shape) * np.dtype(self.result.layout.dtype if self.result else "float32").itemsize
        if isinstance(self.result, CompactResult):
            needed = most_bytes(shape) / 2
        free = shutil.disk_usage(self.folder).free
        if needed > free:
            raise InputError(
                f"The working files need {needed / 1e9:.3g} GB in {self.folder}, which has {free / 1e9:.3g} GB free."
            )

    def add(
        self, index: int, versions: list[tuple[BandRecord, np.ndarray]], state: dict[str, Any] | None = None
    ) -> None:
        """Start to store further versions of a band, each with its (row, col) image, and with the first its state.

        The band can be read at once. Its images must not change until `flush`, which raises any failure to write.
        """
        self.flush()
        before = self.records
        earlier = self.records.get(index, [])
        made = [*earlier, *(record for record, _ in versions)]
        images = [image for _, image in versions]

        def write() -> None:
            try:
                self._write_band(index, made, images, state)
            except BaseException:
                self.records = before
                raise
            finally:
                with self._files:
                    self._unwritten = {}

        self._unwritten = {index: images[-1]}
        self.records = {**before, index: made}
        self._writer.start(write)

    def flush(self) -> None:
        """Wait until the last band is on the disk. If it could not be written, it is dropped and the error raised."""
        self._writer.finish()

    def add_closing(self, notices: list[Notice]) -> None:
        """Keep for exports those of a run's notices that belong neither to the pair nor to a band."""
        self.flush()
        known = manifest.provenance_of({**self.header, "closing": {}}, self.records)["notices"]
        if new := [notice for notice in notices if notice.text not in known]:
            self._write_header({**self.header, "closing": notices_to_dict(new)})

    def drop_newest(self, index: int) -> None:
        self.flush()
        *kept, _ = self.records[index]
        with self._files:
            self._commit(index, kept)
            self.records = {**self.records, index: kept}
            BandFiles(self.folder, index).remove_image(len(kept))

    def state(self, index: int) -> dict[str, np.ndarray]:
        """Return the state that a finished band propagated."""
        self._writer.wait()
        with self._reading():
            return BandFiles(self.folder, index).state()

    def read(self, index: int, rows: slice, cols: slice) -> np.ndarray | None:
        """Read part of a band's newest version, or return None if it is not finished."""
        with self._files, self._reading():
            if not (made := self.records.get(index)):
                return None
            if index in self._unwritten:
                return self._unwritten[index][rows, cols].copy()
            if self.result and self._in_result(index, made):
                return self.result.read(index, rows, cols)
            return BandFiles(self.folder, index).read(len(made) - 1, rows, cols)

    def raster(self) -> Raster:
        """Return the finished bands, with all that an export keeps."""

        def read(index: int, rows: slice, cols: slice) -> np.ndarray:
            if (part := self.read(index, rows, cols)) is None:
                raise InputError(f"The run in {self.folder} was discarded.")
            return part

        return manifest.result_raster(self.header, self.records, read)

    def export(self, output: Output, scene: Scene | None = None, *, move: bool = False) -> Work[None]:
        """Write the finished bands to a file, after which the working files need not be kept.

        The `scene` gives the sharp bands, if the output is to have them. With `move`, a growing output that is
        complete becomes that file, and the bands cannot be read any more.
        """
        self.flush()
        records = self.records
        raster = self.raster()
        raster = replace(raster, provenance={**(raster.provenance or {}), **output.encoding})
        if output.with_sharp and scene:
            raster, notices = stack_with_sharp(raster, scene)
            yield from notices
        whole = self.complete and all(self._in_result(*band) for band in records.items())
        if move and whole and self.result and self.result.layout.suits(output):
            steps = self.result.become(output, raster)
        else:
            steps = formats.write(output, raster)
        yield from (yield from with_progress(steps, "Writing"))
        if self.records is records:
            self.mark_exported()

    def mark_exported(self) -> None:
        with contextlib.suppress(OSError):  # The export may have filled the disk, and is whole all the same.
            (self.folder / "exported").touch()

    def replaces(self, other: "Store") -> bool:
        """Return whether this is a complete result for the same inputs, over all the bands and area of the `other`."""
        return self.complete and bool(other.records) and manifest.covers(self.header, other.header, other.records)

    def close(self, keep: bool | None = None) -> None:
        """Unlock the folder, and remove the working files unless they are to be kept. Closing again does nothing.

        By default unexported bands are kept, and so is a run that was never loaded or could not be.
        """
        self._writer.wait()
        with self._files:
            if not self._disk.locked:
                return
            if keep is None:
                keep = not self._temporary and (self.unexported or not self.header)
            try:
                if keep and (self.records or not self.header):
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

    def _growing(self, header: manifest.Manifest, layout: Layout) -> ResultFile | CompactResult:
        kind = CompactResult if layout.format == "vrt" else ResultFile
        return kind(self.folder, tuple(header["shape"]), layout)

    def _in_result(self, index: int, made: list[BandRecord]) -> bool:
        return self.result is not None and self.result.versions[index] == len(made) - 1

    def _write_band(
        self, index: int, made: list[BandRecord], images: list[np.ndarray], state: dict[str, Any] | None
    ) -> None:
        files = BandFiles(self.folder, index)
        first = len(made) - len(images)
        if not (self.result and first == 0 and self.result.add(index, len(made) - 1, images[-1])):
            for version, image in enumerate(images, first):
                made[version] = replace(made[version], checksum=files.save_image(version, image))
        if state:
            files.save_state(state)
        self._save_sliders()
        self._commit(index, made)
        # Resuming needs only the last state, and on a small scene those of rpnn-paper outweigh the bands.
        for other in (index - 1, index + 1) if self.result and first == 0 else ():
            BandFiles(self.folder, other).remove_state(larger_than=images[-1].nbytes // 50)

    def _empty(self) -> None:
        with self._files:
            bands = self.header["shape"][0] if self.header else None
            self.records = {}
            self.result = None
            self._disk.empty(bands)

    def _save_sliders(self) -> None:
        if self.header and self.sliders != self.header["sliders"]:
            self._write_header(self.header)

    def _write_header(self, header: manifest.Manifest) -> None:
        header = {**header, "sliders": self.sliders}
        write_json(self.folder / HEADER_FILE, header)
        self.header = header

    def _commit(self, index: int, made: list[BandRecord]) -> None:
        (self.folder / "exported").unlink(missing_ok=True)
        if self.header["version"] < manifest.RUN_VERSION:  # An older release could not read the new record.
            self._write_header({**self.header, "version": manifest.RUN_VERSION})
        BandFiles(self.folder, index).save_records(made)

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (ValueError, TypeError, LookupError, EOFError, FileNotFoundError, zipfile.BadZipFile) as error:
            raise CannotResumeError(f"The run in {self.folder} is damaged") from error


@atexit.register
def _close_open_stores() -> None:
    for store in list(_OPEN):
        store.__del__()
