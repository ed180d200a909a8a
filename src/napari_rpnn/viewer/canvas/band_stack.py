"""The bands that colours, indices and spectra are taken from."""

from collections.abc import Sequence

import numpy as np

from napari_rpnn.runs.run import Run
from napari_rpnn.runs.store.sharp_stack import followed_by_sharp
from napari_rpnn.scene.lazy import LazyCube


class BandStack:
    """A run's bands, and after them the sharp image's if those complete the cube.

    Attributes:
        exp: Shape (band, row, col), with the cube interpolated.
        fused: Likewise, with the cube fused.
        wavelengths: In nm, if known.
        usable: False for a band that is only interpolated.
    """

    def __init__(self, run: Run, exp: LazyCube, fused: LazyCube) -> None:
        scene = run.scene
        self._run = run
        self._names = list(map(str, scene.numbers))
        self.exp = exp
        self.fused = fused
        self.wavelengths = scene.wavelengths
        self.usable = scene.usable
        if run.inputs.sharp_completes_cube:
            added = len(scene.sharp)
            self.exp = followed_by_sharp(exp, scene)
            self.fused = followed_by_sharp(fused, scene)
            self.wavelengths = np.r_[scene.wavelengths, scene.sharp_wavelengths]
            self.usable = np.r_[scene.usable, np.ones(added, bool)]
            self._names = [*(scene.band_names or self._names), *(scene.sharp_names or ["sharp"] * added)]

    def names(self, bands: Sequence[int]) -> str:
        return ", ".join(self._names[band] for band in bands)

    def are_finished(self, bands: Sequence[int]) -> bool:
        return all(band in self._run.records or band >= len(self._run.fused) for band in bands)
