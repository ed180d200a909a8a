"""The stream that a run yields, and that the dock, the command line and the API consume."""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from napari_rpnn.errors import Doubt


@dataclass(frozen=True)
class Notice:
    """Something that was assumed, measured or left out. `doubt` marks a guess that may spoil the result."""

    text: str
    doubt: bool = False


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


Event = Notice | Progress | Iteration | Band

T = TypeVar("T")
#: Work that yields events, so that it can be shown, paused and stopped, and then returns a result.
Work = Generator[Event, None, T]


def notices_from(notes: Sequence[str]) -> list[Notice]:
    """Join notes into at most two notices: the plain ones, and the doubts."""
    notes = [note for note in notes if note]
    groups = ((" ".join(note for note in notes if isinstance(note, Doubt) == doubt), doubt) for doubt in (False, True))
    return [Notice(text, doubt) for text, doubt in groups if text]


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
