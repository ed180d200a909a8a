import numpy as np
import pytest

import napari_rpnn
from napari_rpnn.backend import devices
from napari_rpnn.methods.rpnn import default
from tests.pairs import make_pair, psnr

CHANGES = {"alpha": 0.1, "precision": "float32"}


@pytest.fixture
def network_runs(monkeypatch):
    """Count any scene as large, and list the bands that the network is run on."""
    runs, correction = [], default.network_correction
    monkeypatch.setattr(devices, "LARGE_SCENE", 0)
    monkeypatch.setattr(default, "network_correction", lambda *a: runs.append(a[2].band.index) or correction(*a))
    return runs


def test_few_bands_need_the_network_and_the_cube_is_as_good(monkeypatch, network_runs):
    sample = napari_rpnn.load_sample()
    with_keys = napari_rpnn.pansharpen(sample.cube, sample.pan, bands="1-24", **CHANGES)
    assert 2 <= len(network_runs) <= 12
    monkeypatch.setattr(devices, "LARGE_SCENE", np.inf)
    without, truth = napari_rpnn.pansharpen(sample.cube, sample.pan, bands="1-24", **CHANGES), sample.truth.data[:24]
    assert psnr(with_keys, truth) > psnr(without, truth) - 0.05


def test_a_resumed_run_and_a_preview_make_the_key_bands_again(tmp_path, network_runs):
    pair = make_pair((20, 24), 3, 9)
    whole = pair.fused(**CHANGES)
    assert 6 not in network_runs
    with napari_rpnn.Run(*pair.inputs, folder=tmp_path / "run", **CHANGES) as run:
        next(event for event in run.work() if isinstance(event, napari_rpnn.Band) and event.index == 5)
    with napari_rpnn.Run(*pair.inputs, folder=tmp_path / "run", **CHANGES) as run:
        work = run.work(resume=True)
        next(event for event in work if isinstance(event, napari_rpnn.Notice))
        np.testing.assert_allclose(napari_rpnn.preview(run, 6, (9, 12, 30, 30)).image, whole[6, 9:39, 12:42], atol=1e-4)
        list(work)
        np.testing.assert_array_equal(run.fused[:], whole)
