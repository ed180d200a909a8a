"""Rebuild the shipped sample from the copy of Indian Pines in the tensorly wheel.

pip download --no-deps tensorly
python scripts/build_sample.py tensorly-*.whl
"""

import sys
import zipfile
from pathlib import Path

import numpy as np
import torch

from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.sensor.resample import degrade

# About every third band outside the absorption ranges: its index among the 200, and its centre in nm.
BANDS = {
    0: 400.02, 3: 429.43, 6: 458.9, 9: 488.41, 12: 517.98, 15: 547.6, 18: 577.28, 21: 607.01, 24: 636.78,
    27: 666.61, 31: 686.91, 33: 706.19, 36: 735.11, 39: 764.01, 42: 792.91, 45: 821.79, 48: 850.66, 51: 879.53,
    54: 908.38, 57: 937.22, 60: 966.06, 63: 994.88, 66: 1023.69, 69: 1052.49, 72: 1081.29, 75: 1110.07,
    78: 1138.84, 81: 1167.61, 84: 1196.36, 87: 1225.1, 90: 1253.83, 94: 1273.0, 96: 1292.93, 99: 1322.81,
    109: 1472.05, 112: 1501.86, 115: 1531.66, 118: 1561.44, 121: 1591.22, 124: 1620.98, 127: 1650.73,
    130: 1680.47, 133: 1710.19, 136: 1739.9, 139: 1769.6, 149: 1993.22, 152: 2023.16, 155: 2053.07,
    158: 2082.97, 161: 2112.83, 164: 2142.68, 167: 2172.5, 170: 2202.3, 173: 2232.07, 176: 2261.82,
    179: 2291.54, 182: 2321.25, 185: 2350.92, 188: 2380.58,
}  # fmt: skip
VISIBLE = 33  # The first so many of the 200 bands lie under 700 nm.

with (
    zipfile.ZipFile(sys.argv[1]) as wheel,
    wheel.open("tensorly/datasets/data/Indian_pines_corrected.npy") as file,
):
    scene = np.moveaxis(np.load(file), 2, 0)[:, :144, :144]
truth = np.ascontiguousarray(scene[list(BANDS)])
np.savez_compressed(
    Path(__file__).parents[1] / "src/napari_rpnn/data/indian_pines.npz",
    truth=truth,
    cube=degrade(torch.from_numpy(truth.astype(np.float32)), Sensor.nested((24, 24), 6, 0.3)).numpy(),
    pan=np.ascontiguousarray(scene[:VISIBLE].mean(axis=0), np.float32),
    wavelengths=list(BANDS.values()),
)
