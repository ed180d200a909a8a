"""Adding to a sharp image its bands of twice the pixel size, such as Sentinel-2's of 20 m.

Interpolated, they would blur the result. So each first takes the detail of the mix of sharp bands that explains its own
(hypersharpening: Selva et al. 2015, doi:10.1109/JSTARS.2015.2440092):

    band = up(coarse - down(mix)) + mix
"""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import ndimage

from napari_rpnn.notices import note
from napari_rpnn.scene.geometry import Sensor, blur_of, window_shape
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.placement import pixel_transform, same_crs
from napari_rpnn.scene.raster import Raster, with_notes
from napari_rpnn.scene.windows import full_window, intersection, relative_window, tiles

# They are added unasked if the cube's pixels are at least this many of theirs wide. With fewer they add little.
_LEAST_RATIO = 1.9
_MARGIN = 8  # In coarse pixels: past the reach of `_down` and `_up` together.
_SAMPLE_SIDE = 192
_SAMPLES = 12
_OFFSETS = np.arange(-2.5, 3)
_BLUR = np.exp(-0.5 * (_OFFSETS / (2 * blur_of(0.3))) ** 2)


def with_coarser_bands(sharp: Raster, cube: Raster, sensor: Sensor, spec: str | None) -> Raster:
    """Append the `coarser` bands to a sharp image, unread, if a `spec` may name them or the cube gains by them."""
    coarser = sharp.coarser
    if not (coarser and coarser.grid and sharp.grid and same_crs(coarser.grid, sharp.grid)):
        return sharp
    pixels = pixel_transform(coarser.grid, sharp.grid)
    left, top = pixels[:2, 2].round().astype(int).tolist()
    nested = np.allclose(pixels[:2], [[2, 0, left], [0, 2, top]], atol=1e-3)
    if not nested or sharp.wavelengths is None or coarser.wavelengths is None:
        return sharp
    reached = cube.wavelengths is None or cube.wavelengths.max() >= coarser.wavelengths.min()
    if not (spec or (sensor.ratio / 2 >= _LEAST_RATIO and reached)):
        return sharp
    count = len(sharp.data)
    added = _sharpened(coarser.data, sharp.data, (top, left))
    data = LazyCube(
        (count + len(added), *added.shape[1:]),
        lambda band, *at: sharp.data.read_window(band, *at) if band < count else added.read_window(band - count, *at),
    )
    joined = replace(
        sharp,
        data=data,
        files=tuple(dict.fromkeys(sharp.files + coarser.files)),
        wavelengths=np.r_[sharp.wavelengths, coarser.wavelengths],
        fwhm=None if sharp.fwhm is None or coarser.fwhm is None else np.r_[sharp.fwhm, coarser.fwhm],
        band_names=sharp.band_names and coarser.band_names and sharp.band_names + coarser.band_names,
        bad=None,
        colours=None,
        coarser=None,
    )
    names = ", ".join(coarser.band_names or ("Its coarser bands",))
    said = note("coarser-bands", f"{names} are sharpened by {sharp.name}, and then used as sharp bands too.")
    return joined if spec else with_notes(joined, said)


def _sharpened(coarse: LazyCube, sharp: LazyCube, corner: tuple[int, int]) -> LazyCube:
    """Return the `coarse` bands on the pixels of `sharp`, where the first of theirs starts at a `corner`."""

    def under(window: Window) -> Window:
        rows, cols = (slice(2 * span.start + at, 2 * span.stop + at) for span, at in zip(window, corner, strict=True))
        return rows, cols

    @cache
    def mixes() -> np.ndarray:
        """Fit each band's detail on that of the degraded sharp bands, in tiles across the image: (band, K)."""
        parts = tiles(coarse.shape, _SAMPLE_SIDE)
        rows = []
        for at in np.random.default_rng(0).permutation(len(parts)):
            both = np.concatenate([_down(_padded(sharp, under(parts[at]))), coarse[:, *parts[at]]])
            detail = (both - ndimage.gaussian_filter(both, (0, 1.5, 1.5))).reshape(len(both), -1).T
            rows += [valid] if len(valid := detail[np.isfinite(detail).all(1)]) else []
            if len(rows) == _SAMPLES:
                break
        detail = np.concatenate(rows or [np.zeros((1, len(sharp) + len(coarse)))]).astype(float)
        return np.linalg.lstsq(detail[:, : len(sharp)], detail[:, len(sharp) :], rcond=1e-3)[0].T.astype(np.float32)

    def read(band: int, rows: slice, cols: slice) -> np.ndarray:
        down, across = (
            slice((span.start - at) // 2 - _MARGIN, (span.stop - at + 1) // 2 + _MARGIN)
            for span, at in zip((rows, cols), corner, strict=True)
        )
        fine = under((down, across))
        mix = np.tensordot(mixes()[band], _padded(sharp, fine), 1)
        coarse_band = _padded(coarse.select([band]), (down, across))[0]
        known = np.isfinite(mix)
        with np.errstate(invalid="ignore", divide="ignore"):  # Nodata takes no part in either filter.
            rest = coarse_band - _down(np.where(known, mix, 0)) / _down(known.astype(np.float32))
            valid = np.isfinite(rest)
            image = mix + _up(np.where(valid, rest, 0)) / _up(valid.astype(np.float32))
        image[~valid.repeat(2, 0).repeat(2, 1)] = np.nan
        return image[relative_window((rows, cols), fine)][:: rows.step, :: cols.step]

    return LazyCube((len(coarse), *sharp.shape[1:]), read)


def _padded(cube: LazyCube, window: Window) -> np.ndarray:
    """Read a window of all bands, with NaN where it lies off the image."""
    image = np.full((len(cube), *window_shape(window)), np.nan, np.float32)
    inside = intersection(window, full_window(cube.shape))
    if min(window_shape(inside)) > 0:
        image[:, *relative_window(inside, window)] = cube[:, *inside]
    return image


def _down(image: np.ndarray) -> np.ndarray:
    """Blur the last two axes to an MTF of 0.3 at the coarse Nyquist frequency, and halve them."""
    image = ndimage.correlate1d(image, _BLUR / _BLUR.sum(), -2)[..., 1::2, :]
    return ndimage.correlate1d(image, _BLUR / _BLUR.sum(), -1)[..., 1::2]


def _up(image: np.ndarray) -> np.ndarray:
    """Double both axes by Lanczos interpolation with three lobes."""
    for axis in (0, 1):
        phases = []
        for shift in (-0.25, 0.25):
            taps = np.arange(-3, 4) - shift
            kernel = np.sinc(taps) * np.sinc(taps / 3) * (np.abs(taps) < 3)
            phases.append(ndimage.correlate1d(image, kernel / kernel.sum(), axis))
        doubled = list(image.shape)
        doubled[axis] *= 2
        image = np.stack(phases, axis + 1).reshape(doubled)
    return image
