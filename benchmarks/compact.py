"""The size of a compact result, and the accuracy that it loses against the truth."""

import argparse
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from common import table

import napari_rpnn

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.pairs import plain_degrade, psnr

SIDE = 384
SHARP_RANGES = {"a PAN": [(400, 700)], "four bands": [(450, 525), (530, 590), (630, 695), (775, 900)]}


def row(path, sharp_kind, ratio):
    source = napari_rpnn.read(path).cube
    nm = source.wavelengths
    truth = np.pad(source.data[:], [(0, 0), (0, SIDE), (0, SIDE)], "symmetric")[:, :SIDE, :SIDE]
    rng = np.random.default_rng(0)
    sharp = np.stack([truth[(nm >= low) & (nm <= high)].mean(0) for low, high in SHARP_RANGES[sharp_kind]])
    cube = plain_degrade(truth, ratio, shift=(0.2 * ratio, -0.1 * ratio))
    cube, sharp = (
        image + rng.normal(size=image.shape) * image.mean((1, 2), keepdims=True) / 200 for image in (cube, sharp)
    )
    with tempfile.TemporaryDirectory() as folder, napari_rpnn.Run(cube, sharp, nm) as run:
        run.save(Path(folder, "result.vrt"))
        compact = napari_rpnn.read(Path(folder, "result.vrt")).cube
        share = sum(file.stat().st_size for file in Path(folder).iterdir()) / truth.nbytes
        loss = psnr(run.fused[:], truth) - psnr(compact.data[:], truth)
    return [f"{path.stem}, {sharp_kind}, ratio {ratio}", str(len(nm)), f"{share:.1%}", f"{loss:.2f}"]


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    truths = Path(__file__).parents[2] / "shared/data/truths"
    options.add_argument("cubes", nargs="*", type=Path, default=[truths / "potsdam.tif", truths / "urban-2.tif"])
    warnings.simplefilter("ignore", napari_rpnn.ResultWarning)
    cases = [(path, *case) for path in options.parse_args().cubes for case in (("a PAN", 6), ("four bands", 3))]
    table("A compact result", ["pair", "bands", "of float32's size", "dB lost"], (row(*case) for case in cases))
