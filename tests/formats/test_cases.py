"""Situations from users' reports, through the command line: the shared cases, and the same rebuilt from the sample."""

import functools
import re

import h5py
import numpy as np
import pytest
import rasterio

from napari_rpnn import Run, formats, pansharpen
from napari_rpnn.runs.batch.discovery import find_scenes
from tests.formats.rebuilt_cases import rebuild
from tests.pairs import plain_degrade, psnr

CLEAN, CLEAN3 = "clean/hs.tif clean/pan.tif", "clean/hs3.tif clean/pan3.tif"


@pytest.fixture(scope="module", params=["shared", "rebuilt"])
def cases(request, tmp_path_factory):
    if request.param == "shared":
        return request.getfixturevalue("shared") / "cases"
    return rebuild(tmp_path_factory.mktemp("cases"))


@pytest.fixture
def fuse(cases, cli, tmp_path):
    """Run `fuse` on words of which those with a slash are wildcards over the cases, and open the result."""

    def run(words, method="gsa", suffix="img"):
        words = [part for word in words.split() for part in (sorted(cases.glob(word)) if "/" in word else [word])]
        output = tmp_path / f"{len(list(tmp_path.iterdir()))}.{suffix}"
        code, _, run.said = cli("fuse", *words, "-o", output, "--method", method)
        assert code == 0, run.said
        return formats.read(output).cube

    return run


@functools.cache
def reference_result(*inputs):
    with Run(*inputs, method="gsa") as run:
        return run.scene, pansharpen(*inputs, method="gsa")


@pytest.mark.parametrize(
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
def test_a_download_gives_the_result_of_its_reference(cases, fuse, words, reference, scale):
    result = fuse(words)
    assert "Warning" not in fuse.said
    expected, values = reference_result(*(cases / name for name in reference.split()))
    assert np.abs(result.data[:] / scale - values).mean((1, 2)).max() < 1e-3 * values.mean()
    assert result.grid.transform == pytest.approx(expected.grid.transform)
    assert expected.wavelengths is None or result.wavelengths == pytest.approx(expected.wavelengths, abs=0.01)


def test_prismareads_three_files_are_as_good_as_the_clean_pair(cases, fuse):
    result = fuse("prisma_exports/tif/*[RN].tif", "inject")
    clean = pansharpen(*(cases / name for name in CLEAN.split()), method="inject")
    truth = formats.read(cases / "clean/truth.tif").cube.data[:]
    inner = np.s_[:, 6 : result.data.shape[1] - 6, 6 : result.data.shape[2] - 6]
    assert psnr(result.data[inner], truth[inner]) > psnr(clean[inner], truth[inner]) - 0.2


def test_arrays_and_a_tiff_for_each_band(cases, fuse):
    cube, pan = (formats.read(cases / f"clean/{name}.tif").cube.data[:] for name in ("hs", "pan"))
    np.testing.assert_allclose(fuse("arrays/*.npy").data[:], pansharpen(cube, pan, method="gsa"), rtol=1e-5)
    with h5py.File(cases / "arrays/test_multiExm.h5") as file:
        second = pansharpen(file["ms"][1], file["pan"][1], method="gsa")
    np.testing.assert_allclose(fuse("arrays/*.h5 --image 2").data[:], second, rtol=1e-5)
    assert "Warning" not in fuse.said
    folder = fuse("hyperion/EO1H* hyperion/EO1A*", "mtf-glp").data[:]
    stack = pansharpen(cases / "hyperion/stack.tif", next(cases.glob("hyperion/EO1A*")), method="mtf-glp")
    order = np.argsort(formats.read(next(cases.glob("hyperion/EO1H*"))).cube.wavelengths)
    np.testing.assert_allclose(folder, stack[order], rtol=1e-5)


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
    clean = pansharpen(mended, product.pan, product.cube.wavelengths, method="inject")
    assert (flagged.sum(), np.isnan(result).sum()) == (6, 6 * 36)
    bands = flagged.any((1, 2))
    assert (
        psnr(result[bands], truth[bands]) > psnr(np.where(np.isnan(result), np.nan, clean)[bands], truth[bands]) - 0.5
    )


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
