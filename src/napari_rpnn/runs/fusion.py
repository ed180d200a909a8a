"""One method on one scene: the band loop, with nothing stored."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from napari_rpnn.backend.transfer import download
from napari_rpnn.backend.workspace import Workspace
from napari_rpnn.events import Band, Event, Iteration, Notice, T, Work, notices_from, observe
from napari_rpnn.methods.base import BandFit, BandState, Method
from napari_rpnn.methods.interpolation import finish_image, footprint, interpolated_cube
from napari_rpnn.methods.jitter import jitter_of
from napari_rpnn.methods.pair import Pair
from napari_rpnn.methods.registry import REGISTRY
from napari_rpnn.methods.restraint import restrain
from napari_rpnn.methods.rpnn import schedule
from napari_rpnn.runs.blocks import Blocks
from napari_rpnn.runs.preparation import Preparation
from napari_rpnn.runs.recipe import Recipe, Sliders
from napari_rpnn.scene.geometry import BandModel
from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.scene import Scene
from napari_rpnn.sensor.calibration import Calibration, describe_bands
from napari_rpnn.sensor.estimation import calibrate
from napari_rpnn.sensor.resample import degrade
from napari_rpnn.sensor.screening import Screening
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
    """Fuses the bands of a scene. Creating one measures the sensor model, unless it is given one.

    One that is part of a `whole`, as for a preview, shares its device and goes first on it.
    """

    def __init__(
        self, scene: Scene, settings: Settings, calibration: Calibration | None = None, whole: "Fusion | None" = None
    ) -> None:
        self.settings, self.traits = settings, REGISTRY[settings.method]
        self.workspace: Workspace = (
            whole.workspace if whole else Workspace(settings.device, self.traits.on_device, self.traits.multithreaded)
        )
        if not self.traits.calibrated:
            calibration = Calibration(BandModel(settings.shift or (0.0, 0.0), scene.sensor.mtf))
        self.calibration = calibration or self.workspace.call(
            lambda: calibrate(scene, settings.gain, settings.shift, self.workspace.device)
        )
        #: The model of the cube on the PAN, before any band's own shift and blur.
        self.sensor = self.calibration.sensor(scene.sensor)
        self.screening: Screening = whole.screening if whole else Screening(scene, self.sensor)
        self.exp = interpolated_cube(
            replace(self.screening.repaired, window=scene.window, grid=scene.grid), self.sensor
        )
        #: The scene as the method sees it, without outliers and masked ground.
        self.scene = scene = replace(self.screening.scene, window=scene.window, grid=scene.grid)
        self.order = scene.order(settings.direction)
        self._gaps = schedule.gaps(scene.centres, scene.usable, self.order)
        self.preparation: Preparation = (
            whole.preparation
            if whole and self.traits.blockwise
            else Preparation(scene, settings, self.calibration, self.workspace)
        )
        self._blocks: Blocks | None = None
        self._cropped: Fusion | None = None
        self._urgent = whole is not None
        #: What was assumed about the pair, and what was found of its sensor.
        self.notices = self.workspace.call(lambda: self._notices(self.preparation.pair()), self._urgent)

    def cropped(self, window: Window) -> "Fusion":
        """Return the fusion of a window of the result. The latest is kept, with its blocks."""
        scene, part = self.scene.crop(window), self._cropped
        if part is None or part.scene.window != scene.window:
            part = self._cropped = Fusion(scene, self.settings, self.calibration, self)
        return part

    def prepare(self) -> Work[Method]:
        """Do the work that all bands share, once."""
        return self._attempt(self.preparation.method)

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
        yield Notice(self.workspace.report)
        models = dict(models or {})
        for index in indices:
            number, versions = int(self.scene.numbers[index]), []
            for own in (recipe.tuned.get(number, sliders()), recipe.retuned.get(number)):
                if own is not None:
                    versions.append((yield from self.fuse_band(index, own, state or {})))
            keep(versions)
            state, models[index] = versions[0].state, versions[-1].model
            yield versions[-1].band
            del versions  # A band of a large scene takes much of the memory.
        yield from notices_from(
            [self.screening.report(list(models)), describe_bands(self.scene, self.calibration.model, models)]
        )

    def fuse_band(self, index: int, sliders: Sliders, state: BandState, steps: int | None = None) -> Work[BandResult]:
        """Fuse one band from `state`. The `Band` is returned in the result, not yielded."""
        seen: list[Event] = []
        result = yield from observe(self._attempt(partial(self._fuse, index, sliders, state, steps)), seen.append)
        return replace(result, notices=[event for event in seen if isinstance(event, Notice)])

    def skip(self, indices: list[int], state: BandState) -> Work[BandState]:
        """Approximate the state that some bands would propagate, for a preview of the band after them."""

        def work() -> Work[BandState]:
            method = yield from self.preparation.method()
            return (yield from method.skip([index for index in indices if self.scene.usable[index]], state))

        return self._attempt(work)

    def _attempt(self, work: Callable[[], Work[T]]) -> Work[T]:
        def release() -> None:
            self._blocks = self._cropped = None

        return self.workspace.attempt(work, release, self._urgent)

    def _notices(self, pair: Pair) -> list[Notice]:
        notes = [*self.scene.notes]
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
        if self.traits.restrained and (jitter := jitter_of(pair)):
            notes.append(
                f"Jitter, as from resampling, adds {jitter.share:.0%} to the power of the cube's finest detail, "
                f"and {jitter.removed(self.settings.beta):.0%} of it is taken out."
            )
        return notices_from(notes) + notices_from([self.calibration.report])

    def _fuse(self, index: int, sliders: Sliders, state: BandState, steps: int | None) -> Work[BandResult]:
        settings, scene, usable = replace(self.settings, **sliders), self.scene, bool(self.scene.usable[index])
        method = yield from self.preparation.method()
        method = method if usable else Method(method.pair, settings, self.workspace)
        steps = self.iterations(index, settings.alpha) if steps is None else steps
        seen: list[Event] = []
        fit = yield from observe(method.fit(index, settings, state, steps), seen.append)
        if self._blocks is None or self._blocks.outdated:
            self._blocks = Blocks(scene, method.pair, self.traits.blockwise, self.workspace)
        image, sums = np.empty(scene.shape[1:], np.float32), torch.zeros(2, device=method.device)
        for window, block in self._blocks:
            sums += yield from self._fuse_block(method, block.under(fit.model), index, fit, window, image)
        (squares, pixels), model = sums.tolist(), fit.model
        return BandResult(
            Band(index, int(scene.numbers[index]), scene.wavelength(index), image, model.shift, model.mtf_nyquist),
            sliders,
            model,
            fit.state if settings.propagate else {},
            [(event.spectral, event.spatial) for event in seen if isinstance(event, Iteration)],
            math.sqrt(squares / max(pixels, 1)),
            [],
        )

    def _fuse_block(
        self, method: Method, block: Pair, index: int, fit: BandFit, window: Window, image: np.ndarray
    ) -> Work[torch.Tensor]:
        """Fill a window of the result's `image`. Return its sum of squared errors against the cube, and their count."""
        scene, on_pan = self.scene, self.scene.on_pan(window)
        band, inside = block.band(index, fit.statistics, guided=type(method) is not Method), block.locate(on_pan)
        made = fit.exact.image(block, band) if fit.exact else (yield from method.apply(block, band, fit, inside))
        coarse, survey = block.window_sensor.cube_window(inside), self.screening.survey(index)
        if self.traits.restrained and not fit.exact and type(method) is not Method:
            restrain(made, block, band, survey)
        errors = (degrade(made, block.sensor) - band.values).square() * band.weight
        covered = block.reference.remember(
            "footprint", partial(footprint, scene.sensor, self.sensor, on_pan, block.device)
        )
        values = made[inside].mul_(band.scale).add_(band.mean)
        masked = block.reference.remember("masked", partial(self.screening.only_interpolated, on_pan))
        # A cube pixel that is partly masked is inpainted, and the clear part of its ground is sharpened.
        valid = block.valid(band, inside) if masked is None else block.pan_valid[inside]
        image[window] = download(finish_image(values, survey.lowest, valid, covered))
        if masked is not None:
            plain = self.exp[index, *window]
            np.copyto(image[window], plain, where=masked | np.isnan(plain))
        return torch.stack([errors[coarse].sum(), band.weight[coarse].sum()])
