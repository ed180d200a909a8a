"""The situations in the shared cases, against their clean references."""

import h5py
import numpy as np
import pytest
import rasterio

from napari_rpnn import formats
from tests.formats.checks import assert_values


@pytest.fixture
def cases(shared):
    return shared / "cases"


@pytest.mark.parametrize(
    ("pattern", "reference", "scale", "tolerance"),
    [
        ("enmap/L2A*", "clean/hs3.tif", 1e-4, 6e-5),
        ("enmap/L2A/*.XML", "clean/hs3.tif", 1e-4, 6e-5),
        ("enmap/*.ZIP", "clean/hs3.tif", 1e-4, 6e-5),
        ("vrt/cube.vrt", "clean/hs3.tif", 1, 0),
        ("netcdf/EMIT*", "clean/hs3.tif", 1e-4, 1e-7),
        ("netcdf/xarray.nc", "clean/hs3.tif", 1, 0),
        ("prisma_exports/snap.dim", "clean/hs.tif", 1, 0),
        ("prisma_exports/*/*FULL.[th]*", "clean/hs.tif", 1, 0),
        ("jp2/*MS*.JP2", "jp2/ms.tif", 1, 0),
        ("jp2/*_P_*.JP2", "jp2/p.tif", 1, 0),
        ("hyperion/EO1H*", "hyperion/stack.tif", 1, 0),
        ("landsat/*.tar", "landsat/L1", 1, 0),
    ],
)
def test_a_download_reads_as_its_reference(cases, pattern, reference, scale, tolerance):
    expected, paths = formats.read(cases / reference).cube, list(cases.glob(pattern))
    assert paths
    for path in paths:
        cube = formats.read(path).cube
        assert_values(cube, expected.data[:] * scale, tolerance)
        assert expected.wavelengths is None or cube.wavelengths == pytest.approx(expected.wavelengths, abs=0.01)
        assert "EMIT" in path.name or cube.grid.transform == expected.grid.transform


def test_enmap_level_1c_has_a_gain_for_each_band(cases):
    with rasterio.open(next(cases.glob("enmap/L1C/*SPECTRAL*"))) as source:
        counts = source.read(2)
    np.testing.assert_allclose(
        formats.read(cases / "enmap/L1C").cube.data[1], counts * 1.959639443e-5 - 0.03911764706, atol=1e-7
    )


def test_several_files_arrays_and_slots_give_the_clean_pair(cases):
    cube, pan = (formats.read(cases / f"clean/{name}.tif").cube for name in ("hs", "pan"))
    for pattern in ("prisma_exports/tif/*[RN].tif", "prisma_exports/envi/*[RN].hdr", "arrays/*.npy"):
        product = formats.read_several(sorted(cases.glob(pattern)))
        assert_values(product.cube, cube.data[:])
        assert_values(product.pan, pan.data[:])
    slots = formats.read(cases / "prisma_exports/slots.hdr").cube
    np.testing.assert_array_equal(slots.data[np.argsort(slots.wavelengths)], cube.data[:])
    listed = formats.read_wavelengths(cases / "prisma_exports/slots.txt", empty_slots=True)
    assert listed.tolist() == [0, 0, 0, *slots.wavelengths]


def test_pancollection(cases):
    with h5py.File(path := cases / "arrays/test_multiExm.h5") as file:
        assert_values(formats.read(path, image=2).cube, file["ms"][1])


def test_landsat_level_2_has_its_ndvi_once_scaled(cases):
    for calibrate, expected in ((False, 0.21), (True, 0.5)):
        product = formats.read(cases / "landsat/L2_with_B8", calibrate=calibrate)
        red, infrared = product.cube.data[3:5]
        assert np.mean((infrared - red) / (infrared + red)) == pytest.approx(expected, abs=0.02)
        assert product.pan.data.shape[1] > 80


def test_prismas_six_flagged_pixels(cases):
    assert np.isnan(formats.read(next(cases.glob("prisma_flags/*"))).cube.data[:]).sum() == 6


def test_a_semicolon_in_a_cell(cases):
    lists = [formats.read_wavelengths(path).tolist() for path in cases.glob("texts/bands*")]
    assert lists == [lists[0]] * 4
