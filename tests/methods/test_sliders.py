"""What sigma and beta mean for the default."""

import numpy as np
import pytest

import napari_rpnn
from napari_rpnn import pansharpen
from tests.pairs import plain_degrade, psnr, real_scene, reference

SAMPLE = napari_rpnn.load_sample()
PAN = SAMPLE.pan.data[0]
BANDS = [4, 9, 19, 39]


def fused(pan=PAN, **changes):
    return reference(
        SAMPLE.cube.data[:], pan, SAMPLE.cube.wavelengths, bands=",".join(str(band + 1) for band in BANDS), **changes
    )


def sharpness(cube):
    return np.abs(np.diff(cube, axis=2)).mean((1, 2))


def test_a_beta_of_0_takes_nothing_from_the_sharp_image():
    given = {"beta": 0, "gain": 0.3, "shift": (0, 0)}
    usual, other = (fused(pan, **given) for pan in (PAN, np.roll(PAN, 72, (0, 1))))
    assert np.std(usual - other) < 0.1 * np.std(fused() - usual)


def test_beta_sharpens_and_the_default_is_the_most_accurate():
    cubes = [fused(beta=0), fused(beta=0.05), fused(), fused(beta=4)]
    assert (np.diff([sharpness(cube) for cube in cubes], axis=0) > 0).all()
    assert (sharpness(cubes[3]) > 1.2 * sharpness(cubes[2])).all()
    assert np.argmax([psnr(cube, SAMPLE.truth.data[BANDS]) for cube in cubes]) == 2


@pytest.mark.parametrize(("scene", "share"), [("the sample", 0.05), ("paris", 0.1)])
def test_sigma_moves_a_share_of_the_detail(request, scene, share):
    inputs = plain_degrade(SAMPLE.truth.data[::4], 3), SAMPLE.pan, SAMPLE.truth.wavelengths[::4]  # At Paris's ratio.
    if scene == "paris":
        cube, pan = (napari_rpnn.read(file).cube for file in real_scene(request.getfixturevalue("shared"), scene)[:2])
        inputs = cube.data[::6], pan, cube.wavelengths[::6]
    narrow, wide, exp = (pansharpen(*inputs, **own) for own in ({"sigma": 3}, {"sigma": 24}, {"method": "exp"}))
    assert np.median((narrow - wide).std((1, 2)) / (narrow - exp).std((1, 2))) > share
