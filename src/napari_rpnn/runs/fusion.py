"""One method on one scene: the band loop, with nothing stored."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from napari_rpnn.backend import devices
from napari_rpnn.backend.threads import one_thread, single_threaded
from napari_rpnn.events import Band, Event, Iteration, Notice, T, Work, notices_from, observe
from napari_rpnn.methods.base import BandState, Method
from napari_rpnn.methods.interpolation import finish_image, footprint, interpolated_cube
from napari_rpnn.methods.registry import REGISTRY
from napari_rpnn.methods.rpnn import schedule
from napari_rpnn.runs.blocks import Blocks
from napari_rpnn.runs.recipe import Recipe, Sliders
from napari_rpnn.scene.geometry import BandModel
from napari_rpnn.scene.scene import Scene
from napari_rpnn.sensor.calibration import Calibration, describe_bands
from napari_rpnn.sensor.estimation import calibrate
from napari_rpnn.sensor.resample import degrade
from napari_rpnn.settings import Settings

_NOTABLE_CHANGE = 0.005


@dataclass(frozen=True, eq=False)
class BandResult:
    """A fused band and how it was made.

    Attributes:
        band: The band.
        sliders: Its alpha, sigma and beta.
        model: Its shift and blur.
        state: The tuned parameters that are propagated to the next band.
        losses: The spectral and the spatial loss at each iteration.
        error: The RMS difference between the degraded result and the input, over the input's standard deviation.
        notices: What went wrong on the way.
    """

    band: Band
    sliders: Sliders
    model: BandModel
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
        if not self.traits.calibrated:
            calibration = Calibration(BandModel(settings.shift or (0.0, 0.0), scene.sensor.mtf))
        self.calibration = calibration or calibrate(scene, settings.gain, settings.shift)
        #: The model of the cube on the PAN, before any band's own shift and blur.
        self.sensor = self.calibration.sensor(scene.sensor)
        self.exp = interpolated_cube(scene, self.sensor)
        self._blocks = Blocks(scene, self.calibration, self.traits.blockwise)
        self.method: Method = self.traits.load()(self._blocks.pair, settings, self.device)
        self._prepared = False
        self.order = scene.order(settings.direction)
        self._gaps = schedule.gaps(scene.centres, scene.usable, self.order)

    @property
    def notices(self) -> list[Notice]:
        """What was assumed about the pair, and what was found of its sensor."""
        pair, notes = self._blocks.pair, [*self.scene.notes]
        if len(pair.sharp) > 1 and not self.traits.multiband:
            weights = ", ".join(f"{weight:.2f}" for weight in pair.mix.tolist())
            notes.append(
                f"{self.settings.method} needs one sharp band, and takes the mix of the standardised sharp bands "
                f"that best fits the cube: {weights}."
            )
        if pair.changed >= _NOTABLE_CHANGE:
            notes.append(
                f"On about {pair.changed:.0%} of the area the sharp image shows what the cube does not, "
                "and its detail is left out there."
            )
        return notices_from(notes) + notices_from([self.calibration.report])

    def prepare(self) -> Work[None]:
        """Do the work that all bands share, once."""
        if not self._prepared:
            yield from self._threaded(self.method.prepare())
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
        models: dict[int, BandModel] | None = None,
    ) -> Work[None]:
        """Fuse bands in turn, each from the state of the one before, and yield every event.

        Args:
            indices: The bands, in the order of fusing.
            recipe: Tells which bands have sliders of their own, and which were then retuned.
            state: The state propagated by the band before the first.
            sliders: Gives the sliders for any other band, at its start.
            keep: Is given each band as it was tuned and, if so, as it was retuned, before its `Band` is yielded.
            models: Those of the bands that are finished already, for the summary at the end.
        """
        yield from self.prepare()  # Before any notice, so that an input error is the only message.
        yield from self.notices
        models = dict(models or {})
        for index in indices:
            number, versions = int(self.scene.numbers[index]), []
            for own in (recipe.tuned.get(number, sliders()), recipe.retuned.get(number)):
                if own is not None:
                    versions.append((yield from self.fuse_band(index, own, state or {})))
            keep(versions)
            state, models[index] = versions[0].state, versions[-1].model
            yield versions[-1].band
        yield from notices_from([describe_bands(self.scene, self.calibration.model, models)])

    def fuse_band(self, index: int, sliders: Sliders, state: BandState, steps: int | None = None) -> Work[BandResult]:
        """Fuse one band from `state`. The `Band` is returned in the result, not yielded."""
        yield from self.prepare()
        return (yield from self._threaded(self._fuse(index, sliders, state, steps)))

    def _threaded(self, work: Work[T]) -> Work[T]:
        return work if self.traits.multithreaded else single_threaded(work)

    def skip(self, indices: list[int], state: BandState) -> Work[BandState]:
        """Approximate the state that some bands would propagate, for a preview of the band after them."""
        yield from self.prepare()
        return (yield from self._threaded(self.method.skip([i for i in indices if self.scene.usable[i]], state)))

    def _fuse(self, index: int, sliders: Sliders, state: BandState, steps: int | None) -> Work[BandResult]:
        settings, scene, usable = replace(self.settings, **sliders), self.scene, bool(self.scene.usable[index])
        method = self.method if usable else Method(self._blocks.pair, settings, self.device)
        steps = self.iterations(index, settings.alpha) if steps is None else steps
        seen: list[Event] = []
        fit = yield from observe(method.fit(index, settings, state, steps), seen.append)
        image, squares, pixels = np.empty(scene.shape[1:], np.float32), 0.0, 0.0
        for window, block in self._blocks:
            block, on_pan = block.under(fit.model), scene.on_pan(window)
            band, in_block = (
                block.band(index, fit.statistics, guided=usable and settings.method != "exp"),
                block.locate(on_pan),
            )
            if fit.exact:
                made = fit.exact.image(block, band)
            else:
                made = yield from observe(method.apply(block, band, fit, in_block), seen.append)
            coarse = block.window_sensor.cube_window(in_block)
            squares += float(((degrade(made, block.sensor) - band.values).square() * band.weight)[coarse].sum())
            pixels += float(band.weight[coarse].sum())
            covered = block.reference.remember("footprint", partial(footprint, scene.sensor, self.sensor, on_pan))
            values = made[in_block].mul_(band.scale).add_(band.mean)
            image[window] = finish_image(values, band.lowest, block.valid(band, in_block), covered)
        model = fit.model
        return BandResult(
            Band(index, int(scene.numbers[index]), scene.wavelength(index), image, model.shift, model.mtf_nyquist),
            sliders,
            model,
            fit.state if settings.propagate else {},
            [(event.spectral, event.spatial) for event in seen if isinstance(event, Iteration)],
            math.sqrt(squares / max(pixels, 1)),
            [event for event in seen if isinstance(event, Notice)],
        )
