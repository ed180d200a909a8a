"""The command line. Each command imports what it needs when it runs, so that `--help` answers at once."""

import sys
import traceback
from collections.abc import Sequence
from functools import cache
from typing import Annotated, Any

import typer

import napari_rpnn
from napari_rpnn.cli import assessing, checks, deriving, fusing, info, leftovers, viewing
from napari_rpnn.cli.failures import explain
from napari_rpnn.errors import InputError

app = typer.Typer(add_completion=False, rich_markup_mode=None, context_settings={"help_option_names": ["-h", "--help"]})
for command in (
    viewing.view,
    viewing.demo,
    info.info,
    fusing.fuse,
    checks.check,
    checks.report,
    deriving.spectra,
    deriving.index,
    assessing.assess,
    assessing.compare,
    fusing.batch,
    fusing.pretrain,
    leftovers.runs,
):
    app.command()(command)


@app.callback(invoke_without_command=True)
def _start(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
    debug: Annotated[bool, typer.Option("--debug", help="Print the traceback of a failure.")] = False,
) -> None:
    """Sharpen a hyperspectral cube with its panchromatic band (PAN)."""
    if version or not context.invoked_subcommand:
        print(f"napari-rpnn {napari_rpnn.__version__}" if version else context.get_help())
        raise typer.Exit


@cache
def _parser() -> Any:
    """Build the parser once, for a program that runs many commands."""
    return typer.main.get_command(app)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. It returns 0 for success, 2 for bad input, 130 for Ctrl-C and 1 for any other failure."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # A console's code page may lack the letters of a file's name.
            stream.reconfigure(errors="backslashreplace")
    words = list(sys.argv[1:] if arguments is None else arguments)
    # The flag is taken anywhere, since users add it to the end of a command that failed.
    debug = "--debug" in words
    words = [word for word in words if word != "--debug"]
    try:
        return int(_parser()(words, prog_name="napari-rpnn", standalone_mode=False) or 0)
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except Exception as error:
        if debug:
            traceback.print_exc()
        if hasattr(error, "format_message"):  # The parser's own errors.
            print(" ".join(error.format_message().split()), file=sys.stderr)
            return 2
        print(explain(error), file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
