"""The finished bands of a run on the disk. Each is written on a second thread while the next is fused."""

import contextlib
import math
import shutil
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from threading import RLock
from typing import Any

import numpy as np

from napari_rpnn.errors import CannotResumeError, InputError
from napari_rpnn.formats.writers.compactor import most_bytes
from napari_rpnn.runs.store.background import Background
from napari_rpnn.runs.store.band_files import BandFiles, BandRecord, Records
from napari_rpnn.runs.store.compact_result import CompactResult
from napari_rpnn.runs.store.result_file import NO_VERSION, Layout, ResultFile

#: One version of a band: how it was made, and its image (row, col).
Version = tuple[BandRecord, np.ndarray]
# Resuming a growing output needs only the last band's state. The others go if they take more than this share of a
# band's bytes: on a small scene those of rpnn-paper outweigh the bands.
_LARGEST_STATE = 0.02


class BandStore:
    """The bands in a folder that the caller has locked. Any thread may read from it.

    Attributes:
        records: The versions of each finished band. It is replaced whole, never changed, so readers need no lock.
        result: The growing output, in a run that has one. Any version that is not in it has a file of its own.
    """

    def __init__(self, folder: Path) -> None:
        self.records: Records = {}
        self.result: ResultFile | CompactResult | None = None
        self._folder = folder
        self._writer = Background()
        self._unwritten: dict[int, np.ndarray] = {}
        self._files = RLock()  # Windows cannot remove a file while another thread has it mapped.

    def start_result(self, shape: tuple[int, int, int], layout: Layout) -> None:
        """Store the bands from now on in an output of this (band, row, col) shape."""
        self.result = self._result_for(shape, layout)
        self.result.create()

    def load(self, records: Records, shape: tuple[int, int, int], layout: Layout | None) -> None:
        """Take up the bands of an earlier run. One pixel of each is read, which fails for a lost or shortened file."""
        if records and layout:
            self.result = self._result_for(shape, layout)
            self.result.load(records)
        for index, made in records.items():
            if not self._in_result(index, made):
                BandFiles(self._folder, index).read(len(made) - 1, slice(1), slice(1))
        self.records = records

    def is_intact(self, index: int) -> bool:
        """Read all versions of a band, and compare them with their checksums."""
        files = BandFiles(self._folder, index)
        result = self.result
        with refusing_damage(self._folder):
            if not all(files.is_intact(version, record) for version, record in enumerate(self.records[index])):
                return False
            if result is None or result.is_gone or result.versions[index] == NO_VERSION:
                return True
            return result.is_intact(index)

    @property
    def all_in_result(self) -> bool:
        """Whether the growing output holds the newest version of each finished band."""
        return all(self._in_result(index, made) for index, made in self.records.items())

    def check_space(self, shape: tuple[int, int, int]) -> None:
        """Refuse to go on where the disk has no room for further bands of this (band, row, col) shape."""
        needed: float
        if isinstance(self.result, CompactResult):
            needed = most_bytes(shape) / 2  # The other half is for the output itself.
        else:
            dtype = np.dtype(self.result.layout.dtype if self.result else "float32")
            needed = math.prod(shape) * dtype.itemsize
        free = shutil.disk_usage(self._folder).free
        if needed > free:
            raise InputError(
                f"The working files need {needed / 1e9:.3g} GB in {self._folder}, which has {free / 1e9:.3g} GB free."
            )

    def add(
        self, index: int, versions: list[Version], state: dict[str, Any] | None, before_record: Callable[[], None]
    ) -> None:
        """Start to store further versions of a band, and with the first its state.

        The band can be read at once. Its images must not change until `flush`, which raises any failure to write.
        `before_record` is called just before the record is written that makes the band count as finished.
        """
        self.flush()
        before = self.records
        made = [*before.get(index, []), *(record for record, _ in versions)]
        images = [image for _, image in versions]
        is_new = index not in before

        def write() -> None:
            files = BandFiles(self._folder, index)
            try:
                self._write_images(index, made, images)
                if state:
                    files.save_state(state)
                before_record()
                files.save_records(made)
                if self.result and is_new:
                    for neighbour in (index - 1, index + 1):
                        BandFiles(self._folder, neighbour).remove_state(larger_than=_LARGEST_STATE * images[-1].nbytes)
            except BaseException:
                self.records = before
                raise
            finally:
                with self._files:
                    self._unwritten = {}

        self._unwritten = {index: images[-1]}
        self.records = {**before, index: made}
        self._writer.start(write)

    def wait(self) -> None:
        """Wait until the last band is on the disk, or has failed to be written."""
        self._writer.wait()

    def flush(self) -> None:
        """Wait until the last band is on the disk. If it could not be written, it is dropped and the error raised."""
        self._writer.finish()

    def drop_newest(self, index: int) -> None:
        """Remove a band's newest version. The store must have been flushed."""
        *kept, _ = self.records[index]
        files = BandFiles(self._folder, index)
        with self._files:
            files.save_records(kept)
            self.records = {**self.records, index: kept}
            files.remove_image(len(kept))

    def forget(self) -> None:
        """Let go of all bands, after which no reader has their files open."""
        with self._files:
            self.records = {}
            self.result = None

    def state(self, index: int) -> dict[str, np.ndarray]:
        """Return the state that a finished band propagated."""
        self.wait()
        with refusing_damage(self._folder):
            return BandFiles(self._folder, index).state()

    def read(self, index: int, rows: slice, cols: slice) -> np.ndarray | None:
        """Read part of a band's newest version, or return None if it is not finished."""
        with self._files, refusing_damage(self._folder):
            made = self.records.get(index)
            if not made:
                return None
            if index in self._unwritten:
                return self._unwritten[index][rows, cols].copy()
            if self.result and self._in_result(index, made):
                return self.result.read(index, rows, cols)
            return BandFiles(self._folder, index).read(len(made) - 1, rows, cols)

    def _result_for(self, shape: tuple[int, int, int], layout: Layout) -> ResultFile | CompactResult:
        kind = CompactResult if layout.format == "vrt" else ResultFile
        return kind(self._folder, shape, layout)

    def _in_result(self, index: int, made: list[BandRecord]) -> bool:
        return self.result is not None and self.result.versions[index] == len(made) - 1

    def _write_images(self, index: int, made: list[BandRecord], images: list[np.ndarray]) -> None:
        """Write the `images` of the last of a band's versions, and enter their checksums in those records."""
        first = len(made) - len(images)
        # The growing output takes each band once, and only if its values fit the integers.
        if self.result and first == 0 and self.result.add(index, len(made) - 1, images[-1]):
            return
        for version, image in enumerate(images, first):
            checksum = BandFiles(self._folder, index).save_image(version, image)
            made[version] = replace(made[version], checksum=checksum)


@contextlib.contextmanager
def refusing_damage(folder: Path) -> Iterator[None]:
    """Report whatever goes wrong in reading a run's files as damage to that run."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, EOFError, FileNotFoundError, zipfile.BadZipFile) as error:
        raise CannotResumeError(f"The run in {folder} is damaged") from error
