"""The shared cases on reading and writing, rebuilt from the shipped sample under the same names."""

import json
import shutil

import h5py
import numpy as np
import rasterio
import rasterio.shutil

from napari_rpnn import load_sample
from tests.formats import builders, products
from tests.pairs import plain_degrade


def rebuild(root):
    sample = load_sample()
    truth, centres = sample.truth.data[::6, :72, :60], sample.cube.wavelengths[::6].round(2)
    pan = sample.pan.data[0, :72, :60].round()
    hs, hs3, hs2 = (plain_degrade(truth, ratio).round().astype("f4") for ratio in (6, 3, 2))
    for name in ("clean", "vrt", "netcdf", "jp2", "arrays", "export", "texts", "prisma_flags", "landsat", "hyperion"):
        (root / name).mkdir()
    for name, cube, ratio in (("", hs, 6), ("3", hs3, 3)):
        builders.geotiff(root / f"clean/hs{name}.tif", cube, centres)
        builders.geotiff(root / f"clean/pan{name}.tif", pan, pixel=30 / ratio)
        builders.geotiff(root / f"clean/truth{name}.tif", truth, centres, pixel=30 / ratio)
    _enmap(root / "enmap", hs3, centres)
    _prisma(root, hs, pan, centres)
    _arrays(root, hs, hs3, pan, centres)
    _band_files(root, hs3.astype("i2"), hs2, pan)
    _texts(root / "texts", hs, pan, centres)
    rasterio.shutil.copy(root / "clean/hs3.tif", root / "vrt/cube.vrt", "VRT")
    for values, pixel, name in ((hs[:4], 30, "ms"), (pan, 5, "p")):
        products.raster(root / f"jp2/{name}.tif", values.astype("u2"), "GTiff", pixel)
        products.raster(root / f"jp2/IMG_{name.upper()}_R1C1.JP2", values.astype("u2"), "JP2OpenJPEG", pixel)
    builders.geotiff(root / "export/pan.tif", pan, pixel=10)
    with rasterio.open(builders.geotiff(root / "export/hs.tif", hs3.astype("i2"), centres), "r+") as target:
        target.scales = [1e-4] * len(hs3)
        target.update_tags(start_time="2022-07-24T10:45:26")
    return root


def _enmap(folder, cube, centres):
    even = np.full(len(cube), 1e-4)
    gains, offsets = np.linspace(2e-5, 4e-5, len(cube)), np.linspace(-0.04, 0, len(cube))
    counts = ((cube / 10_000 - offsets[:, None, None]) / gains[:, None, None]).round()
    products.enmap(folder / "L1C", counts.astype("u2"), centres, gains, offsets)
    products.enmap(folder / "L2A", cube.astype("i2"), centres, even, 0 * even)
    products.enmap(folder / "L2A_bsq", cube.astype("i2"), centres, even, 0 * even, suffix="BSQ")
    for layer in folder.glob("*/*CLOUD*"):
        builders.geotiff(layer, np.zeros(cube.shape[1:], "u1"))
    products.packed(folder / "L2A").rename(folder / "enmap_L2A.ZIP")


def _prisma(root, cube, pan, centres):
    """A product with six saturated pixels, and the exports of prismaread, ENVI and SNAP."""
    with h5py.File(builders.prisma(root / "prisma_flags/PRS.he5", cube / 20_000, pan, centres), "r+") as file:
        fields = file["HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields"]
        fields["VNIR_Cube"][4:6, 3, 3:6] = 65535
        fields["VNIR_PIXEL_L2_ERR_MATRIX"] = np.zeros(fields["VNIR_Cube"].shape, "u1")
        fields["VNIR_PIXEL_L2_ERR_MATRIX"][4:6, 3, 3:6] = 4
    folder = root / "prisma_exports"
    for kind, write in (("tif", builders.geotiff), ("envi", builders.envi)):
        (folder / kind).mkdir(parents=True)
        for part, bands in (("VNIR", centres < 975), ("SWIR", centres >= 975), ("FULL", centres > 0)):
            path = write(folder / kind / f"PRS_HCO_{part}.{kind}", cube[bands], corner=builders.UTM)
            path.with_suffix(".wvl").write_text(
                "band wl\n" + "".join(f"{i} {c}\n" for i, c in enumerate(centres[bands]))
            )
        epsg, east, north = builders.UTM  # That tool puts the PAN 2.5 of its pixels aside.
        write(folder / kind / f"PRS_HCO_PAN.{kind}", pan, corner=(epsg, east + 12.5, north - 12.5), pixel=5)
    slots = [0, 0, 0, *centres[::-1]]
    builders.envi(folder / "slots.dat", np.concatenate([0 * cube[:3], cube[::-1]]), slots, corner=builders.UTM)
    (folder / "slots.txt").write_text("\n".join(map(str, slots)))
    (folder / "snap.data").mkdir()
    entry = "<Spectral_Band_Info><BAND_NAME>b{}</BAND_NAME><BAND_WAVELEN>{}</BAND_WAVELEN></Spectral_Band_Info>"
    for number, band in enumerate(cube):
        builders.envi(folder / f"snap.data/b{number}.img", band.astype(">f4"), corner=builders.UTM)
    (folder / "snap.dim").write_text(f"<Dimap>{''.join(entry.format(*band) for band in enumerate(centres))}</Dimap>")


def _arrays(root, hs, hs3, pan, centres):
    np.save(root / "arrays/hs.npy", np.moveaxis(hs, 0, 2))
    np.save(root / "arrays/pan.npy", pan)
    with h5py.File(root / "arrays/test_multiExm.h5", "w") as file:
        file.update(ms=np.stack([hs[:, ::-1], hs]), pan=np.stack([pan[::-1], pan])[:, None])
    rows, cols = np.indices(hs3.shape[1:]) + 1
    with h5py.File(root / "netcdf/EMIT_L2A_RFL_001.nc", "w") as file:
        file.update({"reflectance": np.moveaxis(hs3, 0, 2) / 10_000, "sensor_band_parameters/wavelengths": centres})
        file.update({"location/glt_y": rows, "location/glt_x": cols})
    with h5py.File(root / "netcdf/xarray.nc", "w") as file:
        x, y = builders.UTM[1] + 30 * (cols[0] - 0.5), builders.UTM[2] - 30 * (rows[:, 0] - 0.5)
        file.update(cube=hs3, wavelength=centres, y=y, x=x)


def _band_files(root, hs3, hs2, pan):
    """Hyperion, and Landsat at both levels."""
    products.hyperion(root / "hyperion", hs3, range(10, 10 + len(hs3)))
    builders.geotiff(root / "hyperion/stack.tif", hs3)
    builders.geotiff(root / "hyperion/EO1A1990262002100110KZ_B01_L1T.TIF", pan, pixel=10)
    level1 = builders.landsat(root / "landsat/L1", hs2[:7], pan)
    products.packed(level1, "tar", nested=False).rename(root / "landsat/LC08.tar")
    (level2 := root / "landsat/L2_with_B8").mkdir()
    scene, reflectance = "LC08_L2SP_193023_20220724_20220802_02_T1", hs2[:7] / 40_000
    reflectance[4] = 3 * reflectance[3]  # An NDVI of 0.5.
    for number, band in enumerate(reflectance, 1):
        builders.geotiff(level2 / f"{scene}_SR_B{number}.TIF", ((band + 0.2) / 2.75e-5).astype("u2"))
    terms = (f"REFLECTANCE_MULT_BAND_{n} = 2.75e-05\nREFLECTANCE_ADD_BAND_{n} = -0.2\n" for n in range(1, 8))
    (level2 / f"{scene}_MTL.txt").write_text("".join(terms))
    shutil.copy(next(level1.glob("*B8.TIF")), level2)


def _texts(folder, cube, pan, centres):
    builders.geotiff(folder / "north_hs.tif", cube)
    builders.geotiff(folder / "north_pan.tif", pan, pixel=5)
    rows = "".join(f"{i},{'red' if i else 'blue; noisy'},{centre}\n" for i, centre in enumerate(centres))
    (folder / "bands_semicolon_in_name.csv").write_text(f"band,name,wavelength\n{rows}")
    (folder / "bands.txt").write_text("\n".join(map(str, centres)))
    (folder / "scenes_note.csv").write_text("hs,pan,note\nnorth_hs.tif,north_pan.tif,checked\n")
    (folder / "settings_comma.json").write_text(json.dumps({"beta": 1}, indent=1).replace("1\n", "1,\n"))
