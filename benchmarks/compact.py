"""The size of a compact result, and the accuracy that it loses against the truth."""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
from common import SHARED, table

import napari_rpnn
from tests.misaligned import as_flown
from tests.pairs import plain_degrade, psnr

SIDE = 384
#: The ratio of each kind of sharp image, and the ranges of its bands in nm.
SHARP_IMAGES = {"a PAN": (6, [(400, 700)]), "four bands": (3, [(450, 525), (530, 590), (630, 695), (775, 900)])}
FEW_BANDS = (10, 12, 30, 60)
SNR = 200


def noisy(image, rng):
    return image + rng.normal(size=image.shape) * image.mean((1, 2), keepdims=True) / SNR


def make_pair(path, sharp_kind, bands):
    """A cube, a sharp image, the wavelengths and the truth. A cube of few `bands` has them evenly spaced."""
    source = napari_rpnn.read(path).cube
    nm = source.wavelengths
    truth = np.pad(source.data[:], [(0, 0), (0, SIDE), (0, SIDE)], "symmetric")[:, :SIDE, :SIDE]
    ratio, ranges = SHARP_IMAGES[sharp_kind]
    sharp = np.stack([truth[(nm >= low) & (nm <= high)].mean(0) for low, high in ranges])
    rng = np.random.default_rng(0)
    if bands:
        kept = np.linspace(0, len(nm) - 1, bands).round().astype(int)
        nm = nm[kept]
        truth = truth[kept]
        cube = as_flown(truth, nm, ratio, noise=1 / SNR)
    else:
        cube = noisy(plain_degrade(truth, ratio, shift=(0.2 * ratio, -0.1 * ratio)), rng)
    return cube, noisy(sharp, rng), nm, truth


def row(path, sharp_kind, bands):
    *inputs, truth = make_pair(path, sharp_kind, bands)
    with tempfile.TemporaryDirectory() as folder, napari_rpnn.Run(*inputs) as run:
        run.save(Path(folder, "result.vrt"))
        compact = napari_rpnn.read(Path(folder, "result.vrt")).cube.data[:]
        share = sum(file.stat().st_size for file in Path(folder).iterdir()) / truth.nbytes
        fused = run.fused[:]
    loss = psnr(fused, truth) - psnr(compact, truth)
    worst = np.max((compact - fused).std((1, 2)) / fused.std((1, 2)))
    name = f"{path.stem}, {sharp_kind}, ratio {SHARP_IMAGES[sharp_kind][0]}"
    return [name, str(len(truth)), f"{share:.1%}", f"{loss:z.2f}", f"{worst:.1%}"]


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    truths = [SHARED / "truths/potsdam.tif", SHARED / "truths/urban-2.tif"]
    options.add_argument("cubes", nargs="*", type=Path, default=truths)
    warnings.simplefilter("ignore", napari_rpnn.ResultWarning)
    cubes = options.parse_args().cubes
    rows = (row(path, kind, bands) for path in cubes for kind in SHARP_IMAGES for bands in (*FEW_BANDS, None))
    table("A compact result", ["pair", "bands", "of float32's size", "dB lost", "worst band differs by"], rows)
