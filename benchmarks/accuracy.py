"""Accuracy on real scenes.

methods     every method on every scene, and on two that are made misaligned
departures  what each part of the default is worth
sliders     the effect of alpha, sigma and beta
"""

import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from common import BORDER, misaligned, parser, scenes_in, score, table

import napari_rpnn

scored = cache(score)


def means(values, scenes, digits):
    """The mean over the aligned scenes and over the misaligned ones, each where all its values are known."""
    groups = (
        [values.get(scene) for scene in scenes if scene.name.endswith("flown") == flown] for flown in (False, True)
    )
    return [f"{np.mean(group):+z.{digits}f}" if group and None not in group else "" for group in groups]


def methods(known, unknown, names):
    def cell(scene, method):
        try:
            scores = scored(scene, method)
        except napari_rpnn.InputError:  # Too small to train on.
            return ""
        return f"{scores['psnr']:.2f}" if scene in known else f"{scores['q_star']:.3f}"

    headings = ["method", *(scene.name for scene in known), *(f"Q* on {scene.name}" for scene in unknown)]
    table("PSNR", headings, ([f"`{name}`", *(cell(scene, name) for scene in known + unknown)] for name in names))


def departures(known, unknown, _):
    def of(method="rpnn", **changes):
        return lambda scene: scored(scene, method, **changes)

    steps = {
        "the terms at fixed weights, against EXP": (of(weights="none", alpha=0), of("exp")),
        "the arbiter": (of("inject"), of(weights="none", alpha=0)),
        "the corrector": (of(alpha=0), of("inject")),
        "the measured sensor model, against the nominal": (of(alpha=0), of(alpha=0, gain=0.3, shift=(0, 0))),
        "tuning": (of(), of(alpha=0)),
        "rolling, against tuning each band afresh": (of(), of(propagate=False)),
    }

    def row(name):
        with_it, without = steps[name]
        gains = [with_it(scene)["psnr"] - without(scene)["psnr"] for scene in known]
        real = [with_it(scene)["q_star"] - without(scene)["q_star"] for scene in unknown]
        return [name, *means(dict(zip(known, gains, strict=True)), known, 2), *(f"{q:+z.3f}" for q in real)]

    headings = ["step", "aligned", "misaligned", *(f"Q* on {scene.name}" for scene in unknown)]
    table("The mean change in PSNR, dB", headings, map(row, steps))


def sliders(known, unknown, _):
    known = [scene for scene in known if not scene.name.endswith("flown")]

    def cube(scene, **changes):
        return napari_rpnn.pansharpen(scene / "hs.tif", scene / "pan.tif", **changes)

    real = unknown[0]
    usual, exp = cube(real), cube(real, method="exp")

    def row(setting):
        changes = dict([setting])
        gains = [scored(scene, "rpnn", **changes)["psnr"] - scored(scene, "rpnn")["psnr"] for scene in known]
        with napari_rpnn.Run(real / "hs.tif", real / "pan.tif", **changes) as run:
            list(run.work())
            fused, s = run.fused[:], napari_rpnn.assess(run, border=BORDER)
        moved = np.mean(np.nanstd(fused - usual, (1, 2)) / np.nanstd(usual - exp, (1, 2)))
        indexes = (f"{s[name]:.3f}" for name in ("d_lambda", "d_s", "q_star"))
        return ["{} = {}".format(*setting), f"{np.mean(gains):+z.2f}", f"{min(gains):+z.2f}", *indexes, f"{moved:.0%}"]

    settings = [("alpha", 0), ("sigma", 2), ("sigma", 24), *(("beta", beta) for beta in (0, 0.05, 1, 4))]
    headings = ["setting", "mean dB", "worst dB", "D_lambda", "D_S", "Q*", "picture moves"]
    table(f"Against the defaults; the last four columns are for {real.name}", headings, map(row, settings))


if __name__ == "__main__":
    tables = {function.__name__: function for function in (methods, departures, sliders)}
    options = parser(__doc__)
    options.add_argument("tables", nargs="*", help="by default all of them")
    options.add_argument("--methods", default=",".join(napari_rpnn.METHODS))
    arguments = options.parse_args()
    known, unknown = scenes_in(arguments.scenes)
    with tempfile.TemporaryDirectory() as folder:
        known += misaligned(known, Path(folder))
        for name in arguments.tables or tables:
            tables[name](known, unknown, arguments.methods.split(","))
