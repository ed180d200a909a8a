"""A cube that was resampled onto a map's grid."""

import numpy as np
import pytest

from napari_rpnn import pansharpen
from tests.methods.test_multiband import CUBE, SHARP, TRUTH, WAVELENGTHS, score
from tests.misaligned import map_projected
from tests.pairs import notices, plain_degrade


@pytest.mark.parametrize(("order", "limit"), [(0, 4), (1, 1.5)])
def test_jitter_is_taken_out(order, limit):
    assert score(cube=map_projected(TRUTH, 3, order)) > score() - limit


def test_changed_ground_is_found_in_spite_of_jitter():
    cube, changed, far = map_projected(TRUTH, 3, 0), SHARP.copy(), np.s_[6:-6, 72:-6]
    changed[:, 30:62, 25:57] = SHARP[:, -32:, -32:]
    assert "shows what the cube does not" in " ".join(notices(cube, changed, WAVELENGTHS))
    assert score(changed, cube, far) > score(SHARP, cube, far) - 1


def test_jitter_on_an_island_is_not_taken_for_a_change():
    land = np.zeros(TRUTH.shape[1:], bool)
    land[30:66, 20:62] = True
    truth, sharp = (np.where(land, x, 0.2 * x.min((1, 2), keepdims=True) + 0.01 * x) for x in (TRUTH, SHARP))
    assert "shows what the cube does not" not in " ".join(notices(map_projected(truth, 3, 0), sharp, WAVELENGTHS))


def test_without_detail_from_the_sharp_image_the_jitter_stays():
    cube, pan = map_projected(TRUTH, 3, 0), SHARP[:3].mean(0)
    fused = (pansharpen(cube, pan, WAVELENGTHS, bands="2", alpha=0, beta=beta, gain=0.3) for beta in (0, 0.5))
    kept, removed = (plain_degrade(own, 3)[0, 2:-2, 2:-2] for own in fused)
    jittered, clean = cube[1, 2:-2, 2:-2], CUBE[1, 2:-2, 2:-2]
    assert np.std(kept - jittered) < np.std(kept - clean)
    assert np.std(removed - clean) < np.std(removed - jittered) / 2
