"""Install the wheel, the sdist and the committed HEAD by its git URL, and run the demo outside the checkout.

The environment is new and has no extra, so no Qt. The package is removed between the three, and its
dependencies stay. Last, the `all` extra is added, and the plugin's manifest is checked with its imports.
"""

import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
WITHOUT_QT = """
import importlib.util, sys, napari_rpnn
assert sys.prefix in napari_rpnn.__file__, napari_rpnn.__file__
assert not any(importlib.util.find_spec(name) for name in ("PyQt5", "PyQt6", "PySide6"))
sample = napari_rpnn.load_sample(misaligned=True)
assert napari_rpnn.assess("rpnn-demo.tif", sample.cube, sample.pan, truth=sample.truth)["q2n"] > 0.85
assert napari_rpnn.pansharpen(sample.cube, sample.pan, method="rpnn-paper", bands="1").shape == (1, 144, 144)
"""

with tempfile.TemporaryDirectory(prefix="rpnn città ") as scratch:
    folder = Path(scratch)
    scripts = folder / "env" / ("Scripts" if os.name == "nt" else "bin")
    headless = {name: value for name, value in os.environ.items() if "DISPLAY" not in name}

    def run(program, *arguments, cwd=folder, env=headless):
        subprocess.run([scripts / program, *arguments], cwd=cwd, env=env, check=True)

    def install(source):
        run("python", "-m", "pip", "install", "--quiet", "--constraint", ROOT / "scripts/constraints.txt", source)

    subprocess.run([sys.executable, "-m", "build", "--outdir", folder / "dist", ROOT], check=True)
    venv.create(folder / "env", with_pip=True)
    (wheel,), (sdist,) = (folder.glob(f"dist/*.{suffix}") for suffix in ("whl", "tar.gz"))
    for name, source in {"wheel": wheel, "sdist": sdist, "git": f"git+{ROOT.as_uri()}"}.items():
        install(source)
        (folder / name).mkdir()
        run("napari-rpnn", "demo", cwd=folder / name)
        run("python", "-c", WITHOUT_QT, cwd=folder / name)
        run("python", "-m", "pip", "uninstall", "--quiet", "--yes", "napari-rpnn")
        print(f"The {name} install runs the demo.", flush=True)
    install(f"{wheel}[all]")
    run("npe2", "validate", "--imports", "napari-rpnn", env=os.environ)
