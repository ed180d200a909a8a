"""The commands that say how far a result can be trusted: `check` and `report`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from napari_rpnn.cli import options
from napari_rpnn.cli.options import with_settings


@with_settings()
def check(
    hs: options.Cube,
    pan: options.Pan = None,
    more: options.More = None,
    *,
    wavelengths: options.WavelengthsFile = None,
    settings: options.SettingsFile = None,
    mask: options.Mask = None,
    as_json: options.Json = False,
    details: options.Details = False,
    changes: dict[str, Any],
) -> None:
    """Say how well a pair can be sharpened, by Wald's protocol on a sample of it."""
    from napari_rpnn.cli.terminal import print_table, show
    from napari_rpnn.quality.checking import check_inputs
    from napari_rpnn.runs.inputs.images import pair_of_files
    from napari_rpnn.runs.inputs.loading import load_inputs

    inputs = load_inputs(*pair_of_files(hs, pan, *(more or ())), wavelengths, settings, changes, mask)
    verdict = show(check_inputs(inputs), details=details)
    numbers = verdict.numbers.tolist()
    centres = None if verdict.wavelengths is None else verdict.wavelengths.tolist()
    errors = {name: values.tolist() for name, values in verdict.errors.items()}
    if as_json:
        found = {"summary": verdict.summary, "warnings": verdict.warnings, "ratio": verdict.ratio}
        print(json.dumps(found | {"numbers": numbers, "wavelengths": centres, "errors": errors}))
        return
    rows = []
    for at, number in enumerate(numbers):
        centre = f"{centres[at]:.0f}" if centres else ""
        rows.append((str(number), centre, *(f"{by_band[at]:.4g}" for by_band in errors.values())))
    print(f"RMS error in the data's units, with the pair made {verdict.ratio} times as coarse:")
    print_table(("band", "nm", *errors), rows, numeric=True)
    print(verdict.summary)


def report(
    result: Annotated[Path, typer.Argument(metavar="RESULT", help="An export of napari-rpnn.")],
    *,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE.html", help="The page to write.")],
    hs: Annotated[Path | None, typer.Option("--hs", metavar="FILE", help="The cube, if it has moved.")] = None,
    pan: options.PanFiles = None,
    wavelengths: options.WavelengthsFile = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write one page on a result: pictures, its error, a verdict, all notices and a methods paragraph."""
    from napari_rpnn.cli.terminal import show
    from napari_rpnn.quality.reporting import report_of_export

    show(report_of_export(result, hs, options.one_or_all(pan), wavelengths, output, overwrite))
    print(f"Wrote {output}.")
