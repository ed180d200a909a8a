"""How honest the predicted error and the verdict are.

error    cover and contrast in the trials, under conditions left out of training, and with real sharp images
verdict  how well Wald's protocol foretells each band's true gain over EXP in the trials
"""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
import unseen
from common import HELD_OUT, SHARED, table, trials_tool

import napari_rpnn
from napari_rpnn.quality.protocols import reduce_resolution
from napari_rpnn.runs.engine.fusion import Fusion
from napari_rpnn.runs.inputs.loading import load_inputs

REAL = ("scenes/paris-reduced", "scenes/pamplona-reduced", "guided/paris", "guided/sentinel2")


def trial_pairs(trials, data, held_out=True):
    truths = {name: truth for name, truth in trials.truths(data / "truths").items() if name in HELD_OUT or not held_out}
    return (pair for seed in (0, 1) for _, pair in trials.pairs(truths, seed))


def error(trials, data):
    def row(name, pairs):
        found = [trials.judge(pair, *trials.product(pair)) for pair in pairs]
        low, cover, high = np.percentile([own["cover"] for own in found], (10, 50, 90))
        contrast = np.median([own["contrast"] for own in found])
        return [name, str(len(found)), f"{cover:.2f}", f"{low:.2f} to {high:.2f}" * (len(found) > 1), f"{contrast:.1f}"]

    def as_pair(cube, sharp, truth, wavelengths):
        return trials.Pair(truth, sharp, wavelengths, truth.shape[1] // cube.shape[1], None, cube)

    def unusual():
        for name, kind, condition in itertools.product(HELD_OUT, unseen.SHARP_BANDS, unseen.CONDITIONS):
            truth = napari_rpnn.read(data / f"scenes/{name}/truth.tif").cube
            cube, sharp = unseen.pair_under(condition, truth.data[:], truth.wavelengths, kind)
            yield as_pair(cube[::3], sharp, truth.data[::3], truth.wavelengths[::3])

    def real(folder):
        names = ("hs", "pan" if (folder / "pan.tif").exists() else "sharp", "truth")
        cube, sharp, truth = (napari_rpnn.read(folder / f"{name}.tif").cube for name in names)
        return [as_pair(cube.data[:], sharp.data[:], truth.data[:], cube.wavelengths)]

    def reduced(*files, region):
        inputs = load_inputs(*files, None, None, {"region": region})
        scene, truth = reduce_resolution(inputs.scene, Fusion(inputs.scene, inputs.recipe.settings).sensor)
        return [as_pair(scene.cube[:], scene.sharp[:], truth[:], scene.wavelengths)]

    sets = {
        "trials on pines and potsdam": trial_pairs(trials, data),
        "trials on those and the six scenes of training": trial_pairs(trials, data, held_out=False),
        "pines and potsdam under conditions left out of training": unusual(),
    }
    sets |= {name: real(data / name) for name in REAL}
    madrid = sorted((data / "real/madrid").glob("*.tif"))
    sets["madrid, reduced"] = reduced(madrid, None, region=(100, 100, 960, 960))
    sets["montana, reduced"] = reduced(data / "real/montana", None, region=(400, 400, 640, 640))
    headings = ["pairs", "how many", "median cover", "in four of five", "median contrast"]
    table("The predicted error", headings, itertools.starmap(row, sets.items()))


def verdict(trials, data):
    said, true, whole = [], [], []
    for pair in trial_pairs(trials, data):
        inputs = pair.cube.astype("f4"), pair.sharp.astype("f4"), pair.nm
        found = napari_rpnn.check(*inputs)
        misses = (
            (napari_rpnn.pansharpen(*inputs, method=name) - pair.truth)[trials.BORDER] for name in ("rpnn", "exp")
        )
        ours, exp = (np.sqrt(np.square(miss).mean((1, 2))) for miss in misses)
        said.append(found.shares)
        true.append((ours / exp)[found.numbers - 1])
        whole.append(np.corrcoef(np.log(said[-1]), np.log(true[-1]))[0, 1])
    said, true = np.concatenate(said), np.concatenate(true)
    decibels, warned, failed = 20 * np.log10(said / true), said >= 0.98, true >= 0.98
    rows = {
        "bands": str(len(said)),
        "correlation along the spectrum, median of the trials": f"{np.median(whole):.2f}",
        "the foretold error less the true one, median": f"{np.median(decibels):+.1f} dB",
        "bands within 3 dB": f"{np.mean(np.abs(decibels) < 3):.0%}",
        "bands that are truly no better than EXP, and those of them that are warned of": (
            f"{failed.sum()}, {(failed & warned).sum()}"
        ),
        "other bands that are warned of": str((warned & ~failed).sum()),
    }
    table("The verdict against the truth, in shares of EXP's error", ["", "measured"], map(list, rows.items()))


if __name__ == "__main__":
    tables = {function.__name__: function for function in (error, verdict)}
    options = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    options.add_argument("tables", nargs="*", help="by default both")
    options.add_argument("--data", type=Path, default=SHARED, help="with the tool `trials.py` in ../tools")
    arguments = options.parse_args()
    warnings.simplefilter("ignore", napari_rpnn.ResultWarning)
    for name in arguments.tables or tables:
        tables[name](trials_tool(arguments.data), arguments.data)
