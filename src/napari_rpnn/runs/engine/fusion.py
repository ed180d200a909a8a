"""One method on one scene: the band loop, with nothing stored."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from napari_rpnn.backend.threads import for_each
from napari_rpnn.backend.transfer import download
from napari_rpnn.backend.workspace import Workspace
from napari_rpnn.events import Band, Event, Iteration, T, Work, observe
from napari_rpnn.methods.base import BandFit, BandState, Method
from napari_rpnn.methods.interpolation import interpolated_cube
from napari_rpnn.methods.model import SceneModel
from napari_rpnn.methods.registry import REGISTRY
from napari_rpnn.methods.rpnn import schedule
from napari_rpnn.methods.tiling import tile_side
from napari_rpnn.notices import Notice, note, notices_from
from napari_rpnn.runs.engine.blocks import Blocks, OpenBlock
from napari_rpnn.runs.engine.error_maps import ErrorMaps
from napari_rpnn.runs.engine.preparation import Preparation
from napari_rpnn.runs.engine.summary import FinishedBand, describe_clipping
from napari_rpnn.runs.inputs.recipe import Recipe, Sliders, sliders_of
from napari_rpnn.scene.geometry import BandModel
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.scene import Scene
from napari_rpnn.scene.windows import relative_window, tiles_in
from napari_rpnn.sensor.calibration import Calibration
from napari_rpnn.sensor.describing import band_notices, calibration_notices
from napari_rpnn.sensor.estimation import calibrate
from napari_rpnn.sensor.screening import Screening
from napari_rpnn.settings import Settings

_NOTABLE_CHANGE = 0.005  # Changed ground is mentioned from this share of the area on, which rounds to 1%.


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
            Of a large scene it is measured on one part of each block.
        clipped: How many values fell below 0 in a band that has none there, and were raised.
        notices: What went wrong on the way.
    """

    band: Band
    sliders: Sliders
    model: BandModel
    state: BandState
    losses: list[tuple[float, float]]
    error: float
    clipped: int
    notices: list[Notice]


@dataclass
class _Tally:
    """What adds up over a band's blocks: `squares` of errors against the cube, their `pixels`, and values `clipped`."""

    squares: float = 0.0
    pixels: float = 0.0
    clipped: int = 0


class Fusion:
    """Fuses the bands of a scene. Creating one measures the sensor model, unless it is given one.

    The rest of the scene model is measured before the first band, unless a `stored` one is given.

    One that is part of a `whole`, as for a preview, shares its device and goes first on it.
    """

    def __init__(
        self,
        scene: Scene,
        settings: Settings,
        calibration: Calibration | None = None,
        whole: "Fusion | None" = None,
        stored: SceneModel | None = None,
    ) -> None:
        self.settings = settings
        self.traits = REGISTRY[settings.method]
        self.workspace: Workspace
        if whole:
            self.workspace = whole.workspace
        else:
            self.workspace = Workspace(settings.device, self.traits.on_device, self.traits.multithreaded)
        if not self.traits.calibrated:
            calibration = Calibration(BandModel(settings.shift or (0.0, 0.0), scene.sensor.mtf))
        self.calibration = calibration or self.workspace.call(
            lambda: calibrate(scene, settings.gain, settings.shift, self.workspace.device)
        )
        #: The model of the cube on the PAN, before any band's own shift and blur.
        self.sensor = self.calibration.sensor(scene.sensor)
        self.screening: Screening = whole.screening if whole else Screening(scene, self.sensor)
        repaired = replace(self.screening.repaired, window=scene.window, grid=scene.grid)
        self.exp = interpolated_cube(repaired, self.sensor)
        #: The scene as the method sees it, without outliers and masked ground.
        self.scene = replace(self.screening.scene, window=scene.window, grid=scene.grid)
        self.order = self.scene.order(settings.direction)
        self._gaps = schedule.gaps(self.scene.centres, self.scene.usable, self.order)
        self.preparation: Preparation
        if whole and self.traits.blockwise:
            self.preparation = whole.preparation
        else:
            self.preparation = Preparation(self.scene, settings, self.calibration, self.workspace, stored)
        self._errors = ErrorMaps(self.screening, self.preparation) if self.traits.predicts_error else None
        self._blocks: Blocks | None = None
        self._cropped: Fusion | None = None
        self._urgent = whole is not None
        #: What was assumed about the pair, and what was found of its sensor.
        self.notices = self.workspace.call(lambda: self._notices(self.preparation.unprepared()), self._urgent)

    def cropped(self, window: Window) -> "Fusion":
        """Return the fusion of a window of the result. The latest is kept, with its blocks."""
        scene = self.scene.crop(window)
        part = self._cropped
        if part is None or part.scene.window != scene.window:
            part = Fusion(scene, self.settings, self.calibration, whole=self)
            self._cropped = part
        return part

    def prepare(self) -> Work[Method]:
        """Do the work that all bands share, once."""
        return self._attempt(self.preparation.method)

    def error(self, index: int, model: BandModel, beta: float, fused: LazyCube) -> LazyCube | None:
        """Return the standard error of a band's `fused` image, both (1, row, col), unread. Not every method has one."""
        if self._errors is None:
            return None
        return self._errors.of_band(index, model, beta, fused, self.scene.window)

    def iterations(self, index: int, alpha: float) -> int:
        """Return the number of iterations that a band is tuned for."""
        return schedule.iterations(self._gaps[index], alpha) if self.traits.tuned and index in self._gaps else 0

    def fuse_bands(
        self,
        indices: Iterable[int],
        recipe: Recipe,
        keep: Callable[[list[BandResult]], object],
        state: BandState | None = None,
        sliders: Callable[[], Sliders] | None = None,
        finished: dict[int, FinishedBand] | None = None,
    ) -> Work[None]:
        """Fuse bands in turn, each from the state of the one before, and yield every event.

        Args:
            indices: The bands, in the order of fusing.
            recipe: Tells which bands have sliders of their own, and which were then retuned.
            keep: Is given each band as it was tuned and, if so, as it was retuned, before its `Band` is yielded.
            state: The state propagated by the band before the first.
            sliders: Gives the sliders for any other band, at its start. By default they are those of the settings.
            finished: The bands that are finished already, for the summary at the end.
        """
        yield from self.prepare()  # Before any notice, so that an input error is the only message.
        yield from self.notices
        yield self.workspace.report
        finished = dict(finished or {})
        for index in indices:
            number = int(self.scene.numbers[index])
            usual = sliders() if sliders else sliders_of(self.settings)
            versions = []
            for band_sliders in (recipe.tuned.get(number, usual), recipe.retuned.get(number)):
                if band_sliders is not None:
                    versions.append((yield from self.fuse_band(index, band_sliders, state or {})))
            keep(versions)
            state = versions[0].state
            finished[index] = FinishedBand(versions[-1].model, versions[-1].clipped)
            yield versions[-1].band
            del versions  # A band of a large scene takes much of the memory.
        models = {index: band.model for index, band in finished.items()}
        registered = band_notices(self.scene, self.calibration.model, models)
        clipped = describe_clipping(self.scene, finished)
        yield from notices_from([self.screening.report(list(finished)), *registered, clipped])

    def fuse_band(self, index: int, sliders: Sliders, state: BandState, steps: int | None = None) -> Work[BandResult]:
        """Fuse one band from `state`. The `Band` is returned in the result, not yielded."""
        seen: list[Event] = []
        work = self._attempt(partial(self._fuse, index, sliders, state, steps))
        result = yield from observe(work, seen.append)
        return replace(result, notices=[event for event in seen if isinstance(event, Notice)])

    def release(self) -> None:
        """Drop the blocks that are kept between bands. They are made again if they are needed."""
        self._blocks = None
        self._cropped = None

    def _attempt(self, work: Callable[[], Work[T]]) -> Work[T]:
        return self.workspace.attempt(work, self.release, self._urgent)

    def _notices(self, method: Method) -> list[Notice]:
        notes = [*self.scene.notes, *method.notes()]
        if (changed := method.sample.changed) >= _NOTABLE_CHANGE:
            text = (
                f"On about {changed:.0%} of the area the sharp image shows what the cube does not, such as clouds or "
                "changed fields. Its detail is left out there."
            )
            notes.append(note("changed-ground", text))
        return notices_from(notes) + calibration_notices(self.scene, self.calibration)

    def _fuse(self, index: int, sliders: Sliders, state: BandState, steps: int | None) -> Work[BandResult]:
        settings = replace(self.settings, **sliders)
        scene = self.scene
        method = yield from self.preparation.method()
        if not scene.usable[index]:  # The base class only interpolates.
            method = Method(method.sample, method.model, settings, self.workspace)
        if steps is None:
            steps = self.iterations(index, settings.alpha)
        seen: list[Event] = []
        fit = yield from observe(method.fit(index, settings, state, steps), seen.append)
        if self._blocks is None or not self._blocks.suits(settings.sigma):
            self._blocks = Blocks(scene, self.screening, self.preparation, settings.sigma)
        image = np.empty(scene.shape[1:], np.float32)
        tally = _Tally()
        for block in self._blocks:
            yield from self._fuse_block(method, block, index, fit, image, tally)
            del block  # Or two blocks would be in memory while the next is read.
        if scene.outside is not None:
            image[scene.outside] = np.nan
        model = fit.model
        error = self.error(index, model, settings.beta, LazyCube.wrap(image[None]))
        predict = None if error is None else lambda: error[0]
        number = int(scene.numbers[index])
        wavelength = scene.wavelength(index)
        return BandResult(
            band=Band(index, number, wavelength, image, model.shift, model.mtf_nyquist, predict),
            sliders=sliders,
            model=model,
            state=fit.state if settings.propagate else {},
            losses=[(event.spectral, event.spatial) for event in seen if isinstance(event, Iteration)],
            error=math.sqrt(tally.squares / max(tally.pixels, 1)),
            clipped=tally.clipped,
            notices=[],
        )

    def _fuse_block(
        self, method: Method, block: OpenBlock, index: int, fit: BandFit, image: np.ndarray, tally: _Tally
    ) -> Work[None]:
        """Fill a block's window of the result's `image`, and add to the band's `tally`."""
        canvas = block.canvas(fit.model)
        lowest = self.screening.survey(index).lowest
        band = fit.band
        if canvas.moved is not method.sample:
            band = canvas.moved.band(index, (band.mean, band.scale))
        made = yield from method.apply(canvas, band, fit)
        squares, pixels = block.errors(made, band)
        valid = block.valid(band)
        zero = -band.mean / band.scale  # The data's 0, in the standardised units of `made`.
        clipped: list[int] = []  # A count for each tile, since tiles are on several threads.

        def store_tile(tile: Window) -> None:
            place = relative_window(tile, canvas.window)
            values = made[tile].mul(band.scale).add_(band.mean)
            if lowest >= 0 and values.min() < 0:
                below = values < 0 if valid is None else (values < 0) & valid[place]
                clipped.append(int(below.count_nonzero()))
                values = method.above(zero, made, tile).mul_(band.scale)
            if valid is not None:
                values.masked_fill_(~valid[place], torch.nan)
            image[block.window][place] = download(values)

        for_each(store_tile, tiles_in(canvas.window, tile_side(method.device)), method.device)
        if block.masked is not None:
            plain = self.exp[index, *block.window]
            np.copyto(image[block.window], plain, where=block.masked | np.isnan(plain))
        if block.flagged is not None:
            np.copyto(image[block.window], self.exp[index, *block.window], where=block.flagged)
        tally.squares += float(squares)
        tally.pixels += float(pixels)
        tally.clipped += sum(clipped)
