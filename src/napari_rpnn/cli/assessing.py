"""The commands that print indexes: `assess` and `compare`."""

import json
import math
from pathlib import Path
from typing import Annotated, Any

import typer

from napari_rpnn.cli import options
from napari_rpnn.cli.options import with_settings
from napari_rpnn.methods.registry import COMPARED

_HEADINGS = {
    "q2n": "Q2n",
    "sam": "SAM",
    "ergas": "ERGAS",
    "psnr": "PSNR",
    "d_lambda": "D_lambda",
    "d_s": "D_S",
    "q_star": "Q*",
    "oa": "OA",
}


def assess(
    fused: Annotated[Path, typer.Argument(metavar="FUSED", help="The result to score.")],
    *,
    hs: Annotated[Path, typer.Option("--hs", metavar="FILE", help="The cube that it was made from.")],
    pan: options.PanFiles = None,
    wavelengths: options.WavelengthsFile = None,
    truth: options.Truth = None,
    border: options.Border = 0,
    as_json: options.Json = False,
    details: options.Details = False,
) -> None:
    """Score a fused cube against its inputs, and against a truth if there is one."""
    from napari_rpnn.cli.terminal import show
    from napari_rpnn.quality.scoring import assess_file

    scores = show(assess_file(fused, hs, options.one_or_all(pan), wavelengths, truth, border), details=details)
    if as_json:
        print(json.dumps(_finite(scores)))
    else:
        _print({fused.name: scores}, "result")


@with_settings("method")
def compare(
    hs: options.Cube,
    pan: options.Pan = None,
    more: options.More = None,
    *,
    methods: Annotated[str, typer.Option(metavar="A,B", help="The methods to compare.")] = ",".join(COMPARED),
    wavelengths: options.WavelengthsFile = None,
    settings: options.SettingsFile = None,
    mask: options.Mask = None,
    truth: options.Truth = None,
    wald: Annotated[bool, typer.Option("--wald", help="Also score at reduced resolution (Wald's protocol).")] = False,
    border: options.Border = 0,
    as_json: options.Json = False,
    details: options.Details = False,
    changes: dict[str, Any],
) -> None:
    """Fuse a pair by several methods, and score each."""
    from napari_rpnn.api import overall_accuracy
    from napari_rpnn.cli.terminal import show
    from napari_rpnn.quality.scoring import compare_methods
    from napari_rpnn.runs.inputs.images import pair_of_files
    from napari_rpnn.runs.inputs.loading import load_inputs

    inputs = load_inputs(*pair_of_files(hs, pan, *(more or ())), wavelengths, settings, changes, mask)
    results = show(compare_methods(inputs.scene, inputs.recipe.settings, methods, truth, border, wald), details=details)
    if wald:
        for scores in results.values():
            scores["oa"] = overall_accuracy(scores, {"q_star": scores["q_star"]})
    if as_json:
        print(json.dumps({method: _finite(scores) for method, scores in results.items()}))
    else:
        _print(results, "method")


def _finite(scores: dict[str, float]) -> dict[str, float | None]:
    """Replace non-finite scores, such as the PSNR of a perfect result, with None, since JSON lacks them."""
    return {name: value if math.isfinite(value) else None for name, value in scores.items()}


def _print(results: dict[str, dict[str, float]], what: str) -> None:
    from napari_rpnn.cli.terminal import print_table

    first = next(iter(results.values()))
    names = [name for name in _HEADINGS if name in first]
    decimals = {name: 2 if name == "psnr" else 4 for name in names}
    rows = [(key, *(f"{scores[name]:.{decimals[name]}f}" for name in names)) for key, scores in results.items()]
    print_table((what, *(_HEADINGS[name] for name in names)), rows, numeric=True)
