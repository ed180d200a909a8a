"""Showing work and its results in a terminal. Results go to standard output, and all else to standard error."""

import sys
import time
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Self

from rich import box, progress
from rich.console import Console
from rich.table import Table
from rich.text import Text

from napari_rpnn.events import Band, Event, Progress, T, Work, finish, observe
from napari_rpnn.notices import Notice

if TYPE_CHECKING:
    from napari_rpnn.scene.scene import Scene

_LOG_SECONDS = 10  # Between status lines in a log.
# Stages that follow the bands. Any other is part of a band's work, and would only make the bar jump.
_LATER_STAGES = ("Writing", "Checking")
_PIPED_WIDTH = 400  # In characters, so that a table in a file keeps each row on one line.
# The flag for the remedy that a notice names, by its code.
_FLAGS = {
    "counts": "--calibrate",
    "first-image": "--image",
    "image-guessed": "--image",
    "no-wavelengths": "--wavelengths",
    "pan-range-assumed": "--pan-range",
    "sharp-bands-maybe-coarse": "--pan-bands",
}


def print_status(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def show(work: Work[T], scene: "Scene | None" = None, order: Sequence[int] = (), details: bool = False) -> T:
    """Run the work under a progress bar, or with a periodic status line if standard error is not a terminal.

    With a `scene`, the bar counts the bands in `order` and notices appear at once. Otherwise it follows each stage,
    and notices wait for the end, so that an input error is the only message printed. Measurements are printed only
    with `details`.
    """
    held: list[str] = []
    say = print_status if scene else held.append
    fusing = False

    def see(event: Event) -> None:
        nonlocal fusing
        if isinstance(event, Notice):
            if details or not event.detail:
                say(worded(event))
        elif isinstance(event, Progress):
            if not fusing or event.stage.startswith(_LATER_STAGES):
                bar.update(event.stage, event.stage, event.fraction)
        elif scene:
            fusing = True
            place = order.index(event.index)
            done = place + (1 if isinstance(event, Band) else event.step / event.steps)
            text = f"Fusing {place + 1}/{len(order)}: {scene.label(event.index)}"
            bar.update("Fusing", text, done / len(order), is_last=done == len(order))

    with _Bar() as bar:
        result = finish(observe(work, see))
    for text in held:
        print_status(text)
    return result


class _Bar:
    """A progress bar in a terminal, and elsewhere a status line now and then."""

    def __init__(self) -> None:
        console = Console(stderr=True)
        self._in_terminal = console.is_terminal
        self._bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeRemainingColumn(),
            console=console,
            transient=True,
        )
        self._task = self._bar.add_task("Starting", total=1)
        self._stage = ""
        self._logged = time.monotonic()

    def __enter__(self) -> Self:
        if self._in_terminal:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._in_terminal:
            self._bar.stop()

    def update(self, stage: str, text: str, fraction: float, is_last: bool = False) -> None:
        """Show the `fraction` done. A new `stage` resets the estimate of time. The last line is always logged."""
        if stage != self._stage:
            self._stage = stage
            self._bar.reset(self._task, completed=fraction)  # type: ignore[arg-type]
        self._bar.update(self._task, description=text, completed=fraction)
        if not self._in_terminal and (is_last or time.monotonic() - self._logged > _LOG_SECONDS):
            self._logged = time.monotonic()
            print_status(f"{text}, {fraction:.0%}")


def worded(notice: Notice) -> str:
    flag = f" ({_FLAGS[notice.code]})" if notice.code in _FLAGS else ""
    prefix = "Warning: " if notice.doubt else ""
    return f"{prefix}{notice.text}{flag}"


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]], numeric: bool) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for at, heading in enumerate(headings):
        table.add_column(heading, justify="right" if numeric and at else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))  # As `Text`, a file's name is never read as markup.
    Console(width=None if sys.stdout.isatty() else _PIPED_WIDTH).print(table)
