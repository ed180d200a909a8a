"""Situations from users' reports, through the command line: the shared cases, and the same rebuilt from the sample."""

import functools
import re

import h5py
import numpy as np
import pytest
import rasterio

from napari_rpnn import formats, pansharpen
from napari_rpnn.runs.batch.discovery import find_scenes
from napari_rpnn.runs.inputs.images import pair_of_files
from napari_rpnn.scene.bands import format_ranges
from tests import pairs
from tests.formats.rebuilt_cases import rebuild
from tests.pairs import plain_degrade, psnr
from tests.scene.checks import doubts, scene_of

CLEAN, CLEAN3 = "clean/hs.tif clean/pan.tif", "clean/hs3.tif clean/pan3.tif"


@pytest.fixture(scope="module")
def rebuilt(tmp_path_factory):
    return rebuild(tmp_path_factory.mktemp("cases"))


@pytest.fixture(scope="module", params=["shared", "rebuilt"])
def cases(request):
    folder = request.getfixturevalue(request.param)
    return folder / "cases" if request.param == "shared" else folder


def expand(cases, words):
    """Split some words, of which those with a slash are wildcards over the cases."""
    return [part for word in words.split() for part in (sorted(cases.glob(word)) if "/" in word else [word])]


@pytest.fixture
def fuse(cases, cli, tmp_path):
    """Run `fuse` on some words, and open the result."""

    def run(words, method="gsa", suffix="img"):
        output = tmp_path / f"{len(list(tmp_path.iterdir()))}.{suffix}"
        code, _, run.said = cli("fuse", *expand(cases, words), "-o", output, "--method", method)
        assert code == 0, run.said
        return formats.read(output).cube

    return run


@functools.cache
def reference_scene(hs, pan=None):
    return scene_of(hs, pan)


every_download = pytest.mark.parametrize(
    ("words", "reference", "scale"),
    [
        ("enmap/L2A clean/pan3.tif", CLEAN3, 1e-4),
        ("enmap/L2A_bsq clean/pan3.tif", CLEAN3, 1e-4),
        ("enmap/L2A/*.XML clean/pan3.tif", CLEAN3, 1e-4),
        ("enmap/*.ZIP clean/pan3.tif", CLEAN3, 1e-4),
        ("enmap/L1C/*SPECTRAL* clean/pan3.tif", CLEAN3, 1e-4),
        ("vrt/cube.vrt clean/pan3.tif", CLEAN3, 1),
        ("netcdf/EMIT* clean/pan3.tif", CLEAN3, 1e-4),
        ("netcdf/xarray.nc clean/pan3.tif", CLEAN3, 1),
        ("prisma_exports/snap.dim clean/pan.tif", CLEAN, 1),
        ("prisma_exports/tif/*FULL.tif clean/pan.tif", CLEAN, 1),
        ("prisma_exports/envi/*IR.hdr clean/pan.tif", CLEAN, 1),
        ("prisma_exports/slots.hdr clean/pan.tif", CLEAN, 1),
        ("prisma_exports/slots.dat clean/pan.tif --wavelengths prisma_exports/slots.txt", CLEAN, 1),
        ("jp2/*.JP2", "jp2/ms.tif jp2/p.tif", 1),
        ("landsat/*.tar", "landsat/L1", 1),
    ],
)


def assert_like_reference(values, grid, wavelengths, expected_values, expected):
    assert np.abs(values - expected_values).mean((1, 2)).max() < 1e-3 * expected_values.mean()
    assert grid.transform == pytest.approx(expected.grid.transform)
    assert expected.wavelengths is None or wavelengths == pytest.approx(expected.wavelengths, abs=0.01)


@every_download
@pytest.mark.parametrize("cases", ["rebuilt"], indirect=True)
def test_a_download_gives_the_result_of_its_reference(cases, fuse, words, reference, scale):
    result = fuse(words)
    assert "Warning" not in fuse.said
    inputs = expand(cases, reference)
    values = pairs.reference(*map(str, inputs), method="gsa")
    assert_like_reference(result.data[:] / scale, result.grid, result.wavelengths, values, reference_scene(*inputs))


@every_download
def test_a_shared_download_gives_the_scene_of_its_reference(shared, words, reference, scale):
    images, _, listed = words.partition(" --wavelengths ")
    hs, pan = pair_of_files(*expand(shared / "cases", images))
    scene = scene_of(hs, pan, *expand(shared / "cases", listed))
    assert not doubts(scene)
    expected = reference_scene(*expand(shared / "cases", reference))
    assert_like_reference(scene.cube[:] / scale, scene.grid, scene.wavelengths, expected.cube[:], expected)
    np.testing.assert_array_equal(scene.pan, expected.pan)


def test_prismareads_three_files_are_as_good_as_the_clean_pair(cases, fuse):
    result = fuse("prisma_exports/tif/*[RN].tif", "inject")
    clean = pansharpen(*(cases / name for name in CLEAN.split()), method="inject")
    truth = formats.read(cases / "clean/truth.tif").cube.data[:]
    inner = np.s_[:, 6 : result.data.shape[1] - 6, 6 : result.data.shape[2] - 6]
    assert psnr(result.data[inner], truth[inner]) > psnr(clean[inner], truth[inner]) - 0.2


def test_arrays(cases, fuse):
    cube, pan = (formats.read(cases / f"clean/{name}.tif").cube.data[:] for name in ("hs", "pan"))
    np.testing.assert_allclose(fuse("arrays/*.npy").data[:], pansharpen(cube, pan, method="gsa"), rtol=1e-5)
    with h5py.File(cases / "arrays/test_multiExm.h5") as file:
        second = pansharpen(file["ms"][1], file["pan"][1], method="gsa")
    np.testing.assert_allclose(fuse("arrays/*.h5 --image 2").data[:], second, rtol=1e-5)
    assert "Warning" not in fuse.said


def test_a_tiff_for_each_band(cases, fuse):
    folder, ali, stack = expand(cases, "hyperion/EO1H* hyperion/EO1A* hyperion/stack.tif")
    cube = formats.read(folder).cube
    np.testing.assert_array_equal(cube.data[:], formats.read(stack).cube.data[:])
    # The two ends, and the two bands between which the wavelengths step back, if they do.
    overlap = np.diff(cube.wavelengths).argmin()
    chosen = np.unique([0, overlap, overlap + 1, len(cube.data) - 1])
    bands = ",".join(map(str, chosen + 1))
    fused = fuse(f"hyperion/EO1H* hyperion/EO1A* --bands {bands}", "mtf-glp").data[:]
    expected = pansharpen(stack, ali, method="mtf-glp", bands=bands)
    np.testing.assert_allclose(fused, expected[np.argsort(cube.wavelengths[chosen])], rtol=1e-5)


def test_landsat_level_2_says_that_it_is_in_counts_and_has_its_ndvi_once_scaled(fuse):
    for flag in ("", "--calibrate"):
        red, infrared = fuse(f"landsat/L2_with_B8 {flag}").data[3:5]
        right = np.mean((infrared - red) / (infrared + red)) == pytest.approx(0.5, abs=0.02)
        assert (right, "stays in counts" in fuse.said) == (bool(flag), not flag)


def test_prismas_six_flagged_pixels_leave_the_others_as_without_them(cases, fuse):
    product = formats.read(next(cases.glob("prisma_flags/*")))
    truth, flagged = formats.read(cases / "clean/truth3.tif").cube.data[:] / 20_000, np.isnan(product.cube.data[:])
    result = fuse("prisma_flags/*", "inject").data[:]
    mended = np.where(flagged, plain_degrade(truth, 6), product.cube.data[:])
    assert (flagged.sum(), np.isnan(result).sum()) == (6, 6 * 36)
    bands = np.flatnonzero(flagged.any((1, 2)))
    clean = pansharpen(mended, product.pan, product.cube.wavelengths, method="inject", bands=format_ranges(bands + 1))
    clean[np.isnan(result[bands])] = np.nan
    assert psnr(result[bands], truth[bands]) > psnr(clean, truth[bands]) - 0.5


@pytest.mark.parametrize("dtype", ["uint16", "int16"])
def test_a_plain_read_of_an_integer_export_has_the_right_ndvi(fuse, dtype):
    words = "export/hs.tif export/pan.tif --bands 665nm,842nm"
    exact, stored = fuse(words).data[:], fuse(f"{words} --dtype {dtype}", suffix="tif")
    with rasterio.open(stored.files[0]) as source:
        plain = source.read().astype(float)
        assert (set(source.scales), source.tags()["start_time"]) == ({1e-4}, "2022-07-24T10:45:26")
    lit = exact.min(0) > 0
    ndvi, expected = (np.median((nir - red) / (nir + red)) for red, nir in (plain[:, lit], exact[:, lit]))
    assert ndvi == pytest.approx(expected, abs=0.002)


def test_texts_are_read_or_their_line_is_named(cases, cli, fuse, tmp_path):
    pair = "texts/north_hs.tif texts/north_pan.tif"
    listed = fuse(f"{pair} --wavelengths texts/bands_semicolon_in_name.csv").wavelengths
    assert listed.tolist() == np.loadtxt(cases / "texts/bands.txt").tolist()
    (scene,) = find_scenes([cases / "texts/scenes_note.csv"], tmp_path)
    assert (scene.hs.name, scene.pan.name, scene.wavelengths) == ("north_hs.tif", "north_pan.tif", None)
    settings = cases / "texts/settings_comma.json"
    line = re.split(r",\s*}", settings.read_text())[0].count("\n") + 1
    code, _, said = cli("fuse", scene.hs, scene.pan, "-o", tmp_path / "a.tif", "--settings", settings)
    assert (code, f"a comma too many at line {line}," in said) == (2, True)
