import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import napari_rpnn
from napari_rpnn import Band, InputError, Recipe, Run, Settings
from napari_rpnn.formats import Output
from napari_rpnn.runs.command import command_line
from napari_rpnn.runs.inputs import recipe
from tests.pairs import ALIGNED, make_pair, plain_degrade
from tests.runs.test_resume import cube_in, work_until


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A finished run, which the tests leave as they found it."""
    with Run(*make_pair().inputs, folder=tmp_path_factory.mktemp("run")) as run:
        list(run.work())
        yield run


def test_retune_changes_one_band_and_undo_brings_it_back(run):
    first = run.fused[:]
    list(run.retune(2))
    np.testing.assert_array_equal(run.fused[:], first)
    list(run.retune(2, beta=3))
    second = run.fused[:]
    list(run.retune([1, 2], sigma=9))
    assert (second != first).any(axis=(1, 2)).tolist() == [False, False, True, False, False]
    assert run.undo() == [1, 2]
    np.testing.assert_array_equal(run.fused[:], second)
    assert [run.undo(), run.undo(), run.undo()] == [[2], [2], []]
    np.testing.assert_array_equal(run.fused[:], first)


def test_a_recipe_makes_the_same_cube_with_moved_sliders_retunes_and_a_stop(tmp_path, cli, pair):
    settings, exports = tmp_path / "settings.json", [tmp_path / name for name in ("out.tif", "out.img", "out.mat")]
    with Run(*pair.inputs, seed=3, **ALIGNED) as run:
        for event in run.work():
            if isinstance(event, Band):
                run.adjust(beta=1 + event.index)
                if event.index == 3:
                    break
        list(run.retune(1, sigma=7))
        run.recipe.save(settings)
        for path in exports:
            list(run.export(path))
        made = run.fused[:4]
    np.testing.assert_array_equal(made[0], pair.fused(seed=3, **ALIGNED)[0])
    np.testing.assert_array_equal(napari_rpnn.pansharpen(pair.hs, pair.pan, settings=settings), made)
    assert cli("fuse", *pair.files(tmp_path), "-o", tmp_path / "again.tif", "--settings", exports[0])[0] == 0
    np.testing.assert_array_equal(cube_in(tmp_path / "again.tif"), made)
    assert [Recipe.load(path) for path in (tmp_path / "again.tif", *exports)] == [Recipe.load(settings)] * 4


def test_the_command_line_says_every_setting(tmp_path, cli, pair):
    settings = Settings(beta=2, sigma=5, bands="2-4", shift=(-0.5, 1), propagate=False, region=(3, 3, 30, 30))
    inputs = [str(path) for path in pair.files(tmp_path / "Città d'été")]
    assert cli(*shlex.split(command_line(inputs, Output(tmp_path / "o.tif"), Recipe(settings)))[1:])[0] == 0
    assert Recipe.load(tmp_path / "o.tif").settings == settings


@pytest.mark.parametrize(("format", "flags"), [("cog", ["--format", "cog"]), ("geotiff", []), (None, [])])
def test_the_command_line_names_a_format_that_the_suffix_does_not_tell(format, flags):
    assert command_line(["a.he5"], Output(Path("o.tif"), format), Recipe()).split()[5:] == flags


def test_a_flag_moves_a_slider_in_the_bands_that_have_their_own(tmp_path, cli, pair):
    Recipe(Settings(method="inject", bands="1-2", **ALIGNED), tuned={2: {"alpha": 1, "sigma": 4, "beta": 1}}).save(
        tmp_path / "a.json"
    )
    command = ("fuse", *pair.files(tmp_path), "-o", tmp_path / "o.tif", "--settings", tmp_path / "a.json")
    assert cli(*command, "--sigma", 7, "--report", tmp_path / "o.html")[0] == 0
    assert napari_rpnn.read(tmp_path / "o.tif").cube.provenance["sigma"] == [7, 7]


def test_a_path_may_start_at_the_home_folder(tmp_path, monkeypatch, pair):
    home = tmp_path / "home"
    pair.files(home)
    (home / "plots.csv").write_text("row,col\n4,7")
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(home))
    with Run("~/hs.tif", "~/pan.tif", method="exp", folder="~/run") as run:
        run.save("~/a.tif")
        run.recipe.save("~/a.json")
        assert (home / "run").is_dir()
    napari_rpnn.fuse("~/hs.tif", "~/pan.tif", output="~/b.tif", settings="~/a.json")
    napari_rpnn.spectral_index("~/b.tif", (710, 670), output="~/index.tif")
    napari_rpnn.spectra("~/b.tif", "~/plots.csv", output="~/table.csv")
    assert {"a.tif", "a.json", "b.tif", "index.tif", "table.csv"} <= {path.name for path in home.iterdir()}
    assert list(tmp_path.iterdir()) == [home]


json_values = st.recursive(st.none() | st.integers() | st.floats() | st.text(max_size=4), st.lists, max_leaves=3)


@given(st.sampled_from([*vars(Settings()), "version", "tuned", "retuned", "wavelengths", "count"]), json_values)
def test_a_mangled_settings_file_is_read_or_refused(key, value):
    stored = json.loads(recipe.to_json(Recipe()))
    (stored if key in stored else stored["settings"])[key] = value
    try:
        outcome = isinstance(recipe.from_json(json.dumps(stored), "a.json"), Recipe)
    except InputError as error:
        outcome = str(error).startswith("a.json")
    assert outcome


def test_a_preview_looks_like_the_run():
    pair, region = make_pair((90, 100), bands=6), (100, 120, 50, 60)
    with Run(*pair.inputs, beta=2, **ALIGNED) as run:
        previews = [napari_rpnn.preview(run, 5, region)]
        work_until(run, 3)
        previews.append(napari_rpnn.preview(run, 5, region))
        assert len(run.finished) == 3
        list(run.work())
        fused, exp = (cube[5, 100:150, 120:180] for cube in (run.fused, run.exp))
    for preview in previews:
        assert preview.region == region
        assert np.std(preview.image - fused) < 0.05 * np.std(exp - fused)


def test_a_sweep_scores_each_value(pair):
    run = Run(pair.hs, pair.pan + 0.2 * make_pair(seed=1).pan, pair.wavelengths)
    low, high = napari_rpnn.sweep(run, 4, "beta", [0.05, 4])
    assert (low.sliders["beta"], high.sliders["beta"]) == (0.05, 4)
    np.testing.assert_array_equal(high.image, napari_rpnn.preview(run, 4, beta=4).image)
    assert low.scores["correlation"] + 0.2 < high.scores["correlation"] <= 1
    assert low.scores["d_lambda"] < high.scores["d_lambda"]


def test_spectra_maps_and_the_matrix_hold_the_runs_values(run, pair):
    fused = run.fused[:]
    np.testing.assert_array_equal(napari_rpnn.spectrum(run, 20, 40), [pair.hs[:, 6, 13], fused[:, 20, 40]])
    np.testing.assert_allclose(napari_rpnn.band_map(run, "detail", 1), (fused - pair.fused(method="exp"))[1], atol=1e-3)
    error = plain_degrade(fused[1], 3) - pair.hs[1]
    np.testing.assert_allclose(napari_rpnn.band_map(run, "error", 1)[1::3, 1::3], error, atol=2e-4)
    window = np.corrcoef(fused[1, 9:12, 19:22].ravel(), pair.pan[9:12, 19:22].ravel())[0, 1]
    assert napari_rpnn.band_map(run, "correlation", 1)[10, 20] == pytest.approx(window, abs=0.01)
    np.testing.assert_allclose(napari_rpnn.band_correlation(run), np.corrcoef(pair.hs.reshape(5, -1)), atol=1e-6)


def test_a_composite_has_one_stretch(run):
    exp, fused = napari_rpnn.composite(run, (710, 690, 670))
    assert (fused.shape, fused.dtype) == ((42, 54, 3), np.uint8)
    assert np.corrcoef(fused[..., 0].ravel(), run.fused[4].ravel())[0, 1] > 0.999
    np.testing.assert_allclose(exp.mean(axis=(0, 1)), fused.mean(axis=(0, 1)), atol=1)


def test_a_noisy_band_is_flagged(pair):
    pair.hs[4] += np.random.default_rng(0).normal(0, 0.1, (14, 18)).astype("f4")
    with Run(*pair.inputs) as run:
        list(run.work())
        assert [row.index for row in napari_rpnn.band_quality(run) if row.doubt] == [4]


def test_only_sliders_change_within_a_run(pair):
    with Run(*pair.inputs, method="exp") as run:
        work_until(run, 1)
        with pytest.raises(InputError, match="method cannot change"):
            run.adjust(method="gsa")
        run.adjust(alpha=2)
        assert run.settings == Settings(method="exp", alpha=2)
