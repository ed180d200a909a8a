"""What clouds and bad pixels cost the clear ground, and how flat water stays, on a folder of users' cases."""

import argparse
from pathlib import Path

import numpy as np
from common import SHARED, table
from scipy import ndimage

import napari_rpnn
from tests.pairs import loss_beside

CLOUDS = {
    "three pixels at 65535": ("clouds/hs_65535", "clean/pan3", False),
    "a cloud in both images": ("clouds/hs_cloud", "clouds/pan_cloud", False),
    "the same, masked": ("clouds/hs_cloud", "clouds/pan_cloud", True),
    "the same, with a saturated PAN": ("clouds/hs_cloud", "clouds/pan_saturated", False),
    "a cloud in the cube alone": ("clouds/hs_cloud", "clean/pan3", False),
    "a cloud in the PAN alone": ("clean/hs3", "clouds/pan_cloud", False),
}

if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--cases", type=Path, default=SHARED / "cases")
    cases = options.parse_args().cases

    def read(name):
        return napari_rpnn.read(cases / f"{name}.tif").cube.data[:]

    def fuse(hs, pan, masked=False, **changes):
        mask = cases / "clouds/mask.tif" if masked else None
        return napari_rpnn.pansharpen(cases / f"{hs}.tif", cases / f"{pan}.tif", mask=mask, **changes)

    truth, clean = read("clean/truth3"), fuse("clean/hs3", "clean/pan3")
    cloud = read("clouds/mask")[0] > 0
    rows = (
        [name, *(f"{loss_beside(cloud, fused, clean, truth, margin):z.2f}" for margin in (0, 3, 6))]
        for name, fused in ((name, fuse(*case)) for name, case in CLOUDS.items())
    )
    table("dB lost", ["case", "all clear ground", "1 cube pixel from the cloud", "2 from it"], rows)
    truth = read("water/truth")
    errors = [fuse("water/hs_negative", "water/pan", method=method) - truth for method in ("rpnn", "exp")]
    waters = [ndimage.distance_transform_edt(truth.mean(0) < 0.02) > 3 * margin for margin in (1, 2, 3)]
    ratios = [f"{np.linalg.norm(errors[0][:, at]) / np.linalg.norm(errors[1][:, at]):.2f}" for at in waters]
    table("RMS error on water over EXP's", ["1 cube pixel from the shore", "2 from it", "3 from it"], [ratios])
