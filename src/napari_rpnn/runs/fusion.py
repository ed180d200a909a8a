"""One method on one scene: the band loop, with nothing stored."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

from napari_rpnn.backend import devices
from napari_rpnn.backend.threads import one_thread, single_threaded
from napari_rpnn.events import Band, Event, Iteration, Notice, T, Work, notices_from, observe
from napari_rpnn.methods.base import BandState, Method
from napari_rpnn.methods.pair import Pair, weighted_mean
from napari_rpnn.methods.registry import REGISTRY
from napari_rpnn.methods.rpnn import schedule
from napari_rpnn.runs.recipe import Recipe, Sliders
from napari_rpnn.scene.scene import Scene
from napari_rpnn.sensor.estimation import Calibration, calibrate
from napari_rpnn.sensor.resample import degrade
from napari_rpnn.settings import Settings


@dataclass(frozen=True, eq=False)
class BandResult:
    """A fused band and how it was made.

    Attributes:
        band: The band.
        sliders: Its alpha, sigma and beta.
        state: The tuned parameters that it hands to the next band.
        losses: The spectral and the spatial loss at each iteration.
        error: The RMS difference between the degraded result and the input, over the input's standard deviation.
        notices: What went wrong on the way.
    """

    band: Band
    sliders: Sliders
    state: BandState
    losses: list[tuple[float, float]]
    error: float
    notices: list[Notice]


class Fusion:
    """Fuses the bands of a scene. Creating one measures the sensor model, unless it is given one."""

    @one_thread()
    def __init__(self, scene: Scene, settings: Settings, calibration: Calibration | None = None) -> None:
        self.scene, self.settings, self.traits = scene, settings, REGISTRY[settings.method]
        self.device = devices.choose(settings.device)
        if self.traits.calibrated:
            calibration = calibration or calibrate(scene, settings.gain, settings.shift)
            sensor = calibration.applied(scene.sensor)
        else:
            down, right = settings.shift or (0, 0)
            calibration, sensor = None, scene.sensor.shifted(down, right, scene.sensor.gain)
        self.calibration, self.pair = calibration, Pair(scene, sensor)
        self._method: Method = self.traits.load()(
            self.pair, calibration.misfit if calibration else None, settings, self.device
        )
        self._prepared = False
        self.order = scene.order(settings.direction)
        self._gaps = schedule.gaps(scene.centres, scene.usable, self.order)

    @property
    def notices(self) -> list[Notice]:
        """What was assumed about the pair, and what was found of its sensor."""
        return notices_from(self.scene.notes) + notices_from([self.calibration.report] if self.calibration else [])

    @property
    def sensor_model(self) -> dict[str, Any]:
        """The sensor model in use, as exports record it."""
        shift = self.calibration.shift if self.calibration else self.settings.shift or (0.0, 0.0)
        return {"mtf_nyquist": self.pair.sensor.gain, "shift": list(shift)}

    def prepare(self) -> Work[None]:
        """Do the work that all bands share, once."""
        if not self._prepared:
            yield from self._threaded(self._method.prepare())
            self._prepared = True

    def iterations(self, index: int, alpha: float) -> int:
        """Return the number of iterations that a band is tuned for."""
        return schedule.iterations(self._gaps[index], alpha) if self.traits.tuned and index in self._gaps else 0

    def fuse_bands(
        self,
        indices: Iterable[int],
        recipe: Recipe,
        state: BandState | None = None,
        sliders: Callable[[], Sliders] = dict,
        keep: Callable[[list[BandResult]], object] = len,
    ) -> Work[None]:
        """Fuse bands in turn, each from the state of the one before, and yield every event.

        Args:
            indices: The bands, in the order of fusing.
            recipe: Tells which bands have sliders of their own, and which were then retuned.
            state: What the band before the first handed on.
            sliders: Gives the sliders for any other band, at its start.
            keep: Is given each band as it was tuned and, if so, as it was retuned, before its `Band` is yielded.
        """
        yield from self.prepare()  # It may yet refuse, and then the refusal should be all that is said.
        yield from self.notices
        for index in indices:
            number, versions = int(self.scene.numbers[index]), []
            for own in (recipe.tuned.get(number, sliders()), recipe.retuned.get(number)):
                if own is not None:
                    versions.append((yield from self.fuse_band(index, own, state or {})))
            keep(versions)
            state = versions[0].state
            yield versions[-1].band

    def fuse_band(self, index: int, sliders: Sliders, state: BandState, steps: int | None = None) -> Work[BandResult]:
        """Fuse one band from `state`. The `Band` is returned in the result, not yielded."""
        yield from self.prepare()
        return (yield from self._threaded(self._fuse(index, sliders, state, steps)))

    def _threaded(self, work: Work[T]) -> Work[T]:
        return work if self.traits.multithreaded else single_threaded(work)

    def _fuse(self, index: int, sliders: Sliders, state: BandState, steps: int | None) -> Work[BandResult]:
        settings, scene, pair = replace(self.settings, **sliders), self.scene, self.pair
        usable = bool(scene.usable[index])
        band = pair.band(index, guided=usable and settings.method != "exp")
        method = self._method if usable else Method(pair, None, settings, self.device)
        steps = self.iterations(index, settings.alpha) if steps is None else steps
        seen: list[Event] = []
        image, after = yield from observe(method.fuse(band, settings, state, steps), seen.append)
        error = float(weighted_mean((degrade(image, pair.sensor) - band.values).square(), band.weight).sqrt())
        return BandResult(
            Band(index, int(scene.numbers[index]), scene.wavelength(index), pair.in_units(band, image)),
            sliders,
            after if settings.propagate else {},
            [(event.spectral, event.spatial) for event in seen if isinstance(event, Iteration)],
            error,
            [event for event in seen if isinstance(event, Notice)],
        )
