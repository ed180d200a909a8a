"""What goes wrong for users of other tools, kind by kind, on pairs that are not square."""

from dataclasses import replace

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

import napari_rpnn
from napari_rpnn import InputError, pansharpen
from napari_rpnn.scene.bands import format_ranges, select_bands
from tests.formats import builders
from tests.pairs import CLASSICAL, make_pair, notices, plain_degrade, psnr, reference
from tests.scene.checks import scene_of

EPSG, EAST, NORTH = builders.UTM


def said(*inputs):
    """What is said of a pair, whatever the method."""
    return " ".join(notices(*inputs, method="exp"))


def fused_file(folder, *inputs, **changes):
    napari_rpnn.fuse(*inputs, output=folder / "out.tif", overwrite=True, **changes)
    return napari_rpnn.read(folder / "out.tif").cube


@pytest.mark.parametrize("extra", [(2, 3), (-2, -1), (3, -3)])
def test_a_pan_a_few_pixels_off_in_size_is_fused_over_the_overlap(pair, extra):
    pan = np.pad(pair.pan, ((0, 3), (0, 3)), "edge")[: 42 + extra[0], : 54 + extra[1]]
    fused = pansharpen(pair.hs, pan, pair.wavelengths)
    assert fused.shape == (5, 42 + min(extra[0], 0), 54 + min(extra[1], 0))
    inner = np.s_[:, :33, :45]  # At a cut edge, the cube has seen ground that the PAN no longer shows.
    assert psnr(fused[inner], pair.truth[inner]) > psnr(reference(*pair.inputs)[inner], pair.truth[inner]) - 1


def test_geotransforms_give_a_fractional_offset_and_the_overlap(tmp_path):
    pair = make_pair((16, 20), shift=(0.3, -0.4))
    hs = builders.geotiff(tmp_path / "hs.tif", pair.hs[:, 2:], pair.wavelengths, corner=(EPSG, EAST - 4, NORTH - 63))
    pan = builders.geotiff(tmp_path / "pan.tif", pair.pan[None, :, 5:], corner=(EPSG, EAST + 50, NORTH), pixel=10.0)
    result = fused_file(tmp_path, hs, pan, shift=(0, 0))
    assert result.grid.transform == (10, 0, EAST + 50, 0, -10, NORTH - 60)
    assert result.grid.crs == napari_rpnn.read(pan).cube.grid.crs
    assert psnr(result.data[:, 6:, 6:], pair.truth[:, 12:, 11:]) > psnr(pair.fused(), pair.truth) - 2


def test_pixel_sizes_that_nearly_nest_do_not_drift(tmp_path):
    def ground(count, size):
        centres = (np.arange(count) + 0.5) * size
        return (2 + np.sin(centres / 90) + 0 * np.arange(6 if size > 20 else 12)[:, None])[None].astype("f4")

    hs = builders.geotiff(tmp_path / "hs.tif", ground(4000, 29.9976), pixel=29.9976)
    pan = builders.geotiff(tmp_path / "pan.tif", ground(7990, 15.0004), pixel=15.0004)
    np.testing.assert_allclose(
        pansharpen(hs, pan, method="exp")[..., 9:-9], ground(7990, 15.0004)[..., 9:-9], atol=0.01
    )


@pytest.mark.parametrize(
    ("pan_file", "words"),
    [
        ({"pixel": 10.0, "crs": "EPSG:32611"}, "hs.tif and pan.tif do not overlap"),
        ({"pixel": 10.0, "corner": (EPSG, EAST + 9000, NORTH)}, "hs.tif and pan.tif do not overlap"),
        ({"pixel": 25.0}, "hs.tif are 1.2 x 1.2 times as large as those of pan.tif"),
        ({"pixel": 1.0}, "must be from 1.5 to 20"),
    ],
)
def test_grids_that_do_not_fit_are_refused_with_their_values(tmp_path, pair, pan_file, words):
    hs = builders.geotiff(tmp_path / "hs.tif", pair.hs)
    with pytest.raises(InputError, match=words):
        pansharpen(hs, builders.geotiff(tmp_path / "pan.tif", pair.pan[None], **pan_file))


def test_sizes_that_do_not_fit_are_refused(pair):
    with pytest.raises(InputError, match=r"\(28 x 54\).*\(14 x 18\).*not 2 x 3"):
        pansharpen(pair.hs, pair.pan[:28])
    with pytest.raises(InputError, match="PAN has 17 bands"):
        pansharpen(pair.hs, np.stack([pair.pan] * 17))
    with pytest.raises(InputError, match="no detail"):
        pansharpen(pair.hs, np.ones_like(pair.pan))


def test_a_pan_too_large_for_the_machine_is_refused_unread(monkeypatch):
    memory = psutil.virtual_memory()._replace(total=8e9)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)
    with pytest.raises(InputError, match=r"allows 8 GB: fuse it one region at a time"):
        pansharpen(np.broadcast_to(1.0, (2, 6000, 5000)), np.broadcast_to(1.0, (36_000, 30_000)))


def test_a_swapped_pair_and_a_band_last_cube_are_put_right(tmp_path, pair):
    hs, pan = pair.files(tmp_path)
    np.testing.assert_array_equal(pansharpen(pan, hs, method="gsa"), pansharpen(hs, pan, method="gsa"))
    assert "swapped" in said(pan, hs)
    bands_last = pansharpen(np.moveaxis(pair.hs, 0, 2), pair.pan, pair.wavelengths, method="gsa")
    np.testing.assert_array_equal(bands_last, pair.fused(method="gsa"))


OUTSIDE = np.add(*np.indices((20, 26))) < 12
OUTSIDE_PAN = OUTSIDE.repeat(3, 0).repeat(3, 1)


def bright_pair():
    """A pair far from any marker of nodata, so that a leak shows."""
    pair = make_pair(OUTSIDE.shape, bands=4)
    return replace(pair, hs=pair.hs + 5, pan=pair.pan + 5, truth=pair.truth + 5)


def with_fill(pair, marker):
    return np.where(OUTSIDE, marker, pair.hs), np.where(OUTSIDE_PAN, marker, pair.pan), pair.wavelengths


@pytest.mark.parametrize("marker", [-9999, -3.4e38, 0])
def test_every_method_is_given_nan_for_any_marker_of_nodata(marker):
    def given_to_a_method(inputs):
        scene = scene_of(*inputs)
        images = (scene.cube, scene.sharp, scene.spectrum, *scene.reference)
        return [*map(np.asarray, images), scene.valid, scene.usable, pansharpen(*inputs, method="gsa")]

    pair = bright_pair()
    np.testing.assert_equal(given_to_a_method(with_fill(pair, marker)), given_to_a_method(with_fill(pair, np.nan)))


@pytest.mark.parametrize("method", ["rpnn", "rpnn-paper", "inject", "exp", *CLASSICAL])
@pytest.mark.usefixtures("brief_tuning")
def test_nodata_stays_nodata_and_leaves_no_halo(method):
    pair = bright_pair()
    clean = pair.fused(method=method, alpha=0.1)
    fused = pansharpen(*with_fill(pair, -9999), method=method, alpha=0.1)
    assert (np.isnan(fused) == OUTSIDE_PAN).all()
    rim = ~OUTSIDE_PAN & (np.add(*np.indices(OUTSIDE_PAN.shape)) < 44)
    beside_fill, without = (np.std((cube - pair.truth)[:, rim]) for cube in (fused, clean))
    assert beside_fill < 1.5 * without + 0.003


def test_nodata_in_one_band_or_in_the_pan_alone_stays_there(pair):
    pair.hs[3, 4:7, 5:9], pair.pan[30:36, 40:50] = np.nan, np.nan
    expected = np.zeros(pair.truth.shape, bool)
    expected[3, 12:21, 15:27] = expected[:, 30:36, 40:50] = True
    fused = pair.fused()
    assert (np.isnan(fused) == expected).all()
    assert psnr(fused, pair.truth) > psnr(reference(*make_pair().inputs), pair.truth) - 2


def test_valid_negatives_in_int16_are_kept(tmp_path, pair):
    counts = ((pair.hs - 0.3) * 10_000).astype(np.int16)
    counts[:, :2] = -9999
    fused = pansharpen(builders.geotiff(tmp_path / "hs.tif", counts, pair.wavelengths, nodata=-9999), pair.pan)
    assert np.isnan(fused[:, :6]).all()
    assert psnr(fused[:, 6:] / 10_000 + 0.3, pair.truth[:, 6:]) > 30


def test_dark_water_neither_goes_negative_nor_becomes_no_data(tmp_path, pair):
    pair.truth[:, :, 20:] = 1e-5
    hs = plain_degrade(pair.truth, 3)
    result = fused_file(tmp_path, hs, pair.truth[:3].mean(axis=0), pair.wavelengths, dtype="uint16").data[:]
    assert result.min() >= -1e-6
    assert result[:, :, 22:].max() < 0.01


@pytest.mark.parametrize("method", ["rpnn", "rpnn-paper", "gsa"])
@pytest.mark.parametrize("value", [np.nan, 0, 7])
@pytest.mark.usefixtures("brief_tuning")
def test_an_empty_or_constant_band_changes_no_other(method, value):
    pair = make_pair((8, 10), bands=3)
    inputs = np.insert(pair.hs, 2, value, axis=0), pair.pan, np.insert(pair.wavelengths, 2, 685)
    fused = pansharpen(*inputs, method=method, alpha=0.3)
    np.testing.assert_array_equal(np.delete(fused, 2, axis=0), reference(*pair.inputs, method=method, alpha=0.3))
    np.testing.assert_allclose(fused[2], value)
    assert "not sharpened: 3." in said(*inputs)


def test_a_band_marked_bad_changes_no_other_and_stays_marked(tmp_path, pair):
    junk = np.random.default_rng(0).normal(0, 1e4, (14, 18))
    cube, wavelengths = np.insert(pair.hs, 1, junk, axis=0), np.insert(pair.wavelengths, 1, 675)
    result = fused_file(
        tmp_path, builders.envi(tmp_path / "a.img", cube, wavelengths, fields={"bbl": "{1,0,1,1,1,1}"}), pair.pan
    )
    assert result.bad.tolist() == [False, True, False, False, False, False]
    np.testing.assert_array_equal(np.delete(result.data[:], 1, axis=0), reference(*pair.inputs))


@pytest.mark.parametrize("order", [[4, 3, 2, 1, 0], [2, 0, 4, 1, 3]])
def test_the_order_and_unit_of_wavelengths_change_nothing(tmp_path, pair, order):
    inputs = pair.hs[order], pair.pan, pair.wavelengths[order] / 1000
    np.testing.assert_allclose(pansharpen(*inputs), reference(*pair.inputs)[order], atol=1e-6)
    result = fused_file(tmp_path, *inputs, method="gsa")
    np.testing.assert_allclose(result.wavelengths, pair.wavelengths)
    np.testing.assert_allclose(result.data[:], reference(*pair.inputs, method="gsa"), atol=1e-6)
    assert "ascending" in said(*inputs)


@pytest.mark.parametrize("wavelengths", [None, [670, 680, 680, 680, 710]])
def test_absent_or_repeated_wavelengths_do_as_well(pair, wavelengths):
    assert (
        psnr(pansharpen(pair.hs, pair.pan, wavelengths), pair.truth) > psnr(reference(*pair.inputs), pair.truth) - 0.5
    )
    assert ("10 nm apart" in said(pair.hs, pair.pan, wavelengths)) == (wavelengths is None)


@pytest.mark.parametrize("method", ["rpnn", "rpnn-paper", "inject", *CLASSICAL])
@pytest.mark.parametrize(("shape", "ratio", "bands"), [((3, 5), 2, 3), ((3, 5), 12, 1), ((9, 7), 4, 1), ((1, 6), 3, 4)])
def test_tiny_cubes_single_bands_and_any_ratio_are_fused(method, shape, ratio, bands):
    pair = make_pair(shape, ratio, bands)
    fused = pair.fused(method=method, alpha=0.3)
    assert (fused.shape, fused.dtype) == (pair.truth.shape, np.float32)
    assert np.isfinite(fused).all()
    assert psnr(fused, pair.truth) > psnr(reference(*pair.inputs, method="exp"), pair.truth)


@pytest.mark.parametrize(
    ("spec", "numbers"),
    [
        ("2", [2]),
        ("1-2, 5", [1, 2, 5]),
        ("500 - 900 nm", [2, 3]),
        ("0.4-0.6um,4", [1, 2, 4]),
        ("860nm", [3]),
        ("no-absorption", [1, 2, 3, 5]),
    ],
)
def test_bands_are_chosen_by_number_or_wavelength(spec, numbers):
    assert (np.flatnonzero(select_bands(spec, 5, np.array([450, 550, 850, 1400, 2200]))) + 1).tolist() == numbers


@given(st.sets(st.integers(1, 30), min_size=1))
def test_spelled_numbers_choose_themselves(numbers):
    assert set(np.flatnonzero(select_bands(format_ranges(numbers), 30, None)) + 1) == numbers


@given(st.text("0123456789-,.nmu :x", max_size=12))
def test_a_mangled_spec_is_read_or_refused(spec):
    try:
        outcome = select_bands(spec, 5, np.arange(400.0, 900, 100)).any()
    except InputError as error:
        outcome = str(error).startswith("bands ")
    assert outcome


def test_a_region_is_fused_in_its_place(tmp_path, pair):
    result = fused_file(tmp_path, *pair.files(tmp_path), region=(7, 10, 30, 400), bands="2-4")
    assert result.grid.transform == (10, 0, EAST + 100, 0, -10, NORTH - 70)
    assert psnr(result.data[:], pair.truth[1:4, 7:37, 10:]) > 30


def test_presets_give_the_pan_range_and_the_blur_unless_overridden(pair):
    scene = pair.fusion(method="exp", sensor="worldview").scene
    assert (scene.pan_range, scene.sensor.mtf[0]) == ((460, 800), 0.35)
    scene = pair.fusion(method="exp", sensor="worldview", pan_range=(400, 685), gain=0.2).scene
    assert (scene.inside.tolist(), scene.sensor.mtf[0]) == ([True, True, False, False, False], 0.2)
