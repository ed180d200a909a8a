"""Time and peak memory of whole commands, on pairs with real spectra, against a floor timed in the same run.

The floor is the paper's network applied once to each band, in float32, with no tuning and no reading or writing.

usual      rpnn, inject, rpnn-paper on a crop and assess at 2400 x 2400 x 24
full       rpnn and gdal_pansharpen at 2400 x 2400 x 200
multiband  rpnn with four sharp bands at ratio 3, at the same size
first      the first band of a whole PRISMA scene
large      two bands of a whole Landsat scene, and of a cube under a whole Sentinel-2 tile
share      how much of a long run is work that would stay on the CPU beside a GPU
"""

import argparse
import ctypes
import json
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from collections import deque
from pathlib import Path
from unittest import mock

import torch
from common import table
from large_pairs import landsat, prisma, sentinel2
from torch.overrides import TorchFunctionMode

import napari_rpnn
from napari_rpnn import formats
from napari_rpnn.backend import threads
from napari_rpnn.backend.devices import has_bfloat16
from napari_rpnn.backend.threads import one_thread
from napari_rpnn.methods.rpnn.paper import PaperNetwork
from napari_rpnn.scene.windows import tiles
from tests.standin import stand_in

M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4
RPNN = [sys.executable, "-m", "napari_rpnn"]
# A child's peak memory starts from its parent's, so commands are started by a small process of their own.
MEASURE = """
import json, resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(json.dumps([time.perf_counter() - began, peak]))
"""
FIRST = """
import sys, napari_rpnn
with napari_rpnn.Run(sys.argv[1], device="cpu") as run:
    next(event for event in run.work() if isinstance(event, napari_rpnn.Band))
"""


def measure(*command):
    """Seconds from start to end, and peak bytes."""
    done = subprocess.run([sys.executable, "-c", MEASURE, *map(str, command)], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return json.loads(done.stdout)


def floor(side):
    """Seconds for one band, at the best of three tries in the tiles that suit it best."""
    network, image = PaperNetwork().to(memory_format=torch.channels_last), torch.randn(1, 1, side, side)
    times = []
    for tile in (160, 240, 400):
        began = time.perf_counter()
        with torch.no_grad():
            for window in tiles(image.shape, tile):
                network(image[..., *window], image[..., *window])
        times.append(time.perf_counter() - began)
    return min(times)


class Marked(TorchFunctionMode):
    """Puts a frame on the stack during each call of torch, so that the stand-in's own slowness is not counted."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        return function(*args, **kwargs or {})


def outside_torch(job):
    """The processor time that a job spends outside torch's functions, from a look at its stack every 2 ms."""
    seconds, last = 0.0, time.thread_time()

    def look(_, frame):
        nonlocal seconds, last
        now = time.thread_time()
        if all(not own.f_code.co_name.startswith("__torch_") for own, _ in traceback.walk_stack(frame)):
            seconds += now - last
        last = time.thread_time()

    signal.signal(signal.SIGPROF, look)
    signal.setitimer(signal.ITIMER_PROF, 0.002, 0.002)
    with Marked():
        job()
    signal.setitimer(signal.ITIMER_PROF, 0)
    return seconds


def share_on_cpu(source):
    """The CPU's seconds beside the stand-in GPU, and the seconds of the same run on one core."""

    def run(device):
        deque(napari_rpnn.pansharpen_stream(source, device=device), 0)

    with one_thread(), mock.patch.object(threads, "count", 1):
        began = time.thread_time()
        run("cpu")
        whole = time.thread_time() - began
        if sys.platform == "linux":  # A GPU's allocator keeps the memory that is freed. So must the stand-in's.
            ctypes.CDLL(None).mallopt(M_MMAP_MAX, 0)
            ctypes.CDLL(None).mallopt(M_TRIM_THRESHOLD, 2**31 - 1)
        with stand_in() as device:
            return outside_torch(lambda: run("auto")) + device.host_seconds, whole


def rows(folder, per_pixel, which):
    def row(name, side, bands, seconds, peak=0):
        ratio = seconds / (per_pixel * side**2 * bands)
        size = f"{side} x {side} x {bands}"
        return [name, size, f"{seconds:.0f}", f"{ratio:.2f}", f"{peak / 1e9:.2f}" if peak else ""]

    out = folder / "out.tif"

    def fuse(*arguments):
        out.unlink(missing_ok=True)
        return measure(*RPNN, "fuse", *arguments, "-o", out, "--device", "cpu")

    yield row("the floor", 2400, 24, per_pixel * 2400**2 * 24)
    if "usual" in which:
        source = prisma(folder / "usual.he5", 2400, 24)
        yield row("`rpnn`", 2400, 24, *fuse(source))
        yield row("`assess` on its result", 2400, 24, *measure(*RPNN, "assess", out, "--hs", source, "--truth", out))
        yield row("`rpnn --precision float32`", 2400, 24, *fuse(source, "--precision", "float32"))
        yield row("`inject`", 2400, 24, *fuse(source, "--method", "inject"))
        crop = ("--region", "0,0,240,240", "--bands", "1-4")
        yield row("`rpnn-paper`", 240, 4, *fuse(source, "--method", "rpnn-paper", *crop))
    if "full" in which:
        source = prisma(folder / "full.he5", 2400, 200)
        yield row("`rpnn`", 2400, 200, *fuse(source))
        if gdal := shutil.which("gdal_pansharpen.py") or shutil.which("gdal_pansharpen"):
            opened = formats.read(source)
            for name, raster in (("hs.tif", opened.cube), ("pan.tif", opened.pan)):
                list(formats.write(formats.Output(folder / name), raster))
            out.unlink()
            flags = ("-threads", "ALL_CPUS", "-co", "TILED=YES", "-nodata", "none")
            yield row(
                "`gdal_pansharpen`", 2400, 200, *measure(gdal, folder / "pan.tif", folder / "hs.tif", out, *flags)
            )
    if "multiband" in which:
        yield row("`rpnn`, four sharp bands at ratio 3", 2400, 200, *fuse(*sentinel2(folder, 2400, 200)))
    if "first" in which:
        source = prisma(folder / "whole.he5", 7200, 60)
        yield row("`rpnn`, until its first band", 7200, 1, *measure(sys.executable, "-c", FIRST, source))
    if "large" in which:
        yield row("`rpnn` on Landsat", 15600, 2, *fuse(landsat(folder / "landsat", 15600), "--bands", "4-5"))
        yield row("`rpnn` on a Sentinel-2 tile", 10980, 2, *fuse(*sentinel2(folder, 10980, 12), "--bands", "4-5"))
    if "share" in which:
        left, whole = share_on_cpu(prisma(folder / "share.he5", 2400, 200))
        print(f"\nWork that stays on the CPU: {left:.1f} of {whole:.0f} s, {left / whole:.1%}")


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    options.add_argument("which", nargs="*", default=["usual", "full", "multiband", "first", "large", "share"])
    options.add_argument("--folder", help="where to work, with 12 GB free; by default among the temporary files")
    arguments = options.parse_args()
    title = f"{torch.get_num_threads()} threads, {'with' if has_bfloat16() else 'without'} bfloat16 instructions"
    with tempfile.TemporaryDirectory(dir=arguments.folder) as scratch:
        headings = ["command", "size", "seconds", "x the floor", "peak GB"]
        table(title, headings, rows(Path(scratch), floor(2400) / 2400**2, arguments.which))
