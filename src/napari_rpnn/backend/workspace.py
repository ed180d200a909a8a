"""The device that a job computes on, the size of its tiles, and what happens when the device fails."""

import gc
import re
from collections.abc import Callable
from contextlib import closing

import torch

from napari_rpnn.backend import caching, devices, threads
from napari_rpnn.errors import InputError
from napari_rpnn.events import Event, T, Work, finish, observe
from napari_rpnn.notices import Notice, note

_MOST_HALVINGS = 3
_OUT_OF_MEMORY = re.compile("out of memory|can't allocate memory|not enough memory|ALLOC_FAILED|Invalid buffer size")
_DEVICE_FAULT = re.compile("CUDA|CUBLAS|cuDNN|MPS")


class Workspace:
    """A device, and how far the work on it has had to shrink. Work that is not `on_device` stays on the CPU.

    Attributes:
        device: Where tensors go. It becomes the CPU if the GPU fails.
        halvings: How often the sides of blocks and tiles were halved for want of memory.
    """

    def __init__(self, device: str, on_device: bool = True, multithreaded: bool = False) -> None:
        self.device, self._notes = devices.choose(device)
        if not on_device:
            self.device = devices.CPU
            self._notes = []
        self.halvings = 0
        self._multithreaded = multithreaded
        self._turns = threads.turns_on(self.device)

    @property
    def report(self) -> Notice:
        """Name the device, after whatever the user should know of its choice."""
        return note("device", " ".join([*self._notes, f"Computing on {devices.describe(self.device)}."]))

    def call(self, function: Callable[[], T], urgent: bool = False) -> T:
        """Do as `attempt`, for work that yields no events. What befell it joins the `report`."""

        def work() -> Work[T]:
            yield from ()
            return function()

        def keep(event: Event) -> None:
            if isinstance(event, Notice):
                self._notes.append(event.text)

        return finish(observe(self.attempt(work, urgent=urgent), keep))

    def tile(self, on_cpu: int) -> int:
        """Return the side of a tile. A CPU is fastest on tiles that stay in its cache, and a GPU on larger ones."""
        return (on_cpu if self.device.type == "cpu" else 4 * on_cpu) >> self.halvings

    def attempt(
        self, work: Callable[[], Work[T]], release: Callable[[], object] | None = None, urgent: bool = False
    ) -> Work[T]:
        """Do some work, and begin it again with less memory, or on the CPU, until it succeeds.

        Args:
            work: Begins the work.
            release: Drops the caller's tensors after a failure.
            urgent: Whether other threads that use the device wait until this work has ended.
        """
        while True:
            try:
                return (yield from self._in_turns(work, urgent))
            except (RuntimeError, MemoryError) as error:
                notice = self._retreat(error)
            with self._turns.take(urgent):
                if release:
                    release()
                caching.clear()
                gc.collect()
                torch.cuda.empty_cache()
            yield notice

    def _in_turns(self, work: Callable[[], Work[T]], urgent: bool) -> Work[T]:
        """Hold the device from each event to the next, and never while the caller handles one."""

        def begun() -> Work[T]:
            return (yield from work())

        with closing(begun()) as steps:
            while True:
                with self._turns.take(urgent), threads.one_thread(not self._multithreaded):
                    try:
                        event = next(steps)
                    except StopIteration as end:
                        return end.value
                yield event

    def _retreat(self, error: Exception) -> Notice:
        """Shrink the work or leave the GPU, and say so. An error that neither can cure is raised again."""
        on_cpu = self.device.type == "cpu"
        full = isinstance(error, MemoryError) or _OUT_OF_MEMORY.search(str(error))
        where = "This machine" if on_cpu or isinstance(error, MemoryError) else f"The GPU {self.device}"
        if full and self.halvings < _MOST_HALVINGS:
            self.halvings += 1
            text = f"{where} ran out of memory, so the work goes on in parts of 1/{4**self.halvings} the size."
            return note("smaller-parts", text)
        if full and on_cpu:
            raise InputError(
                "This machine is out of memory even for the smallest parts: close other programs or fuse a region."
            ) from None
        if on_cpu or not (full or _DEVICE_FAULT.search(str(error))):
            raise error
        cause = "is out of memory even for the smallest parts" if full else f"failed ({devices.first_sentence(error)})"
        self.device = devices.CPU
        self.halvings = 0
        return note("moved-to-cpu", f"{where} {cause}, so the work goes on on the CPU.")
