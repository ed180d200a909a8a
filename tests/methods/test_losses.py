import numpy as np
import pytest
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from napari_rpnn.events import finish
from napari_rpnn.methods.optimiser import Adam
from napari_rpnn.methods.rpnn import schedule
from napari_rpnn.methods.rpnn.losses import local_correlation
from napari_rpnn.methods.rpnn.paper import PaperNetwork
from napari_rpnn.methods.rpnn.remainder import projected
from napari_rpnn.methods.rpnn.ties import local_gains
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.sensor.resample import degrade, upsample
from tests.pairs import plain_degrade

X, Y = np.random.default_rng(0).standard_normal((2, 13, 17))


def by_window(function, x, y, side):
    views = [sliding_window_view(np.pad(z, (side // 2, (side - 1) // 2), "symmetric"), (side, side)) for z in (x, y)]
    return np.array(
        [[function(a.ravel(), b.ravel()) for a, b in zip(*rows, strict=True)] for rows in zip(*views, strict=True)]
    )


def plain_correlation(x, y, side):
    return by_window(lambda a, b: np.corrcoef(a, b)[0, 1], x, y, side)


@pytest.mark.parametrize("side", [3, 6])
def test_local_correlation_equals_corrcoef_in_each_window(side):
    rho = local_correlation(torch.tensor(X).float(), torch.tensor(X + Y).float(), side)
    np.testing.assert_allclose(rho, plain_correlation(X, X + Y, side), atol=1e-4)


def test_local_gains_equal_a_ridge_regression_in_each_window():
    rng = np.random.default_rng(1)
    regressors, weight = rng.standard_normal((3, *X.shape)), rng.random(X.shape)
    gains = local_gains(torch.tensor(X), torch.tensor(regressors), torch.tensor(weight), 1.5, 0.1)
    for place in ((0, 0), (6, 8), (12, 3)):
        impulse = np.zeros(X.shape)
        impulse[place] = 1
        weighted = (regressors * weight * ndimage.gaussian_filter(impulse, 1.5)).reshape(3, -1)
        expected = np.linalg.solve(weighted @ regressors.reshape(3, -1).T + 0.1 * np.eye(3), weighted @ X.ravel())
        np.testing.assert_allclose(gains[:, *place], expected, atol=1e-4)


def test_the_papers_losses_equal_its_equations(pair):
    fusion = pair.fusion(method="rpnn-paper", weights="none", gain=0.3, shift=(0, 0))
    first = finish(fusion.fuse_band(4, {}, {}, 1)).losses[0]
    band, pan = ((x - x.mean()) / x.std() for x in (pair.hs[4].astype(float), pair.pan.astype(float)))
    # With its last layer at zero, the network gives EXP.
    exp, smooth = (upsample(torch.tensor(x), fusion.sensor).numpy() for x in (band, plain_degrade(pan, 3)))
    spectral = np.abs(plain_degrade(exp, 3) - band).mean()
    spatial = np.abs(plain_correlation(exp, smooth, 18) - plain_correlation(exp, pan, 3)).mean()
    assert first == pytest.approx((spectral, spatial), rel=5e-3)


def test_the_papers_network_has_its_layers():
    shapes = [tuple(layer.weight.shape) for layer in PaperNetwork().layers]
    assert shapes == [(48, 2, 7, 7), (32, 48, 5, 5), (1, 32, 3, 3)]


def test_the_projection_equals_rounds_at_the_pans_scale():
    sensor, band = Sensor.nested(X.shape, 4, 0.3), torch.tensor(X)
    image = torch.zeros(sensor.fine, dtype=torch.float64)
    for _ in range(4):
        image += upsample(band - degrade(image, sensor), sensor)
    torch.testing.assert_close(upsample(projected(band, torch.ones_like(band), sensor), sensor), image)


def test_the_schedule_follows_the_gaps_between_usable_bands():
    centres, usable = np.array([400.0, 410, 415, 430, 900]), np.array([True, True, False, True, True])
    counts = {
        direction: [schedule.iterations(gap, 1.5) for gap in schedule.gaps(centres, usable, order).values()]
        for direction, order in (("forward", [0, 1, 2, 3, 4]), ("backward", [4, 3, 2, 1, 0]))
    }
    assert counts == {"forward": [20, 15, 30, 80], "backward": [20, 80, 30, 15]}
    assert schedule.iterations(None, 0) == 0


def test_adam_equals_torchs_and_survives_a_restore():
    ours, theirs = (torch.tensor(X, dtype=torch.float32, requires_grad=True) for _ in range(2))
    reference, state = torch.optim.Adam([theirs], 0.05), Adam([ours]).state()
    for _ in range(12):
        optimiser = Adam([ours])
        optimiser.restore(state)
        for parameter in (ours, theirs):
            (parameter**4).sum().backward()
        optimiser.step(0.05)
        reference.step()
        reference.zero_grad()
        state = optimiser.state()
    torch.testing.assert_close(ours, theirs)
