"""The working files of each band: its records, its images and the state that it propagated."""

import json
import zlib
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from napari_rpnn.formats.io.atomic import atomic
from napari_rpnn.runs.inputs.recipe import Sliders
from napari_rpnn.scene.geometry import BandModel
from napari_rpnn.sensor.calibration import model_from_dict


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
        clipped: How many of its values were raised to 0. Formats 1 and 2 did not count them.
        checksum: The CRC-32 of its image's file, if it has one of its own. Formats 1 and 2 have none.
    """

    sliders: Sliders
    losses: list[tuple[float, float]]
    error: float
    notices: list[str]
    edit: int = 0
    doubts: list[str] = field(default_factory=list)
    model: dict[str, Any] | None = None
    clipped: int = 0
    checksum: int | None = None

    @property
    def band_model(self) -> BandModel | None:
        """Its `model` as a value."""
        return model_from_dict(self.model) if self.model else None


#: The versions of each finished band, oldest first, by the band's index.
Records = dict[int, list[BandRecord]]
_PIECE_BYTES = 1 << 20  # A checksum is taken piece by piece, since a band may take gigabytes.


class BandFiles:
    """The files of the band with this `index`. Each is written whole or not at all."""

    def __init__(self, folder: Path, index: int) -> None:
        self._stem = folder / f"{index:04d}"

    def records(self) -> list[BandRecord]:
        """Return its versions, or none if it is not finished."""
        path = self._stem.with_suffix(".json")
        return [BandRecord(**record) for record in json.loads(path.read_bytes())] if path.exists() else []

    def save_records(self, records: list[BandRecord]) -> None:
        write_json(self._stem.with_suffix(".json"), [asdict(record) for record in records])

    def read(self, version: int, rows: slice, cols: slice) -> np.ndarray:
        # Mapped only for the moment, so that the pages of a whole cube never add up in memory.
        return np.array(np.load(self._image(version), mmap_mode="r")[rows, cols])

    def save_image(self, version: int, image: np.ndarray) -> int:
        """Write a version's image, and return its file's checksum."""
        with atomic(self._image(version), overwrite=True) as path, path.open("wb") as file:
            # numpy's own writer reports a full disk without its error number.
            np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(image))
            file.write(image.data)
        return checksum_of(self._image(version))

    def is_intact(self, version: int, record: BandRecord) -> bool:
        return record.checksum is None or record.checksum == checksum_of(self._image(version))

    def remove_image(self, version: int) -> None:
        self._image(version).unlink(missing_ok=True)

    def state(self) -> dict[str, np.ndarray]:
        if not (path := self._stem.with_suffix(".npz")).exists():
            return {}
        with np.load(path) as stored:
            return dict(stored)

    def save_state(self, state: dict[str, Any]) -> None:
        with atomic(self._stem.with_suffix(".npz"), overwrite=True) as path:
            np.savez(path, **state)

    def remove_state(self, larger_than: float) -> None:
        """Remove its state if that takes more than some bytes."""
        if (path := self._stem.with_suffix(".npz")).exists() and path.stat().st_size > larger_than:
            path.unlink()

    def _image(self, version: int) -> Path:
        return Path(f"{self._stem}-{version}.npy")


def read_records(folder: Path, bands: int) -> Records:
    """Return the records of those of a run's `bands` that are finished."""
    found = {index: BandFiles(folder, index).records() for index in range(bands)}
    return {index: made for index, made in found.items() if made}


def checksum_of(path: Path, start: int = 0, length: int | None = None) -> int:
    """Return the CRC-32 of a file, or of some bytes in it."""
    left = path.stat().st_size if length is None else length
    checksum = 0
    with path.open("rb") as file:
        file.seek(start)
        while piece := file.read(min(left, _PIECE_BYTES)):
            checksum = zlib.crc32(piece, checksum)
            left -= len(piece)
    return checksum


def write_json(path: Path, value: object) -> None:
    with atomic(path, overwrite=True) as temporary:
        temporary.write_text(json.dumps(value), encoding="utf-8")
