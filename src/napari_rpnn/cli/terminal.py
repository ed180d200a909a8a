"""Showing work and its results in a terminal. Results go to standard output, and all else to standard error."""

import sys
import time
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING

from rich import box, progress
from rich.console import Console
from rich.table import Table
from rich.text import Text

from napari_rpnn.events import Band, Event, Iteration, Progress, T, Work, finish, observe
from napari_rpnn.notices import Notice

if TYPE_CHECKING:
    from napari_rpnn.scene.scene import Scene

_LOG_SECONDS = 10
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
    console = Console(stderr=True)
    held = list[str]()
    logged = time.monotonic()
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
    )
    bar = progress.Progress(*columns, console=console, transient=True)
    with bar if console.is_terminal else nullcontext():
        task = bar.add_task("Starting", total=1)
        stage = ""
        fusing = False

        def see(event: Event) -> None:
            nonlocal logged, stage, fusing
            if isinstance(event, Notice):
                if details or not event.detail:
                    (print_status if scene else held.append)(worded(event))
                return
            if scene and isinstance(event, Band | Iteration):
                place = order.index(event.index)
                done = place + (1 if isinstance(event, Band) else event.step / event.steps)
                now = "Fusing"
                text = f"Fusing {place + 1}/{len(order)}: {scene.label(event.index)}"
                fraction = done / len(order)
                fusing = True
            elif isinstance(event, Progress) and (event.stage.startswith(("Writing", "Checking")) or not fusing):
                now = event.stage
                text = event.stage
                fraction = event.fraction
            else:
                return
            if now != stage:
                stage = now
                bar.reset(task, completed=fraction)  # type: ignore[arg-type]
            bar.update(task, description=text, completed=fraction)
            last = isinstance(event, Band) and fraction == 1
            if not console.is_terminal and (last or time.monotonic() - logged > _LOG_SECONDS):
                logged = time.monotonic()
                print_status(f"{text}, {fraction:.0%}")

        result = finish(observe(work, see))
    for text in held:
        print_status(text)
    return result


def worded(notice: Notice) -> str:
    flag = f" ({_FLAGS[notice.code]})" if notice.code in _FLAGS else ""
    return f"{'Warning: ' * notice.doubt}{notice.text}{flag}"


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]], numeric: bool) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for at, heading in enumerate(headings):
        table.add_column(heading, justify="right" if numeric and at else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))  # As `Text`, a file's name is never read as markup.
    Console(width=None if sys.stdout.isatty() else 400).print(table)
