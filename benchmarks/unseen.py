"""Accuracy where training cannot have helped: under conditions, and on scenes, that were kept out of it.

trials      the tool `trials.py`, seeds 0 to 3: on all its scenes, and on pines and potsdam alone
conditions  pines and potsdam under faults that the training never shows
scenes      real pairs that nothing was trained or chosen on, by Wald's protocol
"""

import argparse
from pathlib import Path

import numpy as np
from common import BORDER, HELD_OUT, SHARED, table, trials_tool
from scipy import ndimage

import napari_rpnn
from tests.pairs import plain_degrade, psnr

SHARP_BANDS = {"a PAN": [(400, 700)], "four bands": [(450, 525), (530, 590), (630, 695), (775, 900)]}
RATIOS = {"a PAN": 6, "four bands": 3}


def smeared(truth, sharp, ratio, rng):
    """the cube is smeared over two pixels along a slanted track"""
    steps = np.linspace(-ratio, ratio, 9)
    moved = [ndimage.shift(truth, (0, 0.9 * step, 0.4 * step), order=1, mode="reflect") for step in steps]
    return plain_degrade(np.mean(moved, 0), ratio, 0.45), sharp


def sharpened(truth, sharp, ratio, rng):
    """the cube was sharpened by its vendor, and rings"""
    cube = plain_degrade(truth, ratio)
    return 2 * cube - ndimage.gaussian_filter(cube, (0, 0.8, 0.8)), sharp


def ghosted(truth, sharp, ratio, rng):
    """8% of the cube is a ghost from three pixels away"""
    cube = plain_degrade(truth, ratio)
    return 0.92 * cube + 0.08 * ndimage.shift(cube, (0, 0, 3), order=0, mode="reflect"), sharp


def speckled(truth, sharp, ratio, rng):
    """one value in 50 of the cube is a tenth off"""
    cube = plain_degrade(truth, ratio)
    return cube * (1 + rng.choice([-0.1, 0, 0.1], cube.shape, p=[0.01, 0.98, 0.01])), sharp


def quantised(truth, sharp, ratio, rng):
    """the cube has 4 bits"""
    cube = plain_degrade(truth, ratio)
    step = np.ptp(cube, axis=(1, 2), keepdims=True) / 15
    return (cube / step).round() * step, sharp


def relit(truth, sharp, ratio, rng):
    """the sharp image is lit from another side"""
    height = ndimage.gaussian_filter(sharp.mean(0), 1)
    slope = np.gradient(height, axis=1)
    return plain_degrade(truth, ratio), sharp + 0.3 * sharp.std((1, 2), keepdims=True) * slope / slope.std()


def mosaicked(truth, sharp, ratio, rng):
    """the sharp image is a mosaic of unequal exposures"""
    rows, cols = np.indices(sharp.shape[1:]) // 41
    return plain_degrade(truth, ratio), sharp * rng.uniform(0.9, 1.1, (20, 20))[rows, cols]


CONDITIONS = (smeared, sharpened, ghosted, speckled, quantised, relit, mosaicked)


def pair_under(condition, truth, wavelengths, kind):
    """A cube and a sharp image of some `kind`, with ordinary noise."""
    rng = np.random.default_rng(0)
    sharp = np.stack([truth[(wavelengths >= low) & (wavelengths <= high)].mean(0) for low, high in SHARP_BANDS[kind]])
    return [rng.normal(x, x.mean((1, 2), keepdims=True) / 200) for x in condition(truth, sharp, RATIOS[kind], rng)]


def margin(truth, wavelengths, kind, condition):
    """The default's dB over the better of EXP and the classical rival."""
    pair, inside = pair_under(condition, truth, wavelengths, kind), np.s_[:, BORDER:-BORDER, BORDER:-BORDER]
    methods = ("rpnn", "exp", "gsa" if kind == "a PAN" else "hypersharpening")
    ours, *others = (psnr(napari_rpnn.pansharpen(*pair, wavelengths, method=m)[inside], truth[inside]) for m in methods)
    return ours - max(others)


def conditions(data):
    cubes = {name: napari_rpnn.read(data / f"scenes/{name}/truth.tif").cube for name in HELD_OUT}
    columns = [(name, kind) for name in cubes for kind in SHARP_BANDS]

    def row(condition):
        margins = (margin(cubes[name].data[:], cubes[name].wavelengths, kind, condition) for name, kind in columns)
        return [condition.__doc__, *(f"{own:+.2f}" for own in margins)]

    rows = map(row, CONDITIONS)
    table("dB over the better of EXP and the rival", ["condition", *map(", ".join, columns)], rows)


def trials(data):
    tool = trials_tool(data)
    truths = tool.truths(data / "truths")

    def row(name, scenes):
        pairs = (pair for seed in range(4) for _, pair in tool.pairs({own: truths[own] for own in scenes}, seed))
        found = [tool.judge(pair, tool.product(pair)[0]) for pair in pairs]
        figures = {key: np.array([own[key] for own in found]) for key in ("margin", "worst")}
        margins = figures["margin"]
        return [name, f"{margins.mean():+.2f}", f"{margins.min():+.2f}", f"{tool.lost(figures).sum()} of {len(found)}"]

    sets = {"pines and potsdam": HELD_OUT, "those and the six that were trained on": truths}
    headings = ["scenes", "mean", "least", "lost"]
    table("dB over the better of EXP and the rival", headings, (row(*own) for own in sets.items()))


def scenes(data):
    pairs = {"madrid": sorted((data / "real/madrid").glob("*.tif")), "montana": [data / "real/montana"]}
    methods = ("rpnn", "gsa", "mtf-glp", "hypersharpening", "exp")

    def row(name):
        scores = napari_rpnn.compare(*pairs[name], methods=methods, wald=True, border=BORDER)
        return [name, *(f"{own['psnr']:.2f} / {own['sam']:.2f}" for own in scores.values())]

    table("PSNR / SAM by Wald's protocol", ["scene", *(f"`{method}`" for method in methods)], map(row, pairs))


if __name__ == "__main__":
    tables = {function.__name__: function for function in (trials, conditions, scenes)}
    options = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    options.add_argument("tables", nargs="*", help="by default all")
    options.add_argument("--data", type=Path, default=SHARED)
    arguments = options.parse_args()
    for name in arguments.tables or tables:
        tables[name](arguments.data)
