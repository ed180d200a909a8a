"""The commands that open napari: `view` and `demo`."""

import sys
from itertools import count
from pathlib import Path
from typing import Annotated

import typer

from napari_rpnn.cli import options
from napari_rpnn.errors import InputError


def view(
    hs: Annotated[Path | None, typer.Argument(metavar="HS", help="A cube or a product to open.")] = None,
    pan: options.Pan = None,
    more: options.More = None,
) -> None:
    """Open napari with the dock, and with these files loaded."""
    from napari_rpnn import formats
    from napari_rpnn.viewer.plugin.display import display_problem

    if reason := display_problem():
        for path in filter(None, (hs, pan, *(more or ()))):
            formats.read(path)  # A fault in the files is the more useful thing to hear.
        raise InputError(f"The window cannot open, since {reason}.")
    _launch(hs, pan, more or [], demo=False)


def demo() -> None:
    """Fuse the sample in napari, or with no display into a GeoTIFF and a picture."""
    from napari_rpnn.viewer.plugin.display import display_problem

    if not (reason := display_problem()):
        _launch(None, None, [], demo=True)
        return
    from napari_rpnn.cli.picture import save_views
    from napari_rpnn.cli.terminal import print_status, show
    from napari_rpnn.data.samples import load_sample
    from napari_rpnn.runs.run import Run

    print_status(f"Writing files in place of a window, since {reason}.")
    stems = (f"rpnn-demo-{number}" if number > 1 else "rpnn-demo" for number in count(1))
    stem = next(stem for stem in stems if not any(Path().glob(f"{stem}.*")))
    sample = load_sample(misaligned=True)
    with Run(sample.cube, sample.pan) as run:
        show(run.work(), run.scene, range(len(run.fused)))
        show(run.export(f"{stem}.tif"))
        save_views(run, Path(f"{stem}.png"))
    print(f"Wrote {stem}.tif and {stem}.png: Indian Pines, with a simulated PAN and misalignment.")


def _launch(hs: Path | None, pan: Path | None, more: list[Path], demo: bool) -> None:
    if sys.platform == "win32":
        import torch  # noqa: F401  Its libraries can fail to load after Qt's, with WinError 1114.
    from napari_rpnn.viewer.plugin.launch import launch

    launch(hs, pan, more, demo=demo)
