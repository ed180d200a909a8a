"""Remake the README's picture from a folder of Sentinel-2 bands.

python scripts/before_after.py ../shared/data/real/sentinel2
"""

import sys
from pathlib import Path

import numpy as np
from PIL import Image

import napari_rpnn

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "before-after.jpg"
REGION = (150, 150, 160, 220)

with napari_rpnn.Run(sys.argv[1], region=REGION) as run:
    for _ in run.work():
        pass
    before, after = napari_rpnn.composite(run, (2200, 865, 705))
gap = np.full((len(before), 4, 3), 255, np.uint8)
Image.fromarray(np.hstack([before, gap, after]).repeat(3, 0).repeat(3, 1)).save(PICTURE, quality=88)
