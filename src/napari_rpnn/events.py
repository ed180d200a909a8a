"""The stream that a run yields, and that the dock, the command line and the API consume."""

import logging
import warnings
import weakref
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import InitVar, dataclass
from functools import cache
from typing import TypeVar

import numpy as np

from napari_rpnn.errors import ResultWarning
from napari_rpnn.notices import Notice


@dataclass(frozen=True)
class Progress:
    """The progress of a long step, of which `fraction` (0 to 1) is done."""

    stage: str
    fraction: float


@dataclass(frozen=True)
class Iteration:
    """The two losses at `step` (from 0) of `steps`, in tuning band `index` of the result."""

    index: int
    step: int
    steps: int
    spectral: float
    spatial: float


@dataclass(frozen=True, eq=False)
class Band:
    """Band `index` (from 0) of the result.

    Attributes:
        index: Its place in the result, whose bands ascend in wavelength.
        number: Its number in the input, from 1.
        wavelength: In nm, or None where the input has none.
        image: Shape (row, col) on the PAN's grid, float32, in the input's units, with NaN for nodata.
        shift: The misregistration used for it, in PAN pixels down and right, as a mean over the scene.
        mtf_nyquist: The MTF at the cube's Nyquist frequency that was used for it.
    """

    index: int
    number: int
    wavelength: float | None
    image: np.ndarray
    shift: tuple[float, float] | None = None
    mtf_nyquist: float | None = None
    # Not a field, so that a band can still be pickled and turned into a dict.
    _predict: InitVar[Callable[[], np.ndarray] | None] = None

    def __post_init__(self, _predict: Callable[[], np.ndarray] | None) -> None:
        vars(self)["_predict"] = cache(_predict) if _predict else None

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_predict": None}

    @property
    def error(self) -> np.ndarray | None:
        """The predicted standard error of each pixel of `image`, in its units. None for a method that has none.

        It is computed when it is first read, from `image` and the inputs. A copy that was pickled has none.
        """
        predict = vars(self)["_predict"]
        return predict() if predict else None


Event = Notice | Progress | Iteration | Band

_log = logging.getLogger("napari_rpnn")

T = TypeVar("T")
#: Work that yields events, so that it can be shown, paused and stopped, and then returns a result.
Work = Generator[Event, None, T]


def finish(work: Generator[object, None, T]) -> T:
    """Run the work to completion, discarding its events, and return its result."""
    try:
        while True:
            next(work)
    except StopIteration as end:
        return end.value


def observe(work: Work[T], see: Callable[[Event], object]) -> Work[T]:
    """Run the work, passing each event to the callback `see` as well as yielding it."""
    with closing(work):
        while True:
            try:
                event = next(work)
            except StopIteration as end:
                return end.value
            see(event)
            yield event
            del event  # Or a band's image would stay in memory while the next is fused.


def with_progress(steps: Generator[float, None, T], stage: str) -> Work[T]:
    """Run work that yields only the fraction done, as a `stage` of that name."""
    with closing(steps):
        while True:
            try:
                fraction = next(steps)
            except StopIteration as end:
                return end.value
            yield Progress(stage, fraction)


def warn_if_dropped(work: Work[T], message: str) -> Work[T]:
    """Return the same work, which gives a `RuntimeWarning` if it is dropped without having been iterated."""

    def watched() -> Work[T]:
        reminder.detach()
        return (yield from work)

    steps = watched()
    reminder = weakref.finalize(steps, warnings.warn, message, RuntimeWarning, stacklevel=3)
    return steps


def complete(work: Work[T]) -> T:
    """Run the work to completion. Log its notices, and raise its doubts as warnings at the caller's line."""

    def report(event: Event) -> None:
        if isinstance(event, Notice):
            _log.info(event.text)
            if event.doubt:  # The frames between are those of `observe`, `finish`, `complete` and its caller.
                warnings.warn(event.text, ResultWarning, stacklevel=6)

    return finish(observe(work, report))
