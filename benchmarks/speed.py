"""Time and peak memory of whole commands, on generated PRISMA-like pairs, against a floor timed in the same run.

The floor is the paper's network applied once to each band, in float32, with no tuning and no reading or writing.

usual    rpnn, inject, rpnn-paper on a crop, gdal_pansharpen and assess at 2400 x 2400 x 24
scaling  rpnn with 4 and 200 bands, and on a PRISMA product of 7200 x 7200 x 27, which is ten times the usual size
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from common import table

sys.path.insert(0, str(Path(__file__).parents[1]))
from napari_rpnn import formats
from napari_rpnn.backend.devices import has_bfloat16
from napari_rpnn.methods.rpnn.network import PaperNetwork
from napari_rpnn.methods.rpnn.synthetic import generate
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.windows import tiles
from tests.formats import builders
from tests.misaligned import observe, wavy_field

RPNN = [sys.executable, "-m", "napari_rpnn"]
# A child's peak memory starts from its parent's, so commands are started by a small process of their own.
MEASURE = """
import json, resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(json.dumps([time.perf_counter() - began, peak]))
"""


def product(path, side, bands, fill=None):
    """A PRISMA L2D file of a synthetic scene of 600 x 600, mirrored outward, with a varying shift and two detectors."""
    rng = np.random.default_rng(0)
    truth, _, pan = generate(rng, Sensor.nested((100, 100), 6, 0.3))
    pan, shape = np.pad(pan, (0, side - 600), "symmetric"), (side // 6, side // 6)
    # `observe` mirrors the truth as far as it is asked to. The second detector has its own shift and blur.
    shifts = wavy_field(shape, 1.5, rng, 2)
    detectors = [
        np.stack([observe(band, 6, shape, shifts + jump, mtf) for band in truth]).astype("f4")
        for jump, mtf in ((0, 0.3), (0.3, 0.2))
    ]
    cube = detectors[0]
    visible = min(max(bands // 4, 2), 50)
    wavelengths = np.append(np.linspace(410, 690, visible), np.linspace(1000, 2450, bands - visible))
    mixing = rng.dirichlet(np.ones(len(cube)), bands).astype("f4")
    mixing[:visible, 3:] = 0
    mixing /= mixing.sum(1, keepdims=True)

    def read(band, rows, cols):
        return np.tensordot(mixing[band], detectors[band >= visible][:, rows, cols], 1)

    lazy = LazyCube((bands, *shape), read)
    return builders.prisma(path, lazy, pan, wavelengths, fill=fill, span=(0, float(max(cube.max(), pan.max()))))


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


def rows(folder, per_pixel, which):
    def row(name, side, bands, seconds, peak):
        ratio = seconds / (per_pixel * side**2 * bands)
        return [
            name,
            f"{side} x {side} x {bands}",
            f"{seconds:.0f}",
            f"{ratio:.2f}",
            f"{peak / 1e9:.2f}" if peak else "",
        ]

    out = folder / "out.tif"

    def fuse(source, *flags):
        out.unlink(missing_ok=True)
        return measure(*RPNN, "fuse", source, "-o", out, "--device", "cpu", *flags)

    yield row("the floor", 2400, 24, per_pixel * 2400**2 * 24, 0)
    if "usual" in which:
        source = product(folder / "usual.he5", 2400, 24)
        yield row("`rpnn`", 2400, 24, *fuse(source))
        yield row("`assess` on its result", 2400, 24, *measure(*RPNN, "assess", out, "--hs", source, "--truth", out))
        yield row("`rpnn --precision float32`", 2400, 24, *fuse(source, "--precision", "float32"))
        yield row("`inject`", 2400, 24, *fuse(source, "--method", "inject"))
        crop = ("--region", "0,0,240,240", "--bands", "1-4")
        yield row("`rpnn-paper`", 240, 4, *fuse(source, "--method", "rpnn-paper", *crop))
        if gdal := shutil.which("gdal_pansharpen.py") or shutil.which("gdal_pansharpen"):
            opened = formats.read(source)
            for name, raster in (("hs.tif", opened.cube), ("pan.tif", opened.pan)):
                list(formats.write(folder / name, raster))
            out.unlink()
            flags = ("-threads", "ALL_CPUS", "-co", "TILED=YES", "-nodata", "none")
            yield row("`gdal_pansharpen`", 2400, 24, *measure(gdal, folder / "pan.tif", folder / "hs.tif", out, *flags))
    if "scaling" in which:
        for side, bands in ((2400, 4), (2400, 200), (7200, 27)):
            source = product(folder / f"{side}-{bands}.he5", side, bands)
            yield row("`rpnn`", side, bands, *fuse(source))
        yield row("`assess` on its result", 7200, 27, *measure(*RPNN, "assess", out, "--hs", source))


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    options.add_argument("which", nargs="*", default=["usual", "scaling"])
    options.add_argument("--folder", help="where to work, with 12 GB free; by default among the temporary files")
    arguments = options.parse_args()
    title = f"{torch.get_num_threads()} threads, {'with' if has_bfloat16() else 'without'} bfloat16 instructions"
    with tempfile.TemporaryDirectory(dir=arguments.folder) as scratch:
        headings = ["command", "size", "seconds", "x the floor", "peak GB"]
        table(title, headings, rows(Path(scratch), floor(2400) / 2400**2, arguments.which))
