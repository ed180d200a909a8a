"""The command that says what was recognised: `info`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from napari_rpnn.cli.options import with_settings
from napari_rpnn.settings import Settings

# The settings that bear on what is opened, and on the size of the result.
_APPLY = ("bands", "region", "area", "pan_bands", "image", "calibrate")


@with_settings(*Settings.__dataclass_fields__.keys() - _APPLY)
def info(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="A cube, or a pair, as for fuse.")],
    *,
    changes: dict[str, Any],
) -> None:
    """Say what is recognised in some files: the products, their bands, grids and masks, and the size of the result."""
    from napari_rpnn.cli.terminal import worded
    from napari_rpnn.runs.inputs.images import pair_of_files
    from napari_rpnn.runs.inputs.overview import overview

    lines, notices = overview(*pair_of_files(*files), Settings(**changes))
    for title, text in lines:
        print(f"{title:<13}{text}")
    for notice in notices:
        print(worded(notice))
