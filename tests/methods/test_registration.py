"""Tuning learns each band's shift and blur, and all that uses a band takes the model that it was made under."""

import gc
import weakref
from collections import Counter

import numpy as np
import pytest

import napari_rpnn
from napari_rpnn import Band, Iteration, Run
from napari_rpnn.runs.engine import blocks
from napari_rpnn.scene.geometry import BandModel
from tests.misaligned import as_flown, observe, wavy_field
from tests.pairs import psnr, real_scene, reference
from tests.runs.test_resume import work_until
from tests.sensor.grounds import farmland

SAMPLE = napari_rpnn.load_sample()
BANDS = [2, 5, 8, 14, 20, 24, 30, 38, 48]
TRUTH, WAVELENGTHS, PAN = SAMPLE.truth.data[BANDS], SAMPLE.truth.wavelengths[BANDS], SAMPLE.pan.data[0]
SECOND = WAVELENGTHS > 1000
FLOWN = as_flown(TRUTH, WAVELENGTHS, 6), PAN, WAVELENGTHS
QUICK = {"alpha": 0.05}


def score(cube, **changes):
    fused = reference(cube, PAN, WAVELENGTHS, **QUICK | changes)
    return psnr(fused[:, 12:-12, 12:-12], TRUTH[:, 12:-12, 12:-12])


def two_detectors(jump, mtf=0.3):
    models = [(np.reshape(jump, (2, 1, 1)), mtf) if second else (0, 0.3) for second in SECOND]
    return np.stack([observe(band, 6, (24, 24), *model) for band, model in zip(TRUTH, models, strict=True)])


def bands_of(cube, **changes):
    events = napari_rpnn.pansharpen_stream(cube, PAN, WAVELENGTHS, **QUICK | changes)
    return sorted((event for event in events if isinstance(event, Band)), key=lambda band: band.index)


@pytest.fixture(scope="module")
def aligned():
    return score(two_detectors((0, 0)))


def test_a_pair_as_flown_fuses_nearly_as_well_as_an_aligned_one(aligned):
    tuned = score(FLOWN[0])
    assert tuned > aligned - 0.7
    assert tuned > score(FLOWN[0], method="gsa") + 2
    assert tuned > score(FLOWN[0], alpha=0) + 1
    assert tuned > score(FLOWN[0], propagate=False) - 0.02


@pytest.mark.parametrize("direction", ["forward", "backward"])
@pytest.mark.parametrize("jump", [(0.3, 0), (-1, 0), (1.1, -1)])
def test_a_second_detector_is_found(jump, direction):
    shifts = np.array([band.shift for band in bands_of(two_detectors(jump), direction=direction)]) / 6
    np.testing.assert_allclose(shifts, SECOND[:, None] * jump, atol=0.11)


def test_a_second_detector_half_a_pixel_off_costs_next_to_nothing(aligned):
    assert score(two_detectors((0, 0.5))) > aligned - 0.1


def test_a_second_detectors_blur_is_found_unless_one_is_given():
    cube = two_detectors((0.3, 0), 0.12)
    np.testing.assert_allclose([band.mtf_nyquist for band in bands_of(cube)], np.where(SECOND, 0.12, 0.3), atol=0.05)
    assert {band.mtf_nyquist for band in bands_of(cube, gain=0.25)} == {0.25}
    assert {band.shift for band in bands_of(cube, shift=(0.5, 0))} == {(0.5, 0)}


@pytest.mark.parametrize("changes", [{"alpha": 0}, {"method": "inject"}, {"method": "rpnn-paper", "alpha": 0.01}])
def test_without_tuning_every_band_takes_the_pairs_model(changes):
    assert len({(band.shift, band.mtf_nyquist) for band in bands_of(two_detectors((0.5, 0)), **changes)}) == 1


def test_both_losses_fall_where_the_detector_changes():
    events = napari_rpnn.pansharpen_stream(two_detectors((0.5, 0)), PAN, WAVELENGTHS, bands="4-6", alpha=0.1)
    first, *_, last = (event for event in events if isinstance(event, Iteration) and event.index == 2)
    assert last.spectral < 0.5 * first.spectral
    assert last.spatial < 0.9 * first.spatial


def test_tuning_beats_no_tuning_on_a_drifting_cube_and_costs_an_aligned_one_nothing(aligned):
    drifting = as_flown(TRUTH, WAVELENGTHS, 6, field=0, jump=0, drift=0.8, mtfs=(0.3, 0.3))
    assert score(drifting) > score(drifting, alpha=0) + 0.5
    assert aligned > score(two_detectors((0, 0)), alpha=0) - 0.02


def test_alpha_bounds_the_tuning_and_it_stops_once_it_has_settled():
    def steps(alpha):
        events = napari_rpnn.pansharpen_stream(two_detectors((0.5, 0)), PAN, WAVELENGTHS, alpha=alpha)
        return Counter(event.index for event in events if isinstance(event, Iteration))

    jump, free = int(SECOND.argmax()), steps(10)
    assert steps(0.001)[jump] == 1 < free[jump] < 10
    assert free.total() < 2 * len(BANDS)


def found_shifts(truth, wavelengths, shifts, ratio):
    """In cube pixels, for a cube whose bands lie at those `shifts`."""
    cube = [
        observe(band, ratio, (144 // ratio,) * 2, by[:, None, None]) for band, by in zip(truth, shifts, strict=True)
    ]
    events = napari_rpnn.pansharpen_stream(np.stack(cube), PAN, wavelengths)
    return np.array([event.shift for event in events if isinstance(event, Band)]) / ratio


def test_detectors_that_alternate_each_keep_their_own_shift():
    truth, wavelengths = SAMPLE.truth.data[:26], SAMPLE.truth.wavelengths[:26]
    second = (wavelengths > 1000) | ((wavelengths > 850) & (np.arange(26) % 2 == 1))
    assert np.diff(second).sum() >= 3
    shifts = second[:, None] * (0.5, -0.3)
    np.testing.assert_allclose(found_shifts(truth, wavelengths, shifts, 6), shifts, atol=0.11)


def test_a_lens_for_each_band_is_found():
    shifts = np.array([(0.4, 0.3), (-0.5, 0.1), (0.1, -0.5), (-0.3, 0.4), (0.5, -0.2)])
    np.testing.assert_allclose(found_shifts(TRUTH[:5], WAVELENGTHS[:5], shifts, 2), shifts, atol=0.15)


@pytest.mark.parametrize("fault", ["noise", "stripes", "a shifted ghost"])
def test_a_bad_band_invents_no_shift_for_those_after_it(fault):
    cube, rng = two_detectors((0, 0)), np.random.default_rng(0)
    cube[4] = {
        "noise": rng.normal(cube[4], 5 * cube[4].std()),
        "stripes": cube[4] + rng.normal(0, 3 * cube[4].std(), 24),
        "a shifted ghost": np.roll(cube[4], 1, 0),
    }[fault]
    after = bands_of(cube)[5:]
    np.testing.assert_allclose([band.shift for band in after], 0, atol=0.25)
    np.testing.assert_allclose([band.mtf_nyquist for band in after], 0.3, atol=0.04)


def test_previews_retuning_resuming_and_scores_take_the_runs_model(tmp_path):
    with Run(*FLOWN, folder=tmp_path / "run", **QUICK) as run:
        early = napari_rpnn.preview(run, 7, (30, 40, 60, 60)).image
        work_until(run, 7)
    with Run(*FLOWN, folder=tmp_path / "run", **QUICK) as run:
        list(run.work(resume=True))
        whole, model = run.fused[:], run.sensor_model
        np.testing.assert_array_equal(whole, napari_rpnn.pansharpen(*FLOWN, **QUICK))
        part, spread = whole[7, 30:90, 40:100], whole[7].std()
        assert np.std(early - part) < 0.05 * spread
        assert np.std(napari_rpnn.preview(run, 7, (30, 40, 60, 60)).image - part) < 0.002 * spread
        list(run.retune(7, beta=2))
        assert run.sensor_model == model
        list(run.export(tmp_path / "out.tif"))
        scores = napari_rpnn.assess(run)
        assert scores["d_lambda"] < 0.2 * napari_rpnn.assess(run.fused[:], *FLOWN)["d_lambda"]
    assert napari_rpnn.assess(tmp_path / "out.tif", *FLOWN) == pytest.approx(scores)
    assert napari_rpnn.read(tmp_path / "out.tif").cube.provenance["sensor_model"] == model
    assert [band["number"] for band in model["bands"]] == list(range(1, 10))


def test_regions_and_blocks_leave_no_seams(monkeypatch):
    truth = farmland(450, 3)  # Just too large to be its own sample.
    shifts = wavy_field((150, 150), 1, np.random.default_rng(0))
    cube = np.stack([observe(band, 3, (150, 150), shifts + 0.3 * (at == 2)) for at, band in enumerate(truth)])
    inputs, changes = (cube, truth[:2].mean(0), [500, 510, 1010]), {"alpha": 0.02}
    whole = napari_rpnn.pansharpen(*inputs, **changes)
    part = napari_rpnn.pansharpen(*inputs, region=(100, 226, 110, 130), **changes)
    monkeypatch.setattr(blocks, "BLOCK_SIDES", (235, 235))
    error = np.std(whole - truth)
    assert np.abs(part - whole[:, 100:210, 226:356]).max() < 0.02 * error
    assert np.abs(napari_rpnn.pansharpen(*inputs, **changes) - whole)[:, 12:-12, 12:-12].max() < 0.02 * error


def test_hyperions_two_detectors_are_told_apart(shared):
    events = napari_rpnn.pansharpen_stream(*real_scene(shared, "paris")[:2], bands="880-1050nm", alpha=0.3)
    shifts = {round(event.wavelength): np.array(event.shift) / 3 for event in events if isinstance(event, Band)}
    assert np.hypot(*(shifts[1023] - shifts[915])) == pytest.approx(0.14, abs=0.07)


@pytest.mark.parametrize("sharp_bands", [1, 3])
def test_a_part_under_a_bands_model_is_freed_without_the_garbage_collector(pair, sharp_bands):
    pair.pan = pair.truth[:sharp_bands]
    sample = pair.fusion(method="inject").preparation.unprepared().sample
    moved = sample.under(BandModel((0.5, 0.0), (0.3, 0.3)))
    moved.band(4)
    gc.disable()
    try:
        moved = weakref.ref(moved)
        assert moved() is None
    finally:
        gc.enable()
