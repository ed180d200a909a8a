"""Parallelism across tiles, with each torch operation on a single thread.

Our operations are small and many. Split across threads they gain little, and when another program takes a core,
each waits for it: a run then takes several times as long. This way the result is also the same on any number of cores.
"""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Condition, Lock, Thread, get_ident

import torch

from napari_rpnn.events import Progress, T, Work, finish

#: How many tiles are made at once. It follows torch's own count, and so `OMP_NUM_THREADS`.
count = torch.get_num_threads()
_ROUND_SECONDS = 0.25
_LINGER_SECONDS = 0.05  # How long urgent work may take to handle an event and keep its place.
_STARTING = Lock()


@contextmanager
def one_thread(wanted: bool = True) -> Iterator[None]:
    """Limit torch to one thread in the calling thread. Use it as a context or a decorator."""
    before = torch.get_num_threads() if wanted else 1
    if before > 1:
        _limit_this_thread(1, before)
    try:
        yield
    finally:
        if before > 1:
            torch.set_num_threads(before)


def _limit_this_thread(threads: int, others: int) -> None:
    """Set torch's count of threads for this thread alone.

    torch also keeps the last count that any thread set, and gives it for good to each thread on its first call. So
    a short-lived thread sets that back to the count of the `others`.
    """
    torch.get_num_threads()  # Or this thread's own first call would undo the limit.
    torch.set_num_threads(threads)
    restorer = Thread(target=torch.set_num_threads, args=(others,))
    restorer.start()
    restorer.join()


class Turns:
    """A reentrant lock at which urgent work, such as a preview, goes first and keeps its place between its steps."""

    def __init__(self) -> None:
        self._changed = Condition()
        self._holder = 0
        self._urgent = 0
        self._reserved_until = 0.0

    @contextmanager
    def take(self, urgent: bool = False) -> Iterator[None]:
        if self._holder == get_ident():
            yield
            return
        with self._changed:
            self._urgent += urgent
            try:
                while self._holder or (not urgent and (self._urgent or time.monotonic() < self._reserved_until)):
                    self._changed.wait(_LINGER_SECONDS)
            finally:
                self._urgent -= urgent
            self._holder = get_ident()
        try:
            yield
        finally:
            with self._changed:
                self._holder = 0
                self._reserved_until = time.monotonic() + urgent * _LINGER_SECONDS
                self._changed.notify_all()


_GPU_TURNS = Turns()


def turns_on(device: torch.device) -> Turns:
    """Return the lock for a job. All jobs on a GPU share one, since two threads can kill the process on Apple's."""
    return Turns() if device.type == "cpu" else _GPU_TURNS


def for_each(make: Callable[[T], object], tiles: Sequence[T], device: torch.device) -> None:
    """Do as `map_tiles`, for work too short to report."""
    finish(map_tiles("", make, tiles, device))


def map_tiles(stage: str, make: Callable[[T], object], tiles: Sequence[T], device: torch.device) -> Work[None]:
    """Call `make` on each tile, on all cores if the device is the CPU. No tile runs while an event is being handled."""
    waiting = deque(tiles)
    helpers = min(count, len(tiles)) - 1 if device.type == "cpu" else 0

    def take(until: float) -> None:
        while time.monotonic() < until:
            try:
                tile = waiting.popleft()
            except IndexError:
                return
            make(tile)

    def limit_helper() -> None:
        with _STARTING:  # Or one helper could take another's limit for the count of the process.
            _limit_this_thread(1, torch.get_num_threads())

    with ThreadPoolExecutor(max(helpers, 1), initializer=limit_helper) as pool:
        while waiting:
            until = time.monotonic() + _ROUND_SECONDS
            others = [pool.submit(take, until) for _ in range(helpers)]
            take(until)
            for other in others:
                other.result()
            yield Progress(stage, 1 - len(waiting) / len(tiles))
