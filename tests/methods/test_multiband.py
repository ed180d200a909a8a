"""A sharp image of several bands."""

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage

import napari_rpnn
from napari_rpnn import InputError, pansharpen
from napari_rpnn.methods.grain import measure_grain
from tests.formats import builders
from tests.misaligned import as_flown
from tests.pairs import loss_beside, make_pair, notices, plain_degrade, psnr, reference

SAMPLE = napari_rpnn.load_sample().truth
BANDS = [1, 6, 12, 17, 24, 38, 50]
TRUTH, WAVELENGTHS = SAMPLE.data[BANDS, :96, :108], SAMPLE.wavelengths[BANDS]
SHARP = np.stack([SAMPLE.data[own, :96, :108].mean(0) for own in ([2, 3], [4, 5], [8, 9], [14, 15, 16])])
CUBE = plain_degrade(TRUTH, 3).astype("f4")


def score(sharp=SHARP, cube=CUBE, where=np.s_[6:-6, 6:-6], **changes):
    fused = reference(cube, sharp, WAVELENGTHS, **{"alpha": 0.03} | changes)
    return psnr(fused[:, *where], TRUTH[:, *where])


@pytest.fixture(scope="module")
def aligned():
    return score()


def test_hypersharpening_equals_its_equations():
    exp, low = pansharpen(CUBE, SHARP, method="exp"), plain_degrade(SHARP, 3)
    columns = np.column_stack([low.reshape(4, -1).T, np.ones(low[0].size)])
    weights = np.linalg.lstsq(columns, CUBE.reshape(7, -1).T, rcond=None)[0][:4]
    expected = exp + np.tensordot(weights.T, SHARP - pansharpen(low, SHARP, method="exp"), 1)
    np.testing.assert_allclose(pansharpen(CUBE, SHARP, method="hypersharpening"), expected, rtol=1e-3)


def test_the_default_leads_hypersharpening_and_any_one_band(aligned):
    assert aligned > score(method="hypersharpening") + 0.8
    assert aligned > score(weights="none") + 0.2
    assert aligned > score(method="inject")
    assert aligned > score(SHARP.mean(0)) + 2


def test_an_uneven_shift_and_a_second_detector_cost_little(aligned):
    assert score(cube=as_flown(TRUTH, WAVELENGTHS, 3, noise=0)) > aligned - 0.7


@pytest.mark.parametrize("count", [1, 4])
def test_where_the_images_differ_the_cube_wins(count):
    usual = SHARP if count == 4 else SHARP[:3].mean(0, keepdims=True)
    sharp, tenth, rest = usual.copy(), np.s_[40:70, 20:55], np.s_[6:-6, 60:-6]
    sharp[:, *tenth] = usual[:, :30, -35:][:, ::-1]
    assert score(sharp, where=tenth) > score(where=tenth, method="exp") - 0.3
    assert score(sharp, where=rest) > score(usual, where=rest) - 0.5
    assert "shows what the cube does not" in " ".join(notices(CUBE, sharp, WAVELENGTHS))
    assert "shows what the cube does not" not in " ".join(notices(CUBE, usual, WAVELENGTHS))


def test_a_maze_in_the_colours_of_a_picture_stays_out_of_the_infrared():
    rng, picture = np.random.default_rng(0), SHARP[:3].copy()
    maze = ndimage.gaussian_filter(rng.standard_normal(picture.shape[1:]), 2) * (-1) ** np.arange(picture.shape[2])
    maze *= 0.2 * picture[1].std() / maze.std()
    fused, usual = (pansharpen(CUBE, own, WAVELENGTHS) for own in (picture + [[[0]], [[1]], [[0]]] * maze, picture))
    printed = ((fused - usual) * maze).mean((1, 2)) / maze.std()
    assert (np.abs(printed) < 0.03 * TRUTH.std((1, 2))).all()


def test_a_few_hot_pixels_in_one_band_do_not_pass_for_grain():
    sharp = torch.from_numpy(ndimage.gaussian_filter(SHARP / SHARP.std((1, 2), keepdims=True), (0, 0.6, 0.6)))[:, None]
    sharp[1, 0, [20, 71, 90], [100, 33, 64]] += 5
    assert measure_grain(sharp) is None


def test_a_band_that_is_a_mix_of_the_sharp_bands_is_given_that_mix():
    truth = (2 * SHARP[0] + 0.5 * SHARP[3] + 100)[None]
    fused = pansharpen(np.concatenate([CUBE, plain_degrade(truth, 3)]), SHARP, alpha=0)
    np.testing.assert_allclose(fused[-1:], truth, rtol=1e-3)


@pytest.mark.parametrize("method", ["gsa", "mtf-glp", "rpnn-paper"])
def test_a_method_that_needs_one_band_takes_a_mix_and_says_so(method):
    assert "needs one sharp band" in " ".join(notices(CUBE, SHARP, WAVELENGTHS, method=method, alpha=0, bands="1"))


def test_the_best_mix_serves_gsa_better_than_the_mean():
    assert score(method="gsa") > score(SHARP.mean(0), method="gsa")


def test_bands_are_chosen_and_useless_ones_do_no_harm():
    chosen = pansharpen(CUBE, SHARP, WAVELENGTHS, method="inject", pan_bands="1,4")
    np.testing.assert_array_equal(chosen, pansharpen(CUBE, SHARP[[0, 3]], WAVELENGTHS, method="inject"))
    padded = np.concatenate([SHARP, SHARP[:1], np.ones_like(SHARP[:1]), np.full_like(SHARP[:1], np.nan)])
    assert score(padded, method="inject") == pytest.approx(score(method="inject"), abs=0.1)
    with pytest.raises(InputError, match="pan_bands '5' is not among the PAN's bands 1 to 4"):
        pansharpen(CUBE, SHARP, pan_bands="5")


def test_a_picture_several_files_and_a_band_last_array_are_taken(tmp_path, cli):
    picture = np.moveaxis((255 * SHARP[:3] / SHARP[:3].max((1, 2), keepdims=True)).astype("u1"), 0, 2)
    alpha = np.full((96, 108, 1), 255, "u1")
    alpha[:9, :12] = 0
    Image.fromarray(np.dstack([picture, alpha])).save(tmp_path / "photo.png")
    from_array, from_file = (
        pansharpen(CUBE, x, WAVELENGTHS, method="inject") for x in (picture, tmp_path / "photo.png")
    )
    assert (np.isnan(from_file) == (alpha[..., 0] == 0)).all()
    assert psnr(from_file[:, 24:], from_array[:, 24:]) > 50
    hs = builders.geotiff(tmp_path / "hs.tif", CUBE, WAVELENGTHS, pixel=30.0)
    files = [builders.geotiff(tmp_path / f"b{at}.tif", band[None], pixel=10.0) for at, band in enumerate(SHARP)]
    assert cli("fuse", hs, *files, "-o", tmp_path / "out.tif", "--method", "inject")[0] == 0
    expected = pansharpen(hs, files, method="inject")
    np.testing.assert_array_equal(napari_rpnn.read(tmp_path / "out.tif").cube.data[:], expected)
    np.testing.assert_allclose(expected, pansharpen(CUBE, SHARP, WAVELENGTHS, method="inject"), rtol=1e-4)


def test_the_spatial_distortion_is_the_mean_over_the_sharp_bands_and_wald_works():
    fused = pansharpen(CUBE, SHARP, WAVELENGTHS, method="exp")
    each = [napari_rpnn.assess(fused, CUBE, band)["d_s"] for band in SHARP]
    assert napari_rpnn.assess(fused, CUBE, SHARP)["d_s"] == pytest.approx(np.mean(each))
    scores = napari_rpnn.compare(CUBE, SHARP, WAVELENGTHS, wald=True, alpha=0)
    assert scores["hypersharpening"]["psnr"] > scores["exp"]["psnr"] + 3


@pytest.mark.parametrize("name", ["paris", "sentinel2", "pines", "potsdam"])
def test_untuned_the_default_is_level_with_hypersharpening_or_ahead_on_the_real_scenes(shared, name):
    hs, sharp, truth = (shared / "guided" / name / f"{part}.tif" for part in ("hs", "sharp", "truth"))
    inside = np.s_[:, 6:-6, 6:-6]
    ours, rival = (
        psnr(pansharpen(hs, sharp, method=method, alpha=0)[inside], napari_rpnn.read(truth).cube.data[inside])
        for method in ("rpnn", "hypersharpening")
    )
    published = {"paris": 33.11, "sentinel2": 38.22, "pines": 35.58, "potsdam": 36.25}[name]
    assert rival == pytest.approx(published, abs=0.05)
    assert ours > published + (-0.15 if name == "paris" else 1.2)


def test_a_changed_area_does_not_spoil_the_bands_that_the_sharp_image_explains_best(shared):
    hs, sharp, truth = (
        napari_rpnn.read(shared / f"guided/potsdam/{part}.tif").cube for part in ("hs", "sharp", "truth")
    )
    changed, where = sharp.data[:], np.zeros(sharp.data.shape[1:], bool)
    changed[:, 43:82, 21:39], where[43:82, 21:39] = sharp.data[:, :39, -18:][:, ::-1], True
    usual, other = (pansharpen(hs, x, method="inject") for x in (sharp, changed))
    assert loss_beside(where, other, usual, truth.data[:], margin=0) < 0.5


def test_the_outline_of_a_change_is_found_on_the_sharp_pixels():
    pair = make_pair((40, 100), 3, 8)
    sharp, where = pair.truth[::2].copy(), np.zeros(pair.pan.shape, bool)
    sharp += np.random.default_rng(0).normal(0, 0.01 * sharp.std(), sharp.shape)
    where[41:79, 128:176] = True  # Across two tiles, and through cube pixels on every side.
    changed = np.where(where, sharp[::-1, ::-1], sharp)
    usual, other = (pansharpen(pair.hs, x, method="inject") for x in (sharp, changed))
    exp, beside = pansharpen(pair.hs, sharp, method="exp"), ndimage.binary_dilation(where) & ~where
    errors = [np.square(own - pair.truth) for own in (other, exp, usual)]
    assert errors[0][:, where].mean() < errors[1][:, where].mean()
    assert errors[0][:, beside].mean() < errors[2][:, beside].mean() + 0.1 * errors[1][:, beside].mean()
    part = pansharpen(pair.hs, changed, method="inject", region=(20, 103, 80, 110))
    assert np.abs(part - other[:, 20:100, 103:213]).mean() < 1e-5 * other.std()


def test_bands_that_repeat_coarser_pixels_are_left_out_unless_chosen():
    pair = make_pair((16, 18))
    sharp = np.concatenate([pair.truth[:2] ** 2, plain_degrade(pair.truth[4:], 2).repeat(2, 1).repeat(2, 2)])
    assert "that repeat coarser pixels are left out: 3." in " ".join(notices(pair.hs, sharp))
    assert "coarser" not in " ".join(notices(pair.hs, sharp, pan_bands="1-3"))
    fused = [napari_rpnn.pansharpen(pair.hs, image, method="inject") for image in (sharp, sharp[:2])]
    np.testing.assert_array_equal(*fused)
