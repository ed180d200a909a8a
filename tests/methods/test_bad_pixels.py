"""A bad pixel spoils no good one: on a pair made from the shipped sample, and on users' cases where they are there."""

from functools import cache

import numpy as np
import pytest
import rasterio
from scipy import ndimage

import napari_rpnn
from napari_rpnn.scene.outliers import find_suspects
from tests.pairs import (
    cube_and_notices,
    loss_beside,
    make_pair,
    notices,
    plain_degrade,
    real_scene,
    reference,
    shipped_truth,
)

pytestmark = pytest.mark.xdist_group("bad pixels")
RATIO = 3


def fuse(*inputs, method="inject", **changes):
    return napari_rpnn.pansharpen(*inputs, method=method, **changes)


def read(path):
    with rasterio.open(path) as file:
        return file.read().astype(np.float32)


@cache
def sample():
    """The cube, the PAN, the wavelengths and the truth."""
    truth, wavelengths = (values[::7] for values in shipped_truth())
    return plain_degrade(truth, RATIO).astype(np.float32), truth[wavelengths < 700].mean(0), wavelengths, truth


@cache
def clean():
    return fuse(*sample()[:3])


def clouded():
    """The cube and the PAN under a cloud, and where it is."""
    _, _, wavelengths, truth = sample()
    rows, cols = np.indices(truth.shape[1:])
    cover = (1.4 * np.exp(-((rows - 50) ** 2 + (cols - 90) ** 2) / 15**2) - 0.1).clip(0, 1)
    cloudy = truth + cover * (3 * truth.mean((1, 2), keepdims=True) * (1 + 0.1 * np.sin(cols / 3)) - truth)
    return plain_degrade(cloudy, RATIO).astype("f4"), cloudy[wavelengths < 700].mean(0).astype("f4"), cover > 0


@pytest.mark.parametrize("where", ["cube", "PAN", "both, and the PAN saturates"])
def test_a_cloud_bends_neither_the_model_nor_the_clear_ground(where):
    (hs, pan, wavelengths, truth), (cloudy_hs, cloudy_pan, cloud) = sample(), clouded()
    inputs = {"cube": (cloudy_hs, pan), "PAN": (hs, cloudy_pan)}.get(where, (cloudy_hs, cloudy_pan.clip(0, pan.max())))
    bands = [e for e in napari_rpnn.pansharpen_stream(*inputs, wavelengths, method="inject") if hasattr(e, "image")]
    assert loss_beside(cloud, np.stack([band.image for band in bands]), clean(), truth) < 0.5
    assert bands[0].shift == pytest.approx((0, 0), abs=0.03)
    assert bands[0].mtf_nyquist == pytest.approx(0.3, abs=0.01)


@pytest.mark.parametrize(
    ("place", "value", "count"),
    [(np.s_[:, 20, 30], 65535, "1 pixel"), (np.s_[2, 5:7, 9], 40000, "2 pixels"), (np.s_[3, :, 17], 0, "48 pixels")],
)
def test_an_undeclared_outlier_is_as_a_declared_one_and_is_counted(place, value, count):
    hs, pan, wavelengths, _ = sample()
    spoiled, declared = hs.copy(), hs.copy()
    spoiled[place], declared[place] = value, np.nan
    fused, said = cube_and_notices(spoiled, pan, wavelengths)
    np.testing.assert_allclose(fused, fuse(declared, pan, wavelengths), rtol=5e-3)
    assert sum(f"at {count} of the cube" in text for text in said) == 1


def test_the_clean_sample_has_no_outliers():
    assert not any("spikes" in text for text in notices(*sample()[:3]))


def test_a_real_scene_with_bright_roofs_and_roads_keeps_every_value(shared):
    assert not np.isnan(fuse(*real_scene(shared, "paris")[:2], bands="8-18")).any()


@pytest.mark.parametrize("bands", [np.s_[:], np.s_[-2:]], ids=["a roof", "a fire that the PAN cannot see"])
def test_a_real_bright_object_keeps_its_value(bands):
    _, _, wavelengths, truth = sample()
    truth = truth.copy()
    truth[bands, 60:63, 60:63] *= 20
    hs = plain_degrade(truth, RATIO).astype(np.float32)
    fused = fuse(hs, truth[wavelengths < 700].mean(0), wavelengths)
    assert plain_degrade(fused, RATIO)[:, 20, 20] == pytest.approx(hs[:, 20, 20], rel=0.15)


def test_no_pixel_of_a_large_bright_roof_is_suspect():
    rng = np.random.default_rng(0)
    image = rng.normal(100, 5, (200, 200))
    image[50:66, 50:66] = rng.normal(300, 5, (16, 16))
    assert not (np.abs(find_suspects(image).places - 57.5) < 8).all(0).any()


def test_masked_ground_takes_no_part_and_is_only_interpolated():
    (hs, pan, wavelengths, truth), (cloudy_hs, cloudy_pan, cloud) = sample(), clouded()
    mask = ndimage.binary_dilation(cloud, iterations=2 * RATIO)
    fused = fuse(cloudy_hs, cloudy_pan, wavelengths, mask=mask)
    np.testing.assert_allclose(fused[:, ~mask], fuse(hs, pan, wavelengths, mask=mask)[:, ~mask], rtol=2e-3)
    np.testing.assert_allclose(fused[:, mask], fuse(cloudy_hs, pan, wavelengths, method="exp")[:, mask], rtol=5e-3)
    assert loss_beside(mask, fused, clean(), truth) < 0.5


def test_clear_ground_in_a_partly_masked_cube_pixel_is_sharpened_without_that_pixel():
    pair, mask, touched = make_pair((16, 16), 6), np.zeros((96, 96), bool), np.s_[:, 6:10, 6:10]
    mask[40:56, 41:55] = True
    hs, pan = pair.hs.copy(), np.where(mask, 9e3, pair.pan)
    hs[touched] = 9e3
    fused, exp = (fuse(pair.hs, pair.pan, pair.wavelengths, mask=mask, method=name) for name in ("inject", "exp"))
    np.testing.assert_allclose(fuse(hs, pan, pair.wavelengths, mask=mask)[:, ~mask], fused[:, ~mask], rtol=2e-3)
    errors = [np.square(own - pair.truth)[:, 36:60, 36:60][:, ~mask[36:60, 36:60]].mean() for own in (fused, exp)]
    assert errors[0] < errors[1] / 2


def test_ground_that_the_pan_shows_to_be_darker_than_any_cube_pixel_is_not_lifted():
    pair = make_pair((20, 20), 6)
    fused = pair.fused(method="inject")
    assert (fused.min((1, 2)) < (pair.hs.min((1, 2)) + pair.truth.min((1, 2))) / 2).all()


def test_water_stays_flat_and_nothing_rings_far_below_it():
    _, _, wavelengths, truth = sample()
    rng, water = np.random.default_rng(0), np.indices(truth.shape[1:]).sum(0) < 110
    truth = np.where(water, 0.02 * truth.mean((1, 2), keepdims=True), truth)
    hs, pan = plain_degrade(truth, RATIO), truth[wavelengths < 700].mean(0)
    hs, pan = (rng.normal(x, share * truth.mean()).astype("f4") for x, share in ((hs, 0.001), (pan, 0.01)))
    fused, exp = (fuse(hs, pan, wavelengths, method=method) for method in ("inject", "exp"))
    open_water = ndimage.binary_erosion(water, iterations=4 * RATIO, border_value=1)
    assert (fused - truth)[:, open_water].std() < 1.5 * (exp - truth)[:, open_water].std()
    assert fused.min() > -0.01 * truth.mean()


@pytest.mark.parametrize(
    ("hs", "pan", "masked", "limit"),
    [
        ("clouds/hs_65535", "clean/pan3", False, 0.5),
        ("clouds/hs_cloud", "clouds/pan_cloud", True, 0.5),
        ("clouds/hs_cloud", "clouds/pan_saturated", False, 0.7),
        ("clouds/hs_cloud", "clean/pan3", False, 1),
        ("clean/hs3", "clouds/pan_cloud", False, 1),
    ],
)
def test_users_clouds(shared, hs, pan, masked, limit):
    cases, some = shared / "cases", {"method": "rpnn", "bands": "1,9,20,30"}
    mask, truth = cases / "clouds/mask.tif", read(cases / "clean/truth3.tif")[[0, 8, 19, 29]]
    fused = fuse(cases / f"{hs}.tif", cases / f"{pan}.tif", mask=mask if masked else None, **some)
    usual = reference(cases / "clean/hs3.tif", cases / "clean/pan3.tif", **some)
    assert loss_beside(read(mask)[0] > 0, fused, usual, truth, margin=0 if masked else 3) < limit


def test_users_dead_column_is_as_when_declared(shared):
    cases = shared / "cases"
    found, declared = (
        fuse(cases / f"stripes/hs_dead_column{end}.tif", cases / "clean/pan.tif") for end in ("", "_declared")
    )
    np.testing.assert_allclose(found, declared, rtol=5e-3)


def test_users_open_water_errs_about_as_exp_does(shared):
    folder = shared / "cases/water"
    truth = read(folder / "truth.tif")[::4]
    water = ndimage.binary_erosion(truth.mean(0) < 0.02, iterations=12, border_value=1)
    bands = ",".join(map(str, range(1, 4 * len(truth), 4)))
    fused, exp = (
        fuse(folder / "hs_negative.tif", folder / "pan.tif", method=method, bands=bands) for method in ("rpnn", "exp")
    )
    assert np.square(fused - truth)[:, water].mean() < 1.5**2 * np.square(exp - truth)[:, water].mean()


def test_nothing_rings_below_zero_reflectance_beside_snow(shared):
    stream = napari_rpnn.pansharpen_stream(shared / "real/montana", region=(600, 980, 280, 160), bands="4-5")
    red, infrared = (event for event in stream if isinstance(event, napari_rpnn.Band))
    assert 5000 < np.nanmin(red.image) < 7000
    assert infrared.mtf_nyquist == red.mtf_nyquist  # Red alone is too unlike it to tell another blur.


@pytest.mark.parametrize(
    ("count", "faulty"), [(1, np.s_[:]), (4, np.s_[:]), (4, 1)], ids=["PAN", "all bands", "a band"]
)
@pytest.mark.parametrize("fault", ["hot pixels", "dead pixels", "a stripe"])
def test_a_fault_in_the_sharp_image_harms_only_its_neighbours(count, faulty, fault):
    hs, pan, wavelengths, truth = sample()
    sharp = pan[None] if count == 1 else shipped_truth()[0][[2, 5, 9, 15]]
    bad = np.zeros(pan.shape, bool)
    bad[np.s_[:, 77] if fault == "a stripe" else ([20, 71, 120], [100, 33, 64])] = True
    spoiled = sharp.copy()
    spoiled[faulty] = np.where(bad, {"hot pixels": 65535, "dead pixels": 1, "a stripe": 1.5 * sharp}[fault], sharp)[
        faulty
    ]
    fused = fuse(hs, spoiled, wavelengths, method="rpnn")
    usual = reference(hs, sharp, wavelengths)
    assert loss_beside(bad, fused, usual, truth, margin=4 * RATIO) < 0.3
