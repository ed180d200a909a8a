"""NetCDF, HDF5 and NumPy files."""

import h5py
import numpy as np
import pytest
import rasterio.shutil
from rasterio.crs import CRS
from scipy.io import netcdf_file

from napari_rpnn import formats
from napari_rpnn.errors import InputError
from tests.formats import builders
from tests.formats.checks import CUBE, PAN, WAVELENGTHS, assert_grid, assert_refused, assert_values, cut

LAST = np.moveaxis(CUBE, 0, -1)
WKT = CRS.from_epsg(32633).to_wkt()


def hdf5(path, attrs=(), **arrays):
    with h5py.File(path, "w") as file:
        file.attrs.update(attrs)
        for key, values in arrays.items():
            file[key.replace("__", "/")] = values
    return path


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize(("array", "expected"), [(CUBE, CUBE), (LAST, CUBE), (PAN, PAN), (PAN[..., None], PAN)])
def test_npy(tmp_path, array, expected, order):
    np.save(tmp_path / "a.npy", array.astype(">f8", order=order))
    assert_values(formats.read(tmp_path / "a.npy", pan_shape=PAN.shape).cube, expected)
    assert_refused(cut(tmp_path / "a.npy", -8), "truncated")


def test_a_pickle_in_an_npy_file_is_not_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.full((6, 6), None))
    assert_refused(tmp_path / "a.npy", "real numbers")


@pytest.mark.parametrize("version", [3, 4])
@pytest.mark.parametrize(
    "dims", ["wavelength y x", "y x wavelength", "x wavelength y", "wavelength time y x", "time wavelength y x"]
)
@pytest.mark.parametrize("south_first", [False, True])
def test_netcdf_by_the_cf_conventions(tmp_path, version, dims, south_first):
    path, dims, step = tmp_path / "a.nc", dims.split(), -1 if south_first else 1
    axes = {"wavelength": np.divide(WAVELENGTHS, 1000), "y": (5_807_070.0 - 30 * np.arange(14))[::step]}
    axes |= {"x": 366_030.0 + 30 * np.arange(22), "time": np.zeros(1)}
    stored = CUBE.astype("i2")
    stored[:, 0, 0] = -1
    expected = np.where(stored < 0, np.nan, CUBE / 4 + 1)
    stored = stored[:, ::step].transpose([list(axes).index(dim) for dim in dims if dim != "time"])
    stored = np.expand_dims(stored, dims.index("time")) if "time" in dims else stored
    attrs = {"scale_factor": 0.25, "add_offset": 1.0, "_FillValue": -1, "grid_mapping": "utm"}
    if version == 3:
        with netcdf_file(path, "w") as file:
            for dim, values in axes.items():
                file.createDimension(dim, len(values))
                file.createVariable(dim, "d", [dim])[:] = values
            file.createVariable("utm", "i", []).crs_wkt = WKT
            (variable := file.createVariable("rho", "h", dims))[:] = stored
            for key, value in attrs.items():
                setattr(variable, key, value)
    else:
        with h5py.File(hdf5(path, utm=0, **axes), "r+") as file:
            file["utm"].attrs["crs_wkt"] = WKT
            file.create_dataset("rho", data=stored, compression="gzip").attrs.update(attrs)
            for at, dim in enumerate(dims):
                file[dim].make_scale(dim)
                file["rho"].dims[at].attach_scale(file[dim])
    cube = formats.read(path).cube
    assert_values(cube, expected)
    assert_grid(cube)
    assert (cube.wavelengths.tolist(), cube.notes) == (WAVELENGTHS, ())
    assert formats.claims(path)
    del cube
    assert_refused(cut(path, -200), "truncated")


@pytest.mark.parametrize("version", ["NC", "NC4"])
def test_netcdf_with_a_variable_for_each_band_as_gdal_writes_it(tmp_path, version):
    values = builders.pattern((11, 14, 22))
    rasterio.shutil.copy(
        builders.geotiff(tmp_path / "a.tif", values, range(400, 411)), tmp_path / "a.nc", "netCDF", format=version
    )
    cube = formats.read(tmp_path / "a.nc").cube
    assert_values(cube, values)
    assert_grid(cube)
    assert cube.wavelengths.tolist() == list(range(400, 411))


def test_bytes_above_127_in_netcdf_3(tmp_path):
    values = np.arange(240, dtype="u1").reshape(1, 12, 20)
    rasterio.shutil.copy(builders.geotiff(tmp_path / "a.tif", values), tmp_path / "a.nc", "netCDF", format="NC")
    assert_values(formats.read(tmp_path / "a.nc").cube, values)


@pytest.mark.parametrize("place", ["band", "wavelength_3d", "attribute"])
def test_wavelengths_under_other_names_tell_the_band_axis(tmp_path, place):
    values, centres = builders.pattern((21, 6, 20)), 400.0 + 10 * np.arange(21)
    attrs, lists = ({"wavelengths": centres}, {}) if place == "attribute" else ({}, {place: centres})
    arrays = {"surface_reflectance": values, "surface_reflectance_uncertainty": values + 1}
    cube = formats.read(hdf5(tmp_path / "a.h5", attrs | {"time_coverage_start": "2024-05"}, **arrays, **lists)).cube
    assert_values(cube, values)
    assert (cube.wavelengths.tolist(), cube.acquired) == (centres.tolist(), "2024-05")


def test_band_numbers_are_no_wavelengths_and_bands_are_no_dates(tmp_path):
    assert formats.read(hdf5(tmp_path / "a.h5", data=CUBE, band=[2, 3, 4, 8, 11])).cube.wavelengths is None
    with h5py.File(hdf5(tmp_path / "b.h5", data=np.stack([CUBE, CUBE + 1], 1)), "r+") as file:
        file["data"].dims[0].label = "wavelength"
    assert_values(formats.read(tmp_path / "b.h5", image=2).cube, CUBE + 1)


def test_a_collection_with_its_bands_last(tmp_path):
    ms, pan = builders.pattern((3, 4, 16, 12)), builders.pattern((3, 64, 48))
    product = formats.read(hdf5(tmp_path / "a.h5", ms=np.moveaxis(ms, 1, 3), pan=pan), image=2)
    assert_values(product.cube, ms[1])
    assert_values(product.pan, pan[1])


def test_neons_hdf5(tmp_path):
    about = {
        "S__Metadata__Wavelength": WAVELENGTHS,
        "S__Metadata__Map_Info": "UTM,1,1,366015,5807085,30,30,33,North,WGS-84",
    }
    with h5py.File(path := hdf5(tmp_path / "a.h5", S__Reflectance_Data=LAST.astype("i2"), **about), "r+") as file:
        file["S/Reflectance_Data"].attrs.update({"Scale_Factor": 10_000.0, "Data_Ignore_Value": -9999.0})
    assert_values(formats.read(path).cube, CUBE / 10_000, 1e-8)
    assert_grid(formats.read(path).cube)
    assert formats.claims(path)


def test_emit_is_put_on_the_map(tmp_path):
    cols, rows = np.indices((23, 14)) + np.array([0, 1])[:, None, None]  # A quarter turn, below a row of nothing.
    about = {"location__glt_x": cols, "location__glt_y": rows, "location__lat": CUBE[0]}
    place = {"geotransform": [13, 5e-4, 0, 52, 0, -5e-4], "spatial_ref": CRS.from_epsg(4326).to_wkt()}
    hdf5(tmp_path / "EMIT_L2A_MASK_001.nc", place, mask=(LAST > 60).astype("f4"), **about)
    about |= {"bands__wavelengths": WAVELENGTHS, "bands__good_wavelengths": [1, 1, 1, 0, 1], "bands__fwhm": [8] * 5}
    cube = formats.read(hdf5(tmp_path / "EMIT_L2A_RFL_001.nc", place, reflectance=LAST, **about)).cube
    expected = np.concatenate([np.full((5, 1, 14), np.nan), CUBE.transpose(0, 2, 1)], 1)
    assert_values(cube, expected)
    assert_grid(cube, (5e-4, 0, 13, 0, -5e-4, 52), 4326)
    assert (cube.wavelengths.tolist(), cube.bad.argmax(), cube.fwhm[0]) == (WAVELENGTHS, 3, 8)
    np.testing.assert_array_equal(cube.mask.data[0] > 0, expected[0] > 60)
    assert_refused(tmp_path / "EMIT_L2A_MASK_001.nc", "open the RFL or RAD file")
    hdf5(tmp_path / "EMIT_L2A_RFLUNCERT_001.nc", place, reflectance_uncertainty=LAST, **about)
    for product in (formats.read(tmp_path), formats.read_several(tmp_path.iterdir())):
        assert_values(product.cube, expected)


def test_pancollection_with_a_choice_of_image(tmp_path):
    ms, pan, gt = (builders.pattern(shape) for shape in ((3, 4, 8, 6), (3, 1, 32, 24), (3, 4, 32, 24)))
    path = hdf5(tmp_path / "a.h5", ms=ms, pan=pan, gt=gt, lms=gt + 1)
    assert formats.read(path).cube.notes == (
        "a.h5 holds 3 images, and the first is read. The option image chooses another.",
    )
    product = formats.read(path, image=3)
    for raster, expected in ((product.cube, ms), (product.pan, pan), (product.truth, gt)):
        assert_values(raster, expected[2])
    with pytest.raises(InputError, match="no image 4: its images are numbered from 1 to 3"):
        formats.read(path, image=4)


def test_a_variable_is_chosen_by_its_name(tmp_path):
    path = hdf5(tmp_path / "a.h5", one=CUBE, deep__other=CUBE + 1)
    assert_refused(path, r"several variables that may be the image \(deep/other, one\)")
    assert_values(formats.read(path, image="other").cube, CUBE + 1)


def test_a_collections_pan_tells_the_band_axis_of_a_cube_with_equal_sides(tmp_path):
    ms, pan = builders.pattern((1, 8, 8, 8)), builders.pattern((1, 1, 32, 32))
    for axis in (1, 3):
        cube = formats.read(
            hdf5(tmp_path / f"{axis}.h5", ms=np.moveaxis(ms, 1, axis), pan=np.moveaxis(pan, 1, axis))
        ).cube
        assert_values(cube, ms[0])
        assert cube.notes == ()


@pytest.mark.parametrize("name", ["RGB", "HR_MSI", "I_PAN"])
@pytest.mark.parametrize("suffix", [".h5", ".mat"])
def test_a_sharp_image_of_several_bands_in_the_cubes_file(tmp_path, name, suffix):
    def read(file, sharp):
        arrays, path = {"LRHSI": LAST, name: np.moveaxis(sharp, 0, -1)}, tmp_path / (file + suffix)
        return formats.read(hdf5(path, **arrays) if suffix == ".h5" else builders.mat_variables(path, arrays))

    product = read("pair", rgb := builders.pattern((3, *PAN.shape)))
    assert_values(product.cube, CUBE)
    assert_values(product.pan, rgb)
    assert name == "I_PAN" or read("preview", CUBE[:3]).pan is None


@pytest.mark.parametrize(
    ("names", "centres"),
    [
        ("Rrs_443 Rrs_560 Rrs_1020", [443, 560, 1020]),
        ("rho_442.5nm rho_560nm rho_1020nm", [442.5, 560, 1020]),
        ("B8 B8A B11", None),
        ("B8_20m B8A_20m B11_20m", None),
        ("Oa08_radiance Oa09_radiance Oa10_radiance", None),
        ("blue red nir08", None),
    ],
)
@pytest.mark.parametrize("dates", [0, 1, 2])
def test_a_variable_for_each_band(tmp_path, names, centres, dates):
    with netcdf_file(tmp_path / "a.nc", "w") as file:
        for dim, size in (("time", dates or 1), ("y", 14), ("x", 22)):
            file.createDimension(dim, size)
        for name in ("l2_flags", "lat", "sza"):
            file.createVariable(name, "f", ["y", "x"])[:] = 1
        for at, name in reversed(list(enumerate(names.split()))):
            variable = file.createVariable(name, "f", ["time", "y", "x"][not dates :])
            variable[:], variable.scale_factor = CUBE[at] / 2**at, 2**at
            if dates == 2:
                variable[0] = 0
    cube = formats.read(tmp_path / "a.nc", image=dates or None).cube
    assert_values(cube, CUBE[:3])
    assert (cube.wavelengths if centres is None else cube.wavelengths.tolist(), cube.notes) == (centres, ())


def test_one_kind_of_bands_is_chosen_among_several(tmp_path):
    kinds = {"rhos": CUBE, "rhot": CUBE + 1}
    bands = {f"{kind}_{round(w)}": cube[i] for kind, cube in kinds.items() for i, w in enumerate(WAVELENGTHS)}
    with h5py.File(path := hdf5(tmp_path / "a.nc", quicklook=LAST[..., :3], **bands), "r+") as file:
        for name, centre in zip(bands, WAVELENGTHS * 2, strict=True):
            file[name].attrs["wavelength"] = centre
    assert_values(formats.read(path).cube, CUBE)
    assert_values(formats.read(path, image="rhot").cube, CUBE + 1)
    assert_values(formats.read(path, image="rhot_550").cube, CUBE[1] + 1)
    assert formats.read(path).cube.wavelengths.tolist() == WAVELENGTHS


def test_bands_of_two_sizes_are_a_pair(tmp_path):
    product = formats.read(hdf5(tmp_path / "a.nc", B2=PAN, B3=PAN + 1, B5=CUBE[0], B11=CUBE[1]))
    assert_values(product.cube, CUBE[:2])
    assert_values(product.pan, np.stack([PAN, PAN + 1]))


def test_many_images_whose_pan_has_no_axis_of_bands(tmp_path):
    ms, pan = builders.pattern((20, 4, 3, 2)), builders.pattern((20, 12, 8))
    assert_values(formats.read(hdf5(tmp_path / "a.h5", ms=ms, pan=pan), image=7).pan, pan[6])


def test_cdf_5_is_refused_with_the_way_out(tmp_path):
    (tmp_path / "a.nc").write_bytes(b"CDF\5" + bytes(44))
    assert_refused(tmp_path / "a.nc", "CDF-5.*nccopy")


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz(tmp_path, save):
    save(path := tmp_path / "a.npz", LAST, PAN, wavelengths=WAVELENGTHS, about=np.array([{}]), sensor="PRISMA", ratio=6)
    product = formats.read(path)
    assert_values(product.cube, CUBE)
    assert_values(product.pan, PAN)
    assert (product.cube.wavelengths.tolist(), product.cube.files) == (WAVELENGTHS, (path,))
    save(path, one=CUBE, other=np.asfortranarray(CUBE + 1))
    assert_refused(path, "several variables")
    assert_values(formats.read(path, image="other").cube, CUBE + 1)
    assert_refused(cut(path, -200), "truncated")
