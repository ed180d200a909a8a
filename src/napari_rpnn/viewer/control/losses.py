"""The two losses of a finished band and of its EXP, measured alike, so that any method can be held against EXP."""

from typing import NamedTuple

import numpy as np

from napari_rpnn.events import Progress, Work
from napari_rpnn.quality.preview import window_of
from napari_rpnn.runs.run import Run
from napari_rpnn.runs.store.band_files import BandRecord
from napari_rpnn.scene.lazy import LazyCube, Window

_SIDE = 192
_SEARCH_SIDE = 64


class BandLosses(NamedTuple):
    """Each loss is (spectral, spatial).

    The spectral loss is the mean absolute difference between the degraded image and the input band, in standard
    deviations of that band. The spatial loss is 1 less the mean size of the image's correlation with the sharp image,
    in windows of one cube pixel.
    """

    record: BandRecord
    exp: tuple[float, float]
    fused: tuple[float, float]


def measure_losses(run: Run, known: dict[int, BandLosses]) -> Work[None]:
    """Add to `known` each usable band that is new or was fused again."""
    for index, made in run.records.items():
        if run.scene.usable[index] and not (index in known and known[index].record is made[-1]):
            known[index] = _of_band(run, index, made[-1])
            yield Progress("Measuring", len(known) / len(run.fused))


def _of_band(run: Run, index: int, record: BandRecord) -> BandLosses:
    from napari_rpnn.backend.threads import one_thread
    from napari_rpnn.quality.maps import pan_correlation
    from napari_rpnn.sensor.observation import degraded

    scene = run.scene
    window = _valid_window(run.fused.select([index]))
    on_pan = scene.on_pan(window)
    coarse = run.fusion.sensor.cube_window(on_pan)
    band = scene.cube[index, *coarse]
    exp = run.exp[index, *window]
    guide = _best_mix(scene.sharp[:, *on_pan], exp)
    band_sensor = run.fusion.calibration.sensor(scene.sensor, run.models.get(index))
    spread = np.sqrt(_mean(np.square(band - _mean(band)))) or np.nan
    losses = []
    with one_thread():
        for image, sensor in ((exp, run.fusion.sensor), (run.fused[index, *window], band_sensor)):
            seen = degraded(LazyCube.wrap(image[None]), sensor.crop(coarse, on_pan))[0]
            correlation = pan_correlation(image, guide, max(scene.sensor.whole_ratio, 3))
            losses.append((_mean(np.abs(seen - band)) / spread, 1 - _mean(np.abs(correlation))))
    return BandLosses(record, *losses)


def _valid_window(image: LazyCube) -> Window:
    """Return a small window about the valid pixel that is nearest to the centre."""
    step = 1 + max(image.shape[1:]) // _SEARCH_SIDE
    centre = np.array(image.shape[1:]) // 2
    valid = step * np.argwhere(np.isfinite(image[0, ::step, ::step]))
    if len(valid):
        centre = valid[np.square(valid - centre).sum(1).argmin()]
    top, left = (centre - _SIDE // 2).tolist()
    return window_of((top, left, _SIDE, _SIDE), image.shape[1:])


def _best_mix(sharp: np.ndarray, exp: np.ndarray) -> np.ndarray:
    """Return the mix of the sharp bands, (band, row, col), that is most like EXP, (row, col)."""
    valid = np.isfinite(sharp).all(0) & np.isfinite(exp)
    if len(sharp) == 1 or not valid.any():
        return sharp[0]
    columns = sharp[:, valid] - sharp[:, valid].mean(1, keepdims=True)
    return np.tensordot(np.linalg.lstsq(columns.T, exp[valid])[0], sharp, 1)


def _mean(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(known.mean()) if known.size else np.nan
