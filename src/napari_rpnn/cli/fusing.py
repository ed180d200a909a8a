"""The commands that write files: `fuse`, `batch` and `pretrain`."""

import errno
from pathlib import Path
from typing import Annotated, Any

import typer

from napari_rpnn.cli import options
from napari_rpnn.cli.failures import explain
from napari_rpnn.cli.options import with_settings
from napari_rpnn.notices import counted


@with_settings()
def fuse(
    hs: options.Cube,
    pan: options.Pan = None,
    more: options.More = None,
    *,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="OUT", help="The result: .tif, .vrt, .img or .mat.")
    ],
    wavelengths: options.WavelengthsFile = None,
    settings: options.SettingsFile = None,
    mask: options.Mask = None,
    format: options.Format = None,
    dtype: options.Dtype = "float32",
    compress: options.Compress = False,
    overviews: options.Overviews = False,
    with_sharp: options.WithSharp = False,
    overwrite: options.Overwrite = False,
    resume: Annotated[bool, typer.Option("--resume", help="Continue an interrupted run.")] = False,
    error: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write each pixel's standard error.")] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Also write a report.")] = None,
    details: options.Details = False,
    changes: dict[str, Any],
) -> None:
    """Fuse a cube with its PAN into a file.

    Until the file is complete, the finished bands are kept beside it in the folder OUT.rpnn-run.
    """
    from napari_rpnn.cli.terminal import print_status, show
    from napari_rpnn.formats.writers.output import Output
    from napari_rpnn.quality.extras import Extras
    from napari_rpnn.runs.inputs.images import pair_of_files
    from napari_rpnn.runs.inputs.loading import load_inputs
    from napari_rpnn.runs.store.cache import folder_for
    from napari_rpnn.runs.to_file import fuse_to_file

    target = Output(output, format, dtype, overwrite, compress, overviews, with_sharp)
    extras = Extras(error, report)
    extras.check_names(target)
    inputs = load_inputs(*pair_of_files(hs, pan, *(more or ())), wavelengths, settings, changes, mask)
    scene = inputs.scene
    try:
        show(fuse_to_file(inputs, target, resume, extras), scene, inputs.order, details)
    except KeyboardInterrupt:
        kept = folder_for(output).exists()
        print_status("Interrupted: run the same command with --resume to go on." if kept else "Interrupted.")
        raise typer.Exit(130) from None
    except OSError as failure:
        if failure.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) or not folder_for(output).exists():
            raise
        print_status(f"{explain(failure)} Make room, and run the same command with --resume to go on.")
        raise typer.Exit(1) from None
    bands = len(inputs.order) + (len(scene.sharp) if with_sharp else 0)
    _, rows, cols = scene.shape
    print(f"Wrote {output}: {counted(bands, 'band')} of {rows} x {cols} pixels.")
    if target.resolved_format == "vrt":
        print(f"Keep these beside it: {', '.join(part.name for part in target.files[1:])}.")
    for extra in filter(None, (error, report)):
        print(f"Wrote {extra}.")


@with_settings()
def batch(
    sources: Annotated[
        list[Path],
        typer.Argument(metavar="SOURCE...", help="Folders of scenes, products, or lists of HS[,PAN] lines."),
    ],
    *,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FOLDER", help="Where the results go.")],
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="A running Dask scheduler, in place of a local cluster."),
    ] = None,
    workers: Annotated[
        int | None,
        typer.Option(metavar="N", help="Local workers. By default one per GPU, or per four cores."),
    ] = None,
    wavelengths: options.WavelengthsFile = None,
    settings: options.SettingsFile = None,
    mask: options.Mask = None,
    format: options.Format = None,
    dtype: options.Dtype = "float32",
    compress: options.Compress = False,
    overviews: options.Overviews = False,
    with_sharp: options.WithSharp = False,
    overwrite: options.Overwrite = False,
    changes: dict[str, Any],
) -> None:
    """Fuse many scenes, on this machine or on a cluster.

    A scene is skipped if its output was made from the same inputs and settings, and an interrupted one resumes.
    It exits with 1 if any scene failed.
    """
    from napari_rpnn.cli.terminal import print_status, print_table
    from napari_rpnn.formats import Output
    from napari_rpnn.runs.batch.plan import BatchPlan, run_batch
    from napari_rpnn.runs.inputs.recipe import as_recipe

    results = Output(output, format, dtype, overwrite, compress, overviews, with_sharp)
    plan = BatchPlan(results, as_recipe(settings, changes), wavelengths, explain, mask)
    outcomes = run_batch(sources, plan, scheduler, workers, print_status)
    rows = [(one.name, one.status, f"{one.seconds:.0f}", one.message, " ".join(one.doubts)) for one in outcomes]
    print_table(("scene", "outcome", "seconds", "result", "warnings"), rows, numeric=False)
    raise typer.Exit(int(any(outcome.status == "failed" for outcome in outcomes)))


@with_settings("alpha", "direction", "propagate")
def pretrain(
    hs: Annotated[Path | None, typer.Argument(metavar="HS", help="A cube to learn from.")] = None,
    pan: options.Pan = None,
    *,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The weights to write, as .npz.")],
    steps: Annotated[int | None, typer.Option(metavar="N", help="Training steps, in place of the recipe's.")] = None,
    wavelengths: options.WavelengthsFile = None,
    overwrite: options.Overwrite = False,
    changes: dict[str, Any],
) -> None:
    """Make starting weights for rpnn or rpnn-paper, to use with --weights.

    Given a pair, it follows the paper's unsupervised recipe. Given none, it trains on synthetic scenes.
    """
    from napari_rpnn.cli.terminal import show
    from napari_rpnn.runs.pretraining import train_to_file

    show(train_to_file(hs, pan, wavelengths, output, steps, overwrite, changes))
    print(f"Wrote {output}.")
