"""The store of a run's finished bands. It alone writes the working files and decides when to remove them.

Bands that were never exported are removed only when the store is temporary, when the user discards them, or when a
complete result replaces them.
"""

import atexit
import contextlib
import json
import os
import shutil
import weakref
import zipfile
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from threading import RLock
from typing import Any, Self

import numpy as np

from napari_rpnn import formats
from napari_rpnn.errors import CannotResumeError, InputError
from napari_rpnn.events import Progress, Work, finish
from napari_rpnn.formats.atomic import atomic
from napari_rpnn.runs.folder import HEADER_FILE, MASK_FILE, RUN_FORMAT, RunFolder
from napari_rpnn.runs.recipe import Recipe, Sliders, from_json, portable, sliders_of, to_json
from napari_rpnn.runs.target import Output
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Grid, Raster
from napari_rpnn.scene.scene import Scene
from napari_rpnn.sensor.calibration import Calibration

RUN_VERSION = 2
_OPEN: "weakref.WeakSet[Store]" = weakref.WeakSet()


@dataclass(frozen=True)
class BandRecord:
    """How one version of a band was made.

    Attributes:
        sliders: Its alpha, sigma and beta.
        losses: The spectral and the spatial loss at each iteration.
        error: The RMS difference between the degraded result and the input, over the input's standard deviation.
        notices: What went wrong on the way.
        edit: 0 for the first version. The bands that were retuned together share a later number.
        doubts: Those of the notices that put the band in doubt.
        model: Its shift and blur. Format 1 recorded none.
    """

    sliders: Sliders
    losses: list[tuple[float, float]]
    error: float
    notices: list[str]
    edit: int = 0
    doubts: list[str] = field(default_factory=list)
    model: dict[str, Any] | None = None


class Store:
    """The bands in a folder, which one process holds at a time. Any thread may read from it.

    Creating one locks the folder and reads nothing. A `temporary` store keeps no bands once it is closed,
    which happens at the latest when nothing refers to it or the program ends.
    """

    def __init__(self, folder: Path, *, temporary: bool = False, wait: float = 1.0) -> None:
        self.folder, self._temporary = folder, temporary
        self.header: dict[str, Any] = {}
        #: The versions of each finished band. It is replaced whole, never changed, so readers need no lock.
        self.records: dict[int, list[BandRecord]] = {}
        #: The sliders for the next band. They reach the disk with that band, or on closing.
        self.sliders: Sliders = {}
        self._files = RLock()  # Windows cannot remove a file while another thread has it mapped.
        self._disk = RunFolder(folder, wait)
        self._process = os.getpid()
        _OPEN.add(self)

    def load(self) -> Self:
        """Read what an earlier run left, if anything."""
        if not (self.folder / HEADER_FILE).exists():
            return self
        with self._reading():
            header = json.loads((self.folder / HEADER_FILE).read_bytes())
            if header["format"] != RUN_FORMAT or header["version"] > RUN_VERSION:
                raise InputError(
                    f"The run in {self.folder} has format {header['version']}, and needs a newer napari-rpnn."
                )
            records = {}
            for index in range(header["shape"][0]):
                if (path := self._disk.band_file(index, ".json")).exists():
                    records[index] = [BandRecord(**record) for record in json.loads(path.read_bytes())]
                    np.load(self._disk.band_file(index, f"-{len(records[index]) - 1}.npy"), mmap_mode="r")
            self.header, self.records = header, records
            self.sliders = header.get("sliders") or self._last_sliders()
        return self

    def begin(self, scene: Scene, recipe: Recipe, sources: list[str], provenance: dict[str, Any]) -> None:
        """Empty the folder for a new run. `sources` are the paths that open its inputs again."""
        self._empty()
        self.sliders = sliders_of(recipe.settings)
        self._write_header(
            {
                "format": RUN_FORMAT,
                "version": RUN_VERSION,
                "recipe": json.loads(to_json(portable(recipe))),
                "sources": sources,
                "files": provenance["inputs"],
                "digest": provenance["digest"],
                "provenance": provenance,
                "shape": scene.shape,
                "origin": scene.origin,
                "grid": scene.grid and asdict(scene.grid),
                **{key: _listed(getattr(scene, key)) for key in ("numbers", "usable", "wavelengths", "fwhm")},
            }
        )

    def keep_mask(self, mask: Raster) -> None:
        """Save a mask that is in no file, so that the run can be reopened."""
        marked = LazyCube(mask.data.shape, lambda *key: (np.abs(mask.data[key]) > 0).astype(np.float32))
        raster = Raster(marked, mask.name, grid=mask.grid)
        finish(formats.write(self.folder / MASK_FILE, raster, dtype="int16", compress=True))

    @property
    def begun_with(self) -> Recipe:
        """The recipe under which the run began."""
        return from_json(json.dumps(self.header["recipe"]), str(self.folder / HEADER_FILE))

    @property
    def recipe(self) -> Recipe:
        """The recipe that makes the finished bands again."""
        start, records, numbers = self.begun_with, self.records, self.header["numbers"]
        usual = sliders_of(start.settings)
        return replace(
            start,
            tuned={numbers[i]: made[0].sliders for i, made in records.items() if made[0].sliders != usual},
            retuned={numbers[i]: made[-1].sliders for i, made in records.items() if len(made) > 1},
            count=len(records) if len(records) < len(numbers) else None,
        )

    @property
    def calibration(self) -> Calibration | None:
        """The sensor model that was measured for the pair. Format 1 recorded none."""
        return Calibration.from_dict(self.header["provenance"]["sensor_model"]) if "provenance" in self.header else None

    def band_models(self) -> list[dict[str, Any]]:
        """List the number, wavelength, shift and blur of each finished band."""
        numbers, wavelengths = self.header["numbers"], self.header["wavelengths"]
        return [
            {"number": numbers[index], "wavelength": wavelengths and wavelengths[index], **made[-1].model}
            for index, made in sorted(self.records.items())
            if made[-1].model
        ]

    @property
    def complete(self) -> bool:
        return bool(self.records) and len(self.records) == self.header["shape"][0]

    @property
    def unexported(self) -> bool:
        """Whether it holds bands that no export does."""
        return bool(self.records) and not (self.folder / "exported").exists()

    def check_space(self, bands: int) -> None:
        """Refuse to go on where the disk has no room for this many more bands."""
        needed, free = 4 * bands * int(np.prod(self.header["shape"][1:])), shutil.disk_usage(self.folder).free
        if needed > free:
            raise InputError(
                f"The working files need {needed / 1e9:.3g} GB in {self.folder}, which has {free / 1e9:.3g} GB free."
            )

    def add(
        self, index: int, versions: list[tuple[BandRecord, np.ndarray]], state: dict[str, Any] | None = None
    ) -> None:
        """Store further versions of a band, each with its (row, col) image, and with the first its state."""
        earlier = self.records.get(index, [])
        for number, (_, image) in enumerate(versions, len(earlier)):
            with atomic(self._disk.band_file(index, f"-{number}.npy"), overwrite=True) as path, path.open("wb") as file:
                # numpy's own writer reports a full disk without its error number.
                np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(image))
                file.write(image.data)
        if state:
            with atomic(self._disk.band_file(index, ".npz"), overwrite=True) as path:
                np.savez(path, **state)
        self._save_sliders()
        self._commit(index, [*earlier, *(record for record, _ in versions)])

    def drop_newest(self, index: int) -> None:
        *kept, _ = self.records[index]
        with self._files:
            self._commit(index, kept)
            self._disk.band_file(index, f"-{len(kept)}.npy").unlink()

    def state(self, index: int) -> dict[str, np.ndarray]:
        """Return the state that a finished band propagated."""
        if not (path := self._disk.band_file(index, ".npz")).exists():
            return {}
        with self._reading(), np.load(path) as stored:
            return dict(stored)

    def read(self, index: int, rows: slice, cols: slice) -> np.ndarray | None:
        """Read part of a band's newest version, or return None if it is not finished."""
        with self._files, self._reading():
            if index not in self.records:
                return None
            # Mapped only for the moment, so that the pages of a whole cube never add up in memory.
            path = self._disk.band_file(index, f"-{len(self.records[index]) - 1}.npy")
            return np.array(np.load(path, mmap_mode="r")[rows, cols])

    def raster(self) -> Raster:
        """Return the finished bands, with all that an export keeps."""
        header, records = self.header, self.records
        bands = sorted(records)

        def read(band: int, rows: slice, cols: slice) -> np.ndarray:
            if (part := self.read(bands[band], rows, cols)) is None:
                raise InputError(f"The run in {self.folder} was discarded.")
            return part

        wavelengths, fwhm, usable = (
            header[key] and np.array(header[key])[bands] for key in ("wavelengths", "fwhm", "usable")
        )
        provenance = {"inputs": header["files"], "digest": header["digest"], **header.get("provenance", {})}
        for key in ("notices", "doubts"):
            of_bands = (text for index in bands for text in getattr(records[index][-1], key))
            provenance[key] = [*provenance.get(key, ()), *of_bands]
        if "sensor_model" in provenance:
            provenance["sensor_model"] = {**provenance["sensor_model"], "bands": self.band_models()}
        return Raster(
            LazyCube((len(bands), *header["shape"][1:]), read),
            "the fused cube",
            files=tuple(map(Path, header["files"])),
            wavelengths=wavelengths,
            fwhm=fwhm,
            bad=None if usable.all() else ~usable,
            grid=header["grid"] and Grid(tuple(header["grid"]["transform"]), header["grid"]["crs"]),
            recipe=to_json(self.recipe),
            provenance=provenance,
        )

    def export(self, output: Output) -> Work[None]:
        """Write the finished bands to a file, after which the working files need not be kept."""
        records, raster = self.records, self.raster()
        encoding = {"format": output.format, "dtype": output.dtype}
        raster = replace(raster, provenance={**(raster.provenance or {}), **encoding})
        for done in formats.write(output.path, raster, **output.options):
            yield Progress("Writing", done)
        if self.records is records:
            self.mark_exported()

    def mark_exported(self) -> None:
        (self.folder / "exported").touch()

    def replaces(self, other: "Store") -> bool:
        """Return whether this is a complete result for the same inputs, over all the bands and area of the `other`."""
        if not (self.complete and other.records and self.begun_with.inputs):
            return False
        own, theirs = self.header, other.header
        return (
            self.begun_with.inputs == other.begun_with.inputs
            and {theirs["numbers"][index] for index in other.records} <= set(own["numbers"])
            and all(
                start <= other_start and other_start + other_size <= start + size
                for start, size, other_start, other_size in zip(
                    own["origin"], own["shape"][1:], theirs["origin"], theirs["shape"][1:], strict=True
                )
            )
        )

    def close(self, keep: bool | None = None) -> None:
        """Unlock the folder, and remove the working files unless they are to be kept. Closing again does nothing.

        By default unexported bands are kept, and so is a run that was never loaded or could not be.
        """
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

    def _last_sliders(self) -> Sliders:
        """Return the sliders of the last band that had none of its own, since format 1 stored no others."""
        recipe, numbers = self.begun_with, self.header["numbers"]
        free = [index for index in self.records if numbers[index] not in recipe.tuned]
        last = max if recipe.settings.direction == "forward" else min
        return self.records[last(free)][0].sliders if free else sliders_of(recipe.settings)

    def _empty(self) -> None:
        with self._files:
            bands, self.records = self.header["shape"][0] if self.header else None, {}
            self._disk.empty(bands)

    def _save_sliders(self) -> None:
        if self.header and self.sliders != (self.header.get("sliders") or self._last_sliders()):
            self._write_header(self.header)

    def _write_header(self, header: dict[str, Any]) -> None:
        header = {**header, "sliders": self.sliders}
        self._write_json(self.folder / HEADER_FILE, header)
        self.header = header

    def _commit(self, index: int, records: list[BandRecord]) -> None:
        (self.folder / "exported").unlink(missing_ok=True)
        if self.header["version"] < RUN_VERSION:  # An older release could not read the new record.
            self._write_header({**self.header, "version": RUN_VERSION})
        self._write_json(self._disk.band_file(index, ".json"), [asdict(record) for record in records])
        self.records = {**self.records, index: records}

    def _write_json(self, path: Path, value: object) -> None:
        with atomic(path, overwrite=True) as temporary:
            temporary.write_text(json.dumps(value), encoding="utf-8")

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


def _listed(values: np.ndarray | None) -> list[Any] | None:
    return None if values is None else values.tolist()
