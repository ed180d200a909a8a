import numpy as np
import pytest

from napari_rpnn import formats
from tests.formats import builders
from tests.formats.checks import CUBE, PAN, WAVELENGTHS, assert_refused, assert_values, cut

TRUTH = builders.pattern((5, 84, 132), np.uint16, seed=2)
LOW, HIGH = np.moveaxis(CUBE, 0, -1), np.moveaxis(TRUTH, 0, -1)


@pytest.fixture(params=[("5", False), ("5", True), ("7.3", False), ("7.3", True)], ids=str)
def saved(request, tmp_path):
    version, compress = request.param
    return lambda **arrays: builders.mat_variables(tmp_path / "a.mat", arrays, version=version, compress=compress)


def test_a_benchmark_file(saved):
    path = saved(I_MS=HIGH + 1, I_GT=HIGH, I_MS_LR=LOW, I_PAN=PAN, wavelengths=np.array(WAVELENGTHS) / 1000, ratio=6)
    product = formats.read(path)
    assert_values(product.cube, CUBE)
    assert_values(product.pan, PAN)
    assert_values(product.truth, TRUTH)
    assert product.cube.wavelengths.tolist() == product.truth.wavelengths.tolist() == WAVELENGTHS
    assert product.cube.toolbox_phase
    assert product.cube.notes == ()
    assert formats.claims(path)


@pytest.mark.parametrize(
    "arrays",
    [
        {"I_MS": LOW, "I_PAN": PAN},
        {"a": HIGH, "b": PAN, "c": LOW, "kernel": np.ones((9, 9))},
        {"scene": {"hs": LOW, "pan": PAN}},
        {"I_MS_LR": CUBE, "I_PAN": PAN},
        {"hs": LOW, "P": PAN, "rgb": HIGH[..., :3]},
    ],
    ids=["older", "by shape", "in a struct", "bands first", "beside a picture"],
)
def test_other_names_and_shapes(saved, arrays):
    product = formats.read(saved(**arrays))
    assert_values(product.cube, CUBE)
    assert_values(product.pan, PAN)
    assert product.truth is None


def test_a_result_or_a_lone_pan_is_the_cube(saved):
    for arrays, expected in (({"I_MS": HIGH}, TRUTH), ({"I_PAN": PAN}, PAN), ({"x": PAN}, PAN)):
        product = formats.read(saved(**arrays))
        assert_values(product.cube, expected)
        assert product.pan is None
        assert not product.cube.toolbox_phase
        del product


def test_one_band_has_two_axes(saved):
    product = formats.read(saved(I_MS_LR=CUBE[0], I_PAN=PAN, I_GT=TRUTH[0], Wavelengths=550.0))
    assert_values(product.cube, CUBE[0])
    assert_values(product.truth, TRUTH[0])
    assert product.cube.wavelengths.tolist() == [550]


def test_refusals(saved):
    assert_refused(saved(x=np.arange(9.0), y=np.eye(3)), "no image")
    assert_refused(saved(x=LOW, y=LOW), "several variables")
    assert_refused(cut(saved(I_MS_LR=LOW, I_PAN=PAN), -100), "truncated")


def test_text_cells_and_masks_are_passed_over(tmp_path):
    extras = {
        "sensor": "PRISMA",
        "cells": np.array([1, "a"], object),
        "valid": PAN > 3,
        "z": 1j * LOW,
        "no": [],
    }
    product = formats.read(builders.mat_variables(tmp_path / "a.mat", extras | {"x": LOW, "y": PAN}))
    assert_values(product.cube, CUBE)
    assert_values(product.pan, PAN)
