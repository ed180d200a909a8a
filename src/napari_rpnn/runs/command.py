"""The command line that does what a run does."""

import os
import shlex
import subprocess
from collections.abc import Sequence

from napari_rpnn.formats import DTYPES, Output
from napari_rpnn.runs.inputs.recipe import Recipe
from napari_rpnn.settings import DEFAULTS


def command_line(
    inputs: Sequence[str],
    output: Output,
    recipe: Recipe,
    settings_file: str | None = None,
    wavelengths_file: str | None = None,
) -> str:
    """Return the `fuse` command, quoted for this system's shell.

    Flags cannot hold sliders that differ by band, nor typed wavelengths: where `needs_file`, save the recipe and
    name it as `settings_file`.
    """
    words = ["napari-rpnn", "fuse", *inputs, "-o", str(output.path)]
    if settings_file:
        words += ["--settings", settings_file]
    else:
        for name, default in vars(DEFAULTS).items():
            flag = "--" + name.replace("_", "-")
            value = getattr(recipe.settings, name)
            if value == default:
                continue
            if isinstance(value, bool):
                words.append(flag if value else flag.replace("--", "--no-"))
            else:
                words += [flag, ",".join(map(str, value)) if isinstance(value, tuple) else str(value)]
        if wavelengths_file:
            words += ["--wavelengths", wavelengths_file]
        if recipe.mask:
            words += ["--mask", recipe.mask]
    if output.dtype != DTYPES[0]:
        words += ["--dtype", output.dtype]
    switches = {"--compress": output.compress, "--overviews": output.overviews, "--with-sharp": output.with_sharp}
    words += [flag for flag, is_on in switches.items() if is_on]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def needs_file(recipe: Recipe, wavelengths_file: str | None = None) -> bool:
    """Return whether flags alone cannot express the recipe."""
    return bool(recipe.tuned or recipe.retuned or recipe.count or (recipe.wavelengths and not wavelengths_file))
