"""Accuracy with a sharp image of several bands, on folders that each hold hs.tif, sharp.tif and truth.tif."""

import argparse
from pathlib import Path

import numpy as np
from common import BORDER, SHARED, table

import napari_rpnn
from tests.misaligned import as_flown, map_projected

METHODS = ("rpnn", "inject", "hypersharpening", "gsa", "exp")


def psnr(fused, truth, where):
    errors = np.mean((fused - truth)[:, where].astype(float) ** 2, axis=1)
    return np.mean(10 * np.log10(truth.max(axis=(1, 2)) ** 2 / errors))


def column(scene):
    """The cells of one scene: each method, and what misalignment, resampling and changed ground cost the default."""
    hs, sharp, truth = (napari_rpnn.read(scene / f"{part}.tif").cube for part in ("hs", "sharp", "truth"))
    scores = napari_rpnn.compare(hs, sharp, methods=METHODS, truth=truth, border=BORDER)
    cells = [f"{own['psnr']:.2f} / {own['sam']:.2f}" for own in scores.values()]

    cube, image, truth, wavelengths = hs.data[:], sharp.data[:], truth.data[:], hs.wavelengths
    inner = np.pad(np.ones(np.subtract(image.shape[1:], 2 * BORDER), bool), BORDER)
    usual, exp = (napari_rpnn.pansharpen(cube, image, wavelengths, method=name) for name in ("rpnn", "exp"))
    ratio = image.shape[1] / cube.shape[1]
    others = [napari_rpnn.pansharpen(as_flown(truth, wavelengths, ratio), image, wavelengths)]
    others += [napari_rpnn.pansharpen(map_projected(truth, ratio, order), image, wavelengths) for order in (1, 0)]

    (top, left), (height, width) = np.floor_divide(inner.shape, 3) + 1, np.multiply(inner.shape, 0.316).astype(int)
    tenth, near = np.zeros((2, *inner.shape), bool)
    tenth[top : top + height, left : left + width] = near[top - 3 : top + height + 3, left - 3 : left + width + 3] = 1
    image[:, tenth] = image[:, :height, -width:][:, ::-1].reshape(len(image), -1)
    changed = napari_rpnn.pansharpen(cube, image, wavelengths)
    cases = (
        *((other, usual, inner) for other in others),
        (changed, exp, tenth),
        (changed, usual, inner & ~tenth),
        (changed, usual, inner & ~near),
    )
    return cells + [f"{psnr(one, truth, where) - psnr(other, truth, where):+z.2f}" for one, other, where in cases]


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--scenes", type=Path, default=SHARED / "guided")
    scenes = sorted(path.parent for path in options.parse_args().scenes.glob("*/sharp.tif"))
    names = [f"`{method}`" for method in METHODS] + [
        "misaligned, against aligned",
        "resampled bilinearly",
        "resampled by nearest neighbour",
        "a changed tenth, against EXP",
        "the rest, against unchanged",
        "the rest beyond 3 pixels of it",
    ]
    rows = ([name, *cells] for name, *cells in zip(names, *map(column, scenes), strict=True))
    table("PSNR / SAM, and then changes in PSNR for `rpnn`", ["", *(scene.name for scene in scenes)], rows)
