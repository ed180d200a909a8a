"""One method on one scene, band by band, with nothing stored."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from napari_rpnn.backend import devices
from napari_rpnn.backend.threads import one_thread, single_threaded
from napari_rpnn.events import Band, Event, Iteration, Notice, T, Work, observe
from napari_rpnn.methods.base import Method, State
from napari_rpnn.methods.baselines.learned import Learned
from napari_rpnn.methods.baselines.multiresolution import Awlp, Morphological, MtfGlp
from napari_rpnn.methods.baselines.substitution import AdaptiveGramSchmidt, GramSchmidt
from napari_rpnn.methods.injection import Inject
from napari_rpnn.methods.pair import Pair, mean
from napari_rpnn.methods.rpnn import schedule
from napari_rpnn.methods.rpnn.default import Rpnn
from napari_rpnn.methods.rpnn.paper import PaperRpnn
from napari_rpnn.runs.recipe import Recipe, Sliders
from napari_rpnn.scene.scene import Scene
from napari_rpnn.sensor.estimation import Calibration, calibrate
from napari_rpnn.sensor.resample import degrade
from napari_rpnn.settings import LEARNED, TUNED, Settings

METHODS: dict[str, type[Method]] = {
    "rpnn": Rpnn,
    "rpnn-paper": PaperRpnn,
    "inject": Inject,
    "exp": Method,
    "gs": GramSchmidt,
    "gsa": AdaptiveGramSchmidt,
    "awlp": Awlp,
    "mtf-glp": MtfGlp,
    "mf": Morphological,
    **dict.fromkeys(LEARNED, Learned),
}


@dataclass(frozen=True, eq=False)
class Outcome:
    """A fused band and how it went.

    Attributes:
        band: The band.
        state: What it hands to the next.
        losses: The spectral and the spatial loss at each iteration.
        error: The RMS difference between the degraded result and the input, as a share of the input's deviation.
        notices: What went wrong on the way.
    """

    band: Band
    state: State
    losses: list[tuple[float, float]]
    error: float
    notices: list[str]


class Fusion:
    """Measures the sensor model, unless it is given one, and does the PAN's share of the work."""

    @one_thread()
    def __init__(self, scene: Scene, settings: Settings, calibration: Calibration | None = None) -> None:
        self.scene, self.settings = scene, settings
        self.device = devices.choose(settings.device)
        kind = METHODS[settings.method]
        if kind.measured:
            calibration = calibration or calibrate(scene, settings.gain, settings.shift)
            sensor = calibration.applied(scene.sensor)
        else:
            down, right = settings.shift or (0, 0)
            calibration, sensor = None, scene.sensor.shifted(down, right, scene.sensor.gain)
        self.calibration, self.pair = calibration, Pair(scene, sensor)
        self._method = kind(self.pair, calibration.misfit if calibration else None, settings, self.device)
        self._prepared = False
        self.order = scene.order(settings.direction)
        self._gaps = schedule.gaps(scene.centres, scene.usable, self.order)

    def prepare(self) -> Work[None]:
        """Do the work that all bands share, once."""
        if not self._prepared:
            yield from self._threaded(self._method.prepare())
            self._prepared = True

    def opening(self) -> Work[None]:
        """Prepare, which may yet refuse. Then say all that was assumed, as one notice, and the sensor model."""
        yield from self.prepare()
        if self.scene.notes:
            yield Notice(" ".join(self.scene.notes))
        if self.calibration:
            yield Notice(self.calibration.report)

    def steps(self, index: int, alpha: float) -> int:
        """The number of iterations that a band is tuned for."""
        tuned = self.settings.method in TUNED and index in self._gaps
        return schedule.iterations(self._gaps[index], alpha) if tuned else 0

    def fuse(self, index: int, sliders: Sliders, state: State, steps: int | None = None) -> Work[Outcome]:
        """Fuse one band from `state`. The `Band` is returned in the outcome, not yielded."""
        yield from self.prepare()
        return (yield from self._threaded(self._fuse(index, sliders, state, steps)))

    def _threaded(self, work: Work[T]) -> Work[T]:
        return work if self._method.split else single_threaded(work)

    def _fuse(self, index: int, sliders: Sliders, state: State, steps: int | None) -> Work[Outcome]:
        settings, scene, pair = replace(self.settings, **sliders), self.scene, self.pair
        usable = bool(scene.usable[index])
        band = pair.band(index, guided=usable and settings.method != "exp")
        method = self._method if usable else Method(pair, None, settings, self.device)
        steps = self.steps(index, settings.alpha) if steps is None else steps
        seen: list[Event] = []
        image, after = yield from observe(method.fuse(band, settings, state, steps), seen.append)
        error = float(mean((degrade(image, pair.sensor) - band.values).square(), band.weight).sqrt())
        return Outcome(
            Band(index, int(scene.numbers[index]), scene.wavelength(index), pair.in_units(band, image)),
            after if settings.propagate else {},
            [(event.spectral, event.spatial) for event in seen if isinstance(event, Iteration)],
            error,
            [event.text for event in seen if isinstance(event, Notice)],
        )

    def versions(
        self, index: int, recipe: Recipe, sliders: Sliders, state: State
    ) -> Work[list[tuple[Sliders, Outcome]]]:
        """A band as the recipe has it: as it was tuned, and then as it was retuned, if it was."""
        number, made = int(self.scene.numbers[index]), []
        for own in (recipe.tuned.get(number, sliders), recipe.retuned.get(number)):
            if own is not None:
                made.append((own, (yield from self.fuse(index, own, state))))
        return made


def stream(fusion: Fusion, recipe: Recipe) -> Iterator[Event]:
    """Every event of a whole run."""
    yield from fusion.opening()
    state: State = {}
    for index in fusion.order[: recipe.count]:
        made = yield from fusion.versions(index, recipe, {}, state)
        state = made[0][1].state
        yield made[-1][1].band
        del made  # Or the band would stay in memory while the next is made.
