"""The scene that estimates are made from: its outliers, and the ground that is masked, are nodata."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import torch

from napari_rpnn.backend.threads import one_thread
from napari_rpnn.notices import Notice, counted, note
from napari_rpnn.scene import nodata
from napari_rpnn.scene.bands import format_ranges
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.outliers import Suspects, bulk, find_suspects, finite_sample
from napari_rpnn.scene.scene import Scene
from napari_rpnn.scene.windows import add_margin, relative_window, union
from napari_rpnn.sensor.observation import degraded, dilate
from napari_rpnn.sensor.resample import nearest

_TILE = 64
# An outlier has less than this share of the wings that the measured blur gives a point, or than any sensor gives.
_OF_WINGS = 0.6
_LEAST_WINGS = 0.02
# The sharp image shows an object if it stands out by this many ranges of its bulk, and this share of the band's height.
_STANDS_OUT = 0.6
_OF_HEIGHT = 0.2
_HELD_BYTES = 2**26  # Of the latest bands that were searched, since a run is about to read them again.


@dataclass(frozen=True, eq=False)
class BandSurvey:
    """What a whole band holds.

    Attributes:
        outliers: Shape (2, n): their rows and columns.
        lowest: The least of its other values.
    """

    outliers: np.ndarray
    lowest: float


class Screening:
    """Searches each band for outliers when it is first read.

    With a `sensor`, a suspect value is kept if that blur explains it, or the sharp image shows an object there.
    Without, as for measuring the sensor model, every suspect is left out.

    Attributes:
        repaired: The scene without its outliers.
        scene: The same without its masked ground either, in both images.
    """

    def __init__(self, scene: Scene, sensor: Sensor | None = None) -> None:
        self._original = scene
        self._sensor = sensor
        self._held: dict[tuple[LazyCube, int], np.ndarray] = {}
        self._survey = cache(self._search)
        self._standing_out = cache(self._sharp_heights)
        self.repaired = scene.with_bands(self._without_outliers)
        self.scene = self.repaired
        if (masked := scene.masked) is not None:
            self.scene = replace(
                self.repaired.with_bands(lambda bands: nodata.masked(bands, masked)),
                sharp=LazyCube(scene.sharp.shape, self._clear_sharp),
                valid=scene.valid & ~masked,
            )

    def survey(self, index: int) -> BandSurvey:
        return self._survey(self._original.cube, index)

    def report(self, indices: list[int]) -> Notice | None:
        """Count the outliers of some bands in a sentence, or nothing if they have none."""
        found = {index: outliers for index in sorted(indices) if (outliers := self.survey(index).outliers).size}
        if not found:
            return None
        places = np.hstack(list(found.values()))
        numbers = format_ranges(sorted(self._original.numbers[list(found)].tolist()))
        values = places.shape[1]
        pixels = np.unique(places, axis=1).shape[1]
        return note(
            "outliers",
            f"Taken as nodata for being spikes, saturated or dead: {counted(values, 'value')} "
            f"at {counted(pixels, 'pixel')} of the cube, in band{'s' * (len(found) > 1)} {numbers}.",
        )

    def only_interpolated(self, window: Window) -> np.ndarray | None:
        """Return which pixels in a window of the input PAN are not sharpened, or None if no masked pixel is near.

        They lie under the mask, or in a masked cube pixel that has no clear neighbour to be inpainted from. The two
        differ where the images are misregistered.
        """
        assert self._sensor is not None
        masked = self._original.masked
        under = self._original.masked_sharp
        near = union(*(sensor.cube_window(window) for sensor in (self._original.sensor, self._sensor)))
        if masked is None or under is None:
            return None
        near = add_margin(near, 2, masked.shape)
        if not masked[near].any():
            return None
        with one_thread():
            remote = dilate(torch.from_numpy(~masked[near]).float(), 1) == 0
            return (under[0, *window] > 0) | nearest(remote, self._sensor.crop(near, window)).numpy()

    def _clear_sharp(self, band: int, rows: slice, cols: slice) -> np.ndarray:
        scene = self._original
        assert scene.masked_sharp is not None
        masked = scene.masked_sharp.read_window(0, rows, cols) > 0
        return np.where(masked, np.float32("nan"), scene.sharp.read_window(band, rows, cols))

    def _without_outliers(self, cube: LazyCube) -> LazyCube:
        def read(band: int, rows: slice, cols: slice) -> np.ndarray:
            places = self._survey(cube, band).outliers
            held = self._held.get((cube, band))
            image = cube.read_window(band, rows, cols) if held is None else held[rows, cols]
            return _blanked(image, (rows, cols), places) if places.size else image

        return LazyCube(cube.shape, read)

    def _search(self, cube: LazyCube, band: int) -> BandSurvey:
        image = cube[band]
        if room := _HELD_BYTES // image.nbytes:
            held = [*self._held.items(), ((cube, band), image.copy())]
            self._held = dict(held[-room:])
        if self._original.masked is not None:
            image[self._original.masked] = np.nan
        suspects = find_suspects(image)
        places = suspects.places
        if self._sensor is not None and places.size:
            places = places[:, self._are_outliers(suspects, self._sensor)]
        image[*places] = np.nan
        return BandSurvey(places, float(np.fmin.reduce(image, axis=None)))

    def _are_outliers(self, suspects: Suspects, sensor: Sensor) -> np.ndarray:
        """Tell which suspects are narrower than the blur allows, and do not show in the sharp image."""
        places = suspects.places
        blur = min(np.divide(sensor.blur, sensor.steps))
        wings_of_a_point = math.exp(-0.5 / blur**2)
        bad = suspects.wings < max(_OF_WINGS * wings_of_a_point, _LEAST_WINGS)
        for tile in np.unique(places[:, bad & np.isfinite(suspects.heights)] // _TILE, axis=1).T:
            in_tile = bad & (places // _TILE == tile[:, None]).all(0)
            shown = self._standing_out(*tile.tolist())[*(places[:, in_tile] % _TILE)]
            bad[in_tile] = shown < np.maximum(_STANDS_OUT, _OF_HEIGHT * suspects.heights[in_tile])
        return bad

    @cached_property
    def _sharp_bulk(self) -> np.ndarray:
        """The low end, the median and the high end of each sharp band: (3, K, 1, 1)."""
        sharp = self.scene.sharp
        step = 1 + max(sharp.shape[1:]) // 512
        return np.transpose([bulk(finite_sample(image)) for image in sharp[:, ::step, ::step]])[..., None, None]

    @one_thread()
    def _sharp_heights(self, row: int, col: int) -> np.ndarray:
        """Return how far the sharp image stands out at or beside each cube pixel of a tile, in ranges of its bulk."""
        assert self._sensor is not None
        shape = self._sensor.coarse
        low, middle, high = self._sharp_bulk
        rows, cols = (
            slice(at * _TILE, min((at + 1) * _TILE, size)) for at, size in zip((row, col), shape, strict=True)
        )
        wide = add_margin((rows, cols), 1, shape)
        seen = degraded(self.scene.sharp, self._sensor)[:, *wide]
        heights = np.abs(seen - middle) / np.maximum(high - low, 1e-30)
        highest = torch.from_numpy(np.nan_to_num(heights).max(0))
        return dilate(highest, 1).numpy()[relative_window((rows, cols), wide)]


def _blanked(image: np.ndarray, window: Window, places: np.ndarray) -> np.ndarray:
    """Return a copy of a band's `window`, which may have steps, with nodata at those `places` (2, n) that it holds."""
    starts = np.array([[span.start] for span in window])
    steps = np.array([[span.step or 1] for span in window])
    at, skipped = np.divmod(places - starts, steps)
    inside = (at >= 0) & (at < np.reshape(image.shape, (2, 1))) & (skipped == 0)
    image = image.copy()
    image[*at[:, inside.all(0)]] = np.nan
    return image
