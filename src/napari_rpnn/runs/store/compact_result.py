"""A compact output while it grows in the run's folder, so that no working file has the cube's size."""

from collections.abc import Generator
from pathlib import Path

import numpy as np

from napari_rpnn.formats.writers import export
from napari_rpnn.formats.writers.compactor import Compactor
from napari_rpnn.formats.writers.output import Output
from napari_rpnn.notices import Notice
from napari_rpnn.runs.store.band_files import Records
from napari_rpnn.runs.store.result_file import NO_VERSION, Layout
from napari_rpnn.scene.raster import Raster, fused_places


class CompactResult:
    """Stands in for a `ResultFile` of shape (band, row, col), and keeps only a sketch of each band."""

    is_gone = False

    def __init__(self, folder: Path, shape: tuple[int, int, int], layout: Layout) -> None:
        self.layout = layout
        #: Which version of each band it holds.
        self.versions = np.full(shape[0], NO_VERSION)
        self._compactor = Compactor(folder, shape[1:], layout.step)

    def create(self) -> None:
        """Nothing is written before the first band."""

    def load(self, records: Records) -> None:
        for index, made in records.items():
            self._compactor.load(index)
            self.versions[index] = len(made) - 1

    def add(self, index: int, version: int, image: np.ndarray) -> bool:
        self._compactor.add(index, image)
        self.versions[index] = version
        return True

    def is_intact(self, index: int) -> bool:
        self._compactor.verify(index)
        return True

    def read(self, index: int, rows: slice, cols: slice) -> np.ndarray:
        return self._compactor.read(index)[rows, cols]

    def become(self, output: Output, raster: Raster) -> Generator[float, None, list[Notice]]:
        """Write the output. The `raster` describes all its bands, and gives the pixels of any sharp ones."""
        keys = {place: index for index, place in enumerate(fused_places(raster))}
        for place in sorted(set(range(len(raster.data))) - set(keys)):
            yield 0.0
            keys[place] = len(keys)
            self._compactor.add(keys[place], raster.data[place], unlike=True)
        ordered = [keys[place] for place in sorted(keys)]
        return (yield from export.complete_compact(self._compactor, ordered, output, raster, raster.files, done=0))
