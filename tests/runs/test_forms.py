"""The further forms of a result: compact, cloud optimized, and with the sharp bands."""

import shutil

import numpy as np
import pytest
import rasterio
from rio_cogeo.cogeo import cog_validate

import napari_rpnn
from napari_rpnn import ResultWarning, Run
from napari_rpnn.formats.writers.compactor import Compactor
from tests.formats import products
from tests.formats.checks import sample, save
from tests.pairs import ALIGNED, Pair, make_pair, plain_degrade, psnr, shipped_truth
from tests.runs.test_growing_output import at_each_step, size_of
from tests.runs.test_resume import cube_in

pytestmark = pytest.mark.xdist_group("forms")


@pytest.fixture(scope="module")
def compact(tmp_path_factory):
    """200 noisy bands with a collar, fused to a VRT whose folder has since moved."""
    rng = np.random.default_rng(0)
    truth, known = shipped_truth()
    wavelengths = np.linspace(known[0], known[-1], 200)
    truth = np.tensordot([[np.interp(nm, known, row) for row in np.eye(len(known))] for nm in wavelengths], truth, 1)
    hs = plain_degrade(truth, 4, shift=(0.6, -0.3)) * (1 + rng.normal(0, 0.003, (200, 36, 36)))
    hs[:, np.tri(36, k=-26, dtype=bool)] = np.nan
    pair = Pair(hs.astype("f4"), truth[wavelengths < 700].mean(0).astype("f4"), wavelengths, truth)
    files = pair.files(tmp_path_factory.mktemp("pair"))
    folder = tmp_path_factory.mktemp("before")
    sizes = []
    bands = []
    add = Compactor.add
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Compactor, "add", lambda self, key, image: bands.append(image.copy()) or add(self, key, image))
        patch.setattr(Compactor, "express", spy(Compactor.express, lambda: sizes.append(size_of(folder))))
        napari_rpnn.fuse(*files, output=folder / "a: ä & b.vrt", alpha=0)
    moved = shutil.move(folder, folder.with_name("after"))
    return moved / "a: ä & b.vrt", np.array(bands), pair, max(sizes)


def spy(function, see):
    return lambda *given: see() or function(*given)


def test_plain_gdal_opens_a_compact_result_as_the_whole_cube(compact):
    path, full, pair, _ = compact
    with rasterio.open(path) as source:
        cube = source.read()
        assert (source.crs.to_epsg(), source.res, np.isnan(source.nodata)) == (32633, (7.5, 7.5), True)
        assert float(source.tags(200)["wavelength"]) == pair.wavelengths[-1]
        np.testing.assert_allclose(source.read(window=((33, 40), (71, 72))), cube[:, 33:40, 71:72], rtol=1e-3)
    assert np.isnan(full).any()
    np.testing.assert_array_equal(np.isnan(cube), np.isnan(full))
    assert psnr(full, pair.truth) - psnr(cube, pair.truth) < 0.3


def test_a_compact_result_is_small_also_while_it_is_made(compact):
    path, full, _, most = compact
    assert size_of(path.parent) < full.nbytes / 8
    assert most < full.nbytes / 2


def test_the_reported_difference_is_the_true_one(compact):
    path, full, *_ = compact
    found = napari_rpnn.read(path).cube
    true = np.sqrt(np.nanmean((found.data[:] - full) ** 2, axis=(1, 2)))
    ratios = found.provenance["compact"]["difference"] / true
    assert np.percentile(ratios, [5, 50, 95]) == pytest.approx(1, abs=0.15)
    assert "compact" in found.provenance["codes"].values()


def test_a_cube_that_has_no_few_components_is_said_to_differ(tmp_path):
    noise = sample(np.random.default_rng(0).random((30, 40, 41), np.float32))
    found = napari_rpnn.read(save(tmp_path / "a.vrt", noise)).cube
    assert "compact-differs" in found.provenance["codes"].values()
    assert (found.recipe, found.bad.tolist(), found.fwhm.tolist()) == (
        noise.recipe,
        noise.bad.tolist(),
        noise.fwhm.tolist(),
    )


def test_a_cube_of_few_bands_keeps_the_detail_of_each_key_band(tmp_path):
    keys = np.random.default_rng(0).random((12, 40, 41), np.float32)
    found = napari_rpnn.read(save(tmp_path / "a.vrt", sample(keys))).cube
    assert np.max((found.data[:] - keys).std((1, 2)) / keys.std((1, 2))) < 0.05


def test_a_compact_run_resumes_after_a_kill_at_any_step(tmp_path, monkeypatch):
    pair = make_pair(bands=3)
    napari_rpnn.fuse(*pair.inputs, output=tmp_path / "whole.vrt", method="gsa")
    (folder := tmp_path / "stopped").mkdir()
    with Run(*pair.inputs, method="gsa") as run:
        run.save(tmp_path / "saved.vrt")
    whole = cube_in(tmp_path / "whole.vrt")
    killed = []
    with monkeypatch.context() as patch:
        at_each_step(patch, lambda: killed.append(shutil.copytree(folder, tmp_path / str(len(killed)))))
        napari_rpnn.fuse(*pair.inputs, output=folder / "a.vrt", method="gsa")
    for copy in killed[::3] + killed[-22:]:
        if not (copy / "a.vrt").exists():
            napari_rpnn.fuse(*pair.inputs, output=copy / "a.vrt", method="gsa", resume=True)
        np.testing.assert_array_equal(cube_in(copy / "a.vrt"), whole)
    np.testing.assert_array_equal(cube_in(tmp_path / "saved.vrt"), whole)


@pytest.mark.parametrize("dtype", ["float32", "uint16"])
def test_a_cloud_optimized_geotiff_passes_the_validator(tmp_path, cli, dtype):
    pair = make_pair((180, 190), bands=2)
    options = ("--format", "cog", "--dtype", dtype, "--method", "exp")
    assert cli("fuse", *pair.files(tmp_path), "-o", tmp_path / "out.tif", *options)[0] == 0
    assert cog_validate(tmp_path / "out.tif", strict=True, quiet=True) == (True, [], [])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["hs.tif", "out.tif", "pan.tif"]
    np.testing.assert_allclose(cube_in(tmp_path / "out.tif"), pair.fused(method="exp"), atol=3e-5)
    with rasterio.open(tmp_path / "out.tif") as source:
        assert (source.overviews(1), source.tags(2)["wavelength"]) == ([2, 4], "680.0")


@pytest.mark.parametrize("name", ["out.tif", "out.vrt"])
def test_sentinel2_with_its_sharp_bands_has_all_ten(tmp_path, cli, name):
    product = products.sentinel2(tmp_path, "L1C")
    code, told, _ = cli("fuse", product, "-o", tmp_path / name, "--with-sharp", "--method", "gsa", "--mask", "none")
    stack = napari_rpnn.read(tmp_path / name).cube
    assert (code, "10 bands" in told) == (0, True)
    assert " ".join(stack.band_names).replace("B0", "B") == "B2 B3 B4 B5 B6 B7 B8 B8A B11 B12"
    sharp = napari_rpnn.read(product).pan.data[:]
    np.testing.assert_allclose(stack.data[[0, 1, 2, 6]], sharp, atol=0.05 * np.nanstd(sharp) * (name == "out.vrt"))
    with rasterio.open(tmp_path / name) as source:
        assert [colour.name for colour in source.colorinterp[:3]] == ["blue", "green", "red"]
    assert np.isfinite(napari_rpnn.spectral_index(stack).data[0]).any()


def test_a_stacked_pan_is_told_from_the_fused_bands(tmp_path, pair):
    pair.pan *= 1000
    files = pair.files(tmp_path)
    napari_rpnn.fuse(*files, output=tmp_path / "plain.tif", **ALIGNED)
    with pytest.warns(ResultWarning, match="other units"):
        napari_rpnn.fuse(*files, output=tmp_path / "out.tif", with_sharp=True, error=tmp_path / "error.tif", **ALIGNED)
    stack = napari_rpnn.read(tmp_path / "out.tif").cube
    assert (stack.band_names[-1], stack.bad.tolist()) == ("PAN", [False] * 5 + [True])
    np.testing.assert_array_equal(stack.data[5], pair.pan)
    assert np.isnan(cube_in(tmp_path / "error.tif")).all((1, 2)).tolist() == [False] * 5 + [True]
    assert napari_rpnn.assess(stack, *files) == pytest.approx(napari_rpnn.assess(tmp_path / "plain.tif", *files))
