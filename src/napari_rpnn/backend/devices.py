"""Choosing the device that computes, and the precision of its networks."""

import re
import shutil
import warnings
from contextlib import AbstractContextManager, nullcontext

import torch
from torch.nn import functional

from napari_rpnn.backend import threads
from napari_rpnn.errors import InputError
from napari_rpnn.notices import counted

CPU = torch.device("cpu")
#: From this many pixels on, shortcuts pay. On fewer they save a fraction of a second, so the plain way is taken.
LARGE_SCENE = 2**20
_CPU_BUILD = (
    "This machine has an NVIDIA driver, but its torch is built for the CPU alone: to use the card, install torch again "
    "with the command for CUDA from https://pytorch.org/get-started/locally/."
)


def available() -> list[str]:
    """Return the devices that torch reports on this machine, best first."""
    cuda = [f"cuda:{index}" for index in range(torch.cuda.device_count())] if torch.cuda.is_available() else []
    mps = ["mps"] if torch.backends.mps.is_available() else []
    return [*cuda, *mps, "cpu"]


def choose(name: str) -> tuple[torch.device, list[str]]:
    """Return the device for a setting (auto, cpu, cuda, cuda:N or mps), and what to tell the user of the choice."""
    if name == "auto":
        return _best()
    wanted = "cuda:0" if name == "cuda" else name
    if wanted not in available():
        if name.startswith("cuda") and _has_unused_card():
            raise InputError(_CPU_BUILD)
        cause = "is not on this machine" if re.fullmatch(r"cuda(:\d+)?|mps", name) else "is not a device"
        raise InputError(f"device {name!r} {cause}: choose from auto, {', '.join(available())}.")
    if fault := _fault(torch.device(wanted)):
        raise InputError(f"{fault}: choose another device.")
    return torch.device(wanted), []


def describe(device: torch.device) -> str:
    """Name a device for the user, such as "the CPU (2 threads)"."""
    if device.type == "cpu":
        return f"the CPU ({counted(threads.count, 'thread')})"
    return f"the GPU {device}" + (f" ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else "")


def first_sentence(error: Exception) -> str:
    """Cut one of torch's messages, which run to many lines of advice, to its cause."""
    return re.split(r"\.\s|\n", str(error).strip())[0].rstrip(".")


def has_bfloat16() -> bool:
    """Return whether the CPU has bfloat16 instructions. Emulated, they are slower than float32."""
    known = torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}
    return bool(known.get("avx512_bf16") or known.get("amx_bf16"))


def fast_precision(device: torch.device, precision: str, pixels: float) -> AbstractContextManager[object]:
    """Return a context that runs a network in 16 bits, if `precision` allows and the scene is large enough."""
    if precision == "auto" and pixels >= LARGE_SCENE:
        if device.type == "cuda":
            return torch.autocast("cuda", torch.float16)
        if device.type == "cpu" and has_bfloat16():
            return torch.autocast("cpu", torch.bfloat16)
    return nullcontext()


def _best() -> tuple[torch.device, list[str]]:
    """Return the first device that can compute, and why no better one is used."""
    notes = []
    for device in map(torch.device, available()):
        fault = _fault(device)
        if not fault:
            break
        notes.append(f"{fault}, so it is not used.")
    if _has_unused_card():
        notes.append(_CPU_BUILD)
    return device, notes


def _has_unused_card() -> bool:
    return _is_cpu_build() and shutil.which("nvidia-smi") is not None


def _is_cpu_build() -> bool:
    return not (torch.backends.cuda.is_built() or torch.backends.mps.is_built())


def _fault(device: torch.device) -> str | None:
    """Say why a device cannot compute, if so. torch reports old cards as available, but has no kernels for them."""
    if device.type == "cpu":
        return None
    try:
        with threads.turns_on(device).take(), warnings.catch_warnings(action="ignore"):
            image = torch.ones(1, 2, 4, 4, device=device)
            image = functional.grid_sample(image @ image, image.permute(0, 2, 3, 1), align_corners=True)
            torch.conv2d(image, image).cpu()
    except (RuntimeError, AssertionError) as error:
        return f"The GPU {device} cannot compute ({first_sentence(error)})"
    return None
