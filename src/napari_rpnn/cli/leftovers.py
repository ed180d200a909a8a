"""The command that finds unexported runs in the cache: `runs`."""

from pathlib import Path
from typing import Annotated

import typer

from napari_rpnn.cli import options
from napari_rpnn.errors import InputError
from napari_rpnn.notices import counted


def runs(
    name: Annotated[str | None, typer.Argument(metavar="RUN", help="A run's name, as listed.")] = None,
    *,
    output: Annotated[Path | None, typer.Option("--output", "-o", metavar="OUT", help="Export its bands.")] = None,
    format: options.Format = None,
    dtype: options.Dtype = "float32",
    compress: options.Compress = False,
    overviews: options.Overviews = False,
    overwrite: options.Overwrite = False,
    discard: Annotated[bool, typer.Option("--discard", help="Remove it, with its bands.")] = False,
) -> None:
    """List the runs whose bands were never exported, or export or discard one."""
    from napari_rpnn.cli.terminal import print_table, show
    from napari_rpnn.formats import Output
    from napari_rpnn.runs.store.cache import cache_root, leftovers

    found = {run.folder.name: run for run in leftovers()}
    if name is None and not (output or discard):
        rows = [
            (key, f"{run.done} of {run.total}", run.recipe.settings.method, ", ".join(run.sources) or "arrays")
            for key, run in found.items()
        ]
        if rows:
            print_table(("run", "bands", "method", "inputs"), rows, numeric=False)
        print(f"Unexported runs in {cache_root()}: {len(rows)}.")
    elif name is None or bool(output) == discard:
        raise InputError("Name a run, and give either --output or --discard.")
    elif name not in found:
        raise InputError(f"There is no unexported run named {name!r}, or it is open in another program.")
    elif output:
        show(found[name].write(Output(output, format, dtype, overwrite, compress, overviews)))
        print(f"Wrote {output}: {counted(found[name].done, 'band')}.")
    else:
        found[name].discard()
        print(f"Discarded {counted(found[name].done, 'band')}.")
