"""Adding to a sharp image its bands of twice the pixel size, such as Sentinel-2's of 20 m.

Interpolated, they would blur the result. So each first takes the detail of the mix of sharp bands that explains its own
(hypersharpening: Selva et al. 2015, doi:10.1109/JSTARS.2015.2440092):

    band = up(coarse - down(mix)) + mix
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from napari_rpnn.notices import note
from napari_rpnn.scene.geometry import blur_of, window_shape
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.placement import pixel_transform, same_crs
from napari_rpnn.scene.raster import Raster, with_notes
from napari_rpnn.scene.windows import full_window, intersection, relative_window, tiles

# They are added unasked if the cube's pixels are at least this many of theirs wide. With fewer they add little.
_LEAST_RATIO = 1.9
_MARGIN = 8  # In coarse pixels: past the reach of `_down` and `_up` together.
_MTF = 0.3  # Of the coarse bands, at their Nyquist frequency.
_LANCZOS_LOBES = 3
# The mixes are fitted in so many tiles of so many coarse pixels, on what a Gaussian of this sigma removes.
_SAMPLES = 12
_SAMPLE_SIDE = 192
_DETAIL_SIGMA = 1.5


def with_coarser_bands(sharp: Raster, cube: Raster, ratio: float, spec: str | None) -> Raster:
    """Append the `coarser` bands to a sharp image, unread, if a `spec` may name them or the cube gains by them.

    `ratio` is the size of the cube's pixels in those of the sharp image.
    """
    coarser = sharp.coarser
    if not coarser or sharp.wavelengths is None or coarser.wavelengths is None:
        return sharp
    if not (corner := _nested_corner(coarser, sharp)):
        return sharp
    cube_reaches_them = cube.wavelengths is None or cube.wavelengths.max() >= coarser.wavelengths.min()
    cube_gains = cube_reaches_them and ratio / 2 >= _LEAST_RATIO
    if not (spec or cube_gains):
        return sharp
    sharpened = _Hypersharpening(coarser.data, sharp.data, corner)
    added = LazyCube((len(coarser.data), *sharp.data.shape[1:]), sharpened.read)
    joined = replace(
        sharp,
        data=LazyCube.concatenate([sharp.data, added]),
        files=tuple(dict.fromkeys(sharp.files + coarser.files)),
        wavelengths=np.r_[sharp.wavelengths, coarser.wavelengths],
        fwhm=None if sharp.fwhm is None or coarser.fwhm is None else np.r_[sharp.fwhm, coarser.fwhm],
        band_names=sharp.band_names and coarser.band_names and sharp.band_names + coarser.band_names,
        bad=None,
        colours=None,
        coarser=None,
    )
    if spec:
        return joined
    names = ", ".join(coarser.band_names or ("Its coarser bands",))
    text = f"{names} are sharpened by {sharp.name}, and then used as sharp bands too."
    return with_notes(joined, note("coarser-bands", text))


def _nested_corner(coarser: Raster, sharp: Raster) -> tuple[int, int] | None:
    """Return the sharp (row, col) at which the coarser bands start, if each of their pixels covers 2 x 2 sharp ones."""
    if not (coarser.grid and sharp.grid and same_crs(coarser.grid, sharp.grid)):
        return None
    transform = pixel_transform(coarser.grid, sharp.grid)[:2]
    left, top = transform[:, 2].round().astype(int).tolist()
    is_nested = np.allclose(transform, [[2, 0, left], [0, 2, top]], atol=1e-3)
    return (top, left) if is_nested else None


class _Hypersharpening:
    """The `coarse` bands on the pixels of `sharp`, where the first of theirs starts at the (row, col) `corner`."""

    def __init__(self, coarse: LazyCube, sharp: LazyCube, corner: tuple[int, int]) -> None:
        self._coarse = coarse
        self._sharp = sharp
        self._corner = corner

    def read(self, band: int, rows: slice, cols: slice) -> np.ndarray:
        coarse_window = self._coarse_around((rows, cols))
        sharp_window = self._sharp_under(coarse_window)
        mix = np.tensordot(self._weights[band], _read_padded(self._sharp, sharp_window), 1)
        coarse = _read_padded(self._coarse.select([band]), coarse_window)[0]
        known = np.isfinite(mix)
        with np.errstate(invalid="ignore", divide="ignore"):  # Nodata takes no part in either filter.
            residual = coarse - _down(np.where(known, mix, 0)) / _down(known.astype(np.float32))
            valid = np.isfinite(residual)
            image = mix + _up(np.where(valid, residual, 0)) / _up(valid.astype(np.float32))
        image[~valid.repeat(2, 0).repeat(2, 1)] = np.nan
        return image[relative_window((rows, cols), sharp_window)][:: rows.step, :: cols.step]

    @cached_property
    def _weights(self) -> np.ndarray:
        """Fit each band's detail on that of the K degraded sharp bands, in tiles across the image: (band, K)."""
        count = len(self._sharp)
        windows = tiles(self._coarse.shape, _SAMPLE_SIDE)
        samples = []
        for index in np.random.default_rng(0).permutation(len(windows)):
            if len(sample := self._detail(windows[index])):
                samples.append(sample)
            if len(samples) == _SAMPLES:
                break
        if not samples:
            return np.zeros((len(self._coarse), count), np.float32)
        detail = np.concatenate(samples).astype(float)
        weights = np.linalg.lstsq(detail[:, :count], detail[:, count:], rcond=1e-3)[0]
        return weights.T.astype(np.float32)

    def _detail(self, window: Window) -> np.ndarray:
        """Return the detail of the degraded sharp bands and the coarse ones, where all have it: (pixel, K + band)."""
        degraded = _down(_read_padded(self._sharp, self._sharp_under(window)))
        bands = np.concatenate([degraded, self._coarse[:, *window]])
        detail = bands - ndimage.gaussian_filter(bands, (0, _DETAIL_SIGMA, _DETAIL_SIGMA))
        pixels = detail.reshape(len(bands), -1).T
        return pixels[np.isfinite(pixels).all(1)]

    def _sharp_under(self, coarse: Window) -> Window:
        rows, cols = (
            slice(start + 2 * span.start, start + 2 * span.stop)
            for span, start in zip(coarse, self._corner, strict=True)
        )
        return rows, cols

    def _coarse_around(self, sharp: Window) -> Window:
        rows, cols = (
            slice((span.start - start) // 2 - _MARGIN, (span.stop - start + 1) // 2 + _MARGIN)
            for span, start in zip(sharp, self._corner, strict=True)
        )
        return rows, cols


def _read_padded(cube: LazyCube, window: Window) -> np.ndarray:
    """Read a window of all bands, with NaN where it lies off the image."""
    image = np.full((len(cube), *window_shape(window)), np.nan, np.float32)
    inside = intersection(window, full_window(cube.shape))
    if min(window_shape(inside)) > 0:
        image[:, *relative_window(inside, window)] = cube[:, *inside]
    return image


def _down(image: np.ndarray) -> np.ndarray:
    """Blur the last two axes to the `_MTF` of the coarse bands, and halve them."""
    offsets = np.arange(-2.5, 3)  # A coarse pixel's centre lies between two sharp ones.
    sigma = 2 * blur_of(_MTF)
    kernel = np.exp(-0.5 * (offsets / sigma) ** 2)
    kernel /= kernel.sum()
    image = ndimage.correlate1d(image, kernel, -2)[..., 1::2, :]
    return ndimage.correlate1d(image, kernel, -1)[..., 1::2]


def _up(image: np.ndarray) -> np.ndarray:
    """Double both axes of (row, col) by Lanczos interpolation (Duchon 1979, J. Appl. Meteorol. 18, 1016)."""
    for axis in (0, 1):
        phases = []
        for shift in (-0.25, 0.25):  # The centres of a coarse pixel's two sharp ones.
            taps = np.arange(-_LANCZOS_LOBES, _LANCZOS_LOBES + 1) - shift
            kernel = np.sinc(taps) * np.sinc(taps / _LANCZOS_LOBES) * (np.abs(taps) < _LANCZOS_LOBES)
            phases.append(ndimage.correlate1d(image, kernel / kernel.sum(), axis))
        doubled = list(image.shape)
        doubled[axis] *= 2
        image = np.stack(phases, axis + 1).reshape(doubled)
    return image
