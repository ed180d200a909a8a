"""Where the networks run, at what precision, and what to do when memory runs out."""

import re
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import torch

from napari_rpnn.errors import InputError
from napari_rpnn.events import Notice, T, Work

_SMALLEST_TILE = 32
# On fewer pixels 16 bits save a fraction of a second, and float32 keeps results alike across machines.
_LARGE_SCENE = 2**20


def available() -> list[str]:
    """Return the devices of this machine, best first."""
    cuda = [f"cuda:{index}" for index in range(torch.cuda.device_count())] if torch.cuda.is_available() else []
    return [*cuda, *["mps"] * torch.backends.mps.is_available(), "cpu"]


def choose(name: str) -> torch.device:
    """Return the device for a setting: auto, cpu, cuda, cuda:N or mps."""
    here = available()
    wanted = {"auto": here[0], "cuda": "cuda:0"}.get(name, name)
    if wanted not in here:
        fault = "is not on this machine" if re.fullmatch(r"cuda(:\d+)?|mps", name) else "is not a device"
        raise InputError(f"device {name!r} {fault}: choose from auto, {', '.join(here)}.")
    return torch.device(wanted)


def has_bfloat16() -> bool:
    """Return whether the CPU has bfloat16 instructions. Emulated, they are slower than float32."""
    known = torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}
    return bool(known.get("avx512_bf16") or known.get("amx_bf16"))


def fast_precision(device: torch.device, precision: str, pixels: float) -> AbstractContextManager[object]:
    """Return a context that runs a network in 16 bits, if `precision` allows and the scene is large enough."""
    if precision == "auto" and pixels >= _LARGE_SCENE:
        if device.type == "cuda":
            return torch.autocast("cuda", torch.float16)
        if device.type == "cpu" and has_bfloat16():
            return torch.autocast("cpu", torch.bfloat16)
    return nullcontext()


class Tiling:
    """The side of a tile in PAN pixels, which is halved whenever the device runs out of memory."""

    def __init__(self, device: torch.device, on_cpu: int) -> None:
        # A CPU is fastest on tiles that stay in its cache, and a GPU on tiles that keep it busy.
        self.device, self.side = device, on_cpu if device.type == "cpu" else 4 * on_cpu

    def attempt(self, work: Callable[[int], Work[T]]) -> Work[T]:
        """Run `work(side)`, retrying with smaller tiles when the device runs out of memory."""
        while True:
            try:
                return (yield from work(self.side))
            except RuntimeError as error:
                if not re.search("out of memory|can't allocate memory|not enough memory", str(error)):
                    raise
            if self.side // 2 < _SMALLEST_TILE:
                raise InputError(
                    f"The device {self.device} is out of memory even for tiles of {self.side} pixels: "
                    "close other programs or choose another device."
                )
            self.side //= 2
            torch.cuda.empty_cache()
            yield Notice(f"The device {self.device} ran out of memory, so tiles are now {self.side} pixels a side.")
