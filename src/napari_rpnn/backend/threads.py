"""Parallelism across tiles, with each torch operation on a single thread.

Our operations are small and many. Split across threads they gain little, and when another program takes a core,
each waits for it: a run then takes several times as long. This way the result is also the same on any number of cores.
"""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from threading import Lock, Thread

import torch

from napari_rpnn.events import Progress, T, Work

#: How many tiles are made at once. It follows torch's own count, and so `OMP_NUM_THREADS`.
count = torch.get_num_threads()
_ROUND_SECONDS = 0.25
_STARTING = Lock()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit torch to one thread in the calling thread. Use it as a context or a decorator."""
    before = torch.get_num_threads()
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


def single_threaded(work: Work[T]) -> Work[T]:
    """Run the work in `one_thread`, restoring the caller's thread count whenever an event is yielded."""
    with closing(work):
        while True:
            with one_thread():
                try:
                    event = next(work)
                except StopIteration as end:
                    return end.value
            yield event


def map_tiles(stage: str, make: Callable[[T], object], tiles: Sequence[T], together: bool = True) -> Work[None]:
    """Call `make` on each tile, on all cores if `together`. No tile runs while an event is being handled."""
    waiting, helpers = deque(tiles), min(count, len(tiles)) - 1 if together else 0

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
