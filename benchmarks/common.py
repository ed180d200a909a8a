"""What the benchmarks share: the real scenes, and tables in Markdown."""

import argparse
import importlib
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import napari_rpnn
from napari_rpnn import formats
from napari_rpnn.scene.lazy import LazyCube

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.misaligned import as_flown

ORDER = ("pines", "pines-shifted", "potsdam", "paris-reduced", "pamplona-reduced")
HELD_OUT = ("pines", "potsdam")  # The truths that no weights were trained on.
BORDER = 6
SHARED = Path(__file__).parents[2] / "shared/data"


def parser(about):
    parser = argparse.ArgumentParser(description=about, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "--scenes",
        type=Path,
        default=SHARED / "scenes",
        help="a folder of scenes, each a folder with hs.tif, pan.tif and perhaps truth.tif",
    )
    return parser


def scenes_in(folder):
    """The scenes that have a truth, and those that have none."""
    scenes = sorted(path.parent for path in folder.glob("*/hs.tif"))
    if not scenes:
        raise SystemExit(f"{folder} holds no scenes: name a folder with --scenes.")
    scenes.sort(key=lambda scene: ORDER.index(scene.name) if scene.name in ORDER else len(ORDER))
    known = [scene for scene in scenes if (scene / "truth.tif").exists()]
    return known, [scene for scene in scenes if scene not in known]


def misaligned(scenes, folder):
    """Make a cube again from the truths of pines and potsdam, as a real sensor might see them, in `folder`."""
    made = []
    for seed, scene in enumerate(scene for scene in scenes if scene.name in ("pines", "potsdam")):
        made.append(Path(shutil.copytree(scene, folder / f"{scene.name}-flown", copy_function=shutil.copyfile)))
        made[-1].chmod(0o700)
        hs, truth = (napari_rpnn.read(scene / name).cube for name in ("hs.tif", "truth.tif"))
        cube = as_flown(truth.data[:], hs.wavelengths, truth.data.shape[1] / hs.data.shape[1], seed)
        list(formats.write(formats.Output(made[-1] / "hs.tif", overwrite=True), replace(hs, data=LazyCube.wrap(cube))))
    return made


def score(scene, method="rpnn", **changes):
    """The indexes of one method on one scene."""
    truth = scene / "truth.tif" if (scene / "truth.tif").exists() else None
    with napari_rpnn.Run(scene / "hs.tif", scene / "pan.tif", method=method, **changes) as run:
        for _ in run.work():
            pass
        return napari_rpnn.assess(run, truth=truth, border=BORDER)


def trials_tool(data):
    """The module `trials`, which lies in the folder `tools` beside the data."""
    sys.path.append(str(data.parent / "tools"))
    return importlib.import_module("trials")


def table(title, headings, rows):
    """Print a table, each row as soon as it is known, and return its text."""
    lines = [f"\n{title}\n", "| " + " | ".join(headings) + " |", "|" + " --- |" * len(headings)]
    print(*lines, sep="\n")
    for row in rows:
        lines.append("| " + " | ".join(row) + " |")
        print(lines[-1], flush=True)
    return "\n".join(lines) + "\n"
