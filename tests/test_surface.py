"""What is public stays for good, and the package's parts import one way."""

import ast
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import typer

import napari_rpnn
from napari_rpnn.cli import app
from napari_rpnn.methods.registry import REGISTRY

ROOT = Path(__file__).parents[1]
PINNED = Path(__file__).with_name("surface.txt")


def signature(name, value):
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values()]
    return f"{name}{inspect.Signature(parameters)}"


def flags():
    for name, command in typer.main.get_command(app).commands.items():
        for parameter in command.params:
            for flag in (*parameter.opts, *parameter.secondary_opts):
                yield name, flag


def surface():
    """A line for each public name, call and flag."""
    for name in napari_rpnn.__all__:
        value = getattr(napari_rpnn, name)
        if not callable(value):
            yield from (f"{name}: {item}" for item in value)
        elif inspect.isclass(value) and issubclass(value, Exception):
            yield f"{name}({value.__base__.__name__})"
        else:
            yield signature(name, value)
        if inspect.isclass(value):
            for member, item in vars(value).items():
                if not member.startswith("_") and isinstance(item, property):
                    yield f"{name}.{member}"
                elif not member.startswith("_") and inspect.isroutine(item):
                    yield signature(f"{name}.{member}", getattr(value, member))
    yield from (f"napari-rpnn {command} {flag}" for command, flag in flags())


def test_the_public_surface_is_the_pinned_one():
    assert sorted(surface()) == PINNED.read_text().splitlines()


def test_the_reference_names_all_that_is_public():
    assert sorted(re.findall(r"::: napari_rpnn\.(\w+)", (ROOT / "docs/reference/api.md").read_text("utf-8"))) == sorted(
        napari_rpnn.__all__
    )
    documented = set(re.findall(r"`(--?[a-z-]+)`", (ROOT / "docs/reference/commands.md").read_text("utf-8"))) - {
        "--debug"
    }
    assert documented == {flag for _, flag in flags() if flag.startswith("-")}


def test_the_api_loads_neither_torch_nor_qt_until_it_computes():
    script = (
        "import sys; from napari_rpnn import *; print([m for m in ('torch', 'qtpy', 'napari') if m in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[]\n"


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


MAP = (ROOT / "docs/contributing.md").read_text("utf-8").split("| part | job |")[1].split("\n\n")[0]
PARTS = [part for row in MAP.splitlines()[2:] for part in re.findall(r"`([\w/]+?)/?`", row.split("|")[1])]
SOURCE = ROOT / "src/napari_rpnn"
MODULES = sorted(SOURCE.rglob("[!_]*.py"))


def rank(names):
    """The place in the map of a module, given as the names of its folders and its own."""
    return PARTS.index("/".join(names[:2]) if "/".join(names[:2]) in PARTS else names[0])


def test_imports_follow_the_map_of_the_code():
    for path in MODULES:
        names = path.relative_to(SOURCE).with_suffix("").parts
        for package, *rest in imports(path):
            assert package != "napari_rpnn" or not rest or rank(rest) <= rank(names), (path, rest)
            assert names[0] == "viewer" or package not in ("napari", "qtpy", "magicgui", "pyqtgraph", "superqt"), path


def test_no_import_runs_in_a_circle():
    names = {".".join(path.relative_to(SOURCE.parent).with_suffix("").parts): path for path in MODULES}
    graph = {
        name: {".".join(parts[:end]) for parts in imports(path) for end in (-1, None)} & names.keys()
        for name, path in names.items()
    }
    assert graph["napari_rpnn.methods.base"] >= {"napari_rpnn.methods.block"}
    graphlib.TopologicalSorter(graph).prepare()


def test_the_settings_name_every_method_of_the_registry():
    assert tuple(REGISTRY) == napari_rpnn.METHODS
