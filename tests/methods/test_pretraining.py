import re

import numpy as np
import pytest

import napari_rpnn
from napari_rpnn import InputError
from tests.pairs import make_pair, psnr


@pytest.mark.xdist_group("training")
@pytest.mark.parametrize("method", ["rpnn", "rpnn-paper"])
def test_training_on_generated_ground_improves_on_no_training(tmp_path, few_generated_pairs, method):
    few_generated_pairs(8)
    napari_rpnn.pretrain(output=tmp_path / "w.npz", method=method, steps=60 if method == "rpnn" else 24)
    sample = napari_rpnn.load_sample()
    trained, untrained = (
        psnr(
            napari_rpnn.pansharpen(sample.cube, sample.pan, method=method, bands="1-8", alpha=0, weights=weights),
            sample.truth.data[:8],
        )
        for weights in (tmp_path / "w.npz", "none")
    )
    assert trained > untrained + 0.03


@pytest.mark.parametrize("method", ["rpnn", "rpnn-paper"])
def test_the_papers_recipe_lowers_the_loss_on_patches_held_out(tmp_path, cli, pair, method):
    code, _, said = cli("pretrain", *pair.files(tmp_path), "-o", tmp_path / "w.npz", "--method", method, "--steps", 16)
    before, after = map(float, re.search(r"from (\S+) to (\S+)\.", said).groups())
    assert code == 0
    assert after < before
    assert not np.array_equal(
        pair.fused(method=method, alpha=0, weights=tmp_path / "w.npz"), pair.fused(method=method, alpha=0)
    )


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_loading_weights_runs_no_code(tmp_path, pair):
    np.savez(tmp_path / "w.npz", version=1, method="rpnn", head=np.array([Trap(tmp_path / "ran")]))
    with pytest.raises(InputError, match=r"w\.npz is not a file of weights"):
        pair.fused(weights=tmp_path / "w.npz")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("stored", "words"),
    [
        ({"version": 3, "method": "rpnn"}, "needs a newer"),
        ({"version": 1, "method": "rpnn-paper"}, "holds weights for rpnn-paper"),
        ({"version": 1, "method": "rpnn", "head": np.zeros(3)}, "other widths"),
    ],
)
def test_the_wrong_weights_are_refused(tmp_path, stored, words):
    np.savez(tmp_path / "w.npz", **stored)
    with pytest.raises(InputError, match=words):
        make_pair().fused(weights=tmp_path / "w.npz")
