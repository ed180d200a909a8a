"""Train the default's weights on synthetic ground and on real cubes, which `napari-rpnn pretrain` does not take.

python scripts/train_default.py ../shared/data/truths/{airport,beach,urban}-*.tif -o src/napari_rpnn/data/rpnn.npz
"""

import argparse
from pathlib import Path

import napari_rpnn
from napari_rpnn.backend.workspace import Workspace
from napari_rpnn.events import finish
from napari_rpnn.formats.io.atomic import atomic
from napari_rpnn.methods.rpnn.weights import write_weights
from napari_rpnn.training.supervised import train_supervised

options = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
options.add_argument("truths", nargs="+", help="cubes of at least 100 x 100 pixels, with wavelengths and no nodata")
options.add_argument("-o", "--output", type=Path, required=True)
options.add_argument("--steps", type=int, default=50_000)
arguments = options.parse_args()

cubes = (napari_rpnn.read(path).cube for path in arguments.truths)
truths = [(cube.data[:], cube.wavelengths) for cube in cubes]
network = finish(train_supervised(napari_rpnn.Settings(), arguments.steps, Workspace("auto"), truths))
with atomic(arguments.output, overwrite=True) as temporary, temporary.open("wb") as file:
    write_weights(network, "rpnn", file)
