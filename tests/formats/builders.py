"""Files as other software writes them, built without the package's own writers.

Cubes are (band, row, col), a PAN is (row, col), wavelengths are nm and NaN is nodata. Each builder returns the
path to open. A cube or PAN for `prisma` may be anything that has a `shape` and slices like an array.
"""

import zipfile
from pathlib import Path

import h5py
import numpy as np
import rasterio
import scipy.io
from rasterio.transform import Affine

#: The EPSG code, and the easting and northing of the cube's outer corner.
UTM = (32633, 366_015.0, 5_807_085.0)
SLOTS = {"Vnir": 66, "Swir": 173}


def pattern(shape, dtype=np.float32, seed=0):
    """Whole numbers from 1 to 120, which every type holds exactly."""
    return np.random.default_rng(seed).integers(1, 121, shape).astype(dtype)


def prisma(
    path, cube, pan, wavelengths, *, level="L2D", corner=UTM, fill=None, zipped=None, chunks=None, span=None,
    swir_from=975.0,
):  # fmt: skip
    """A PRISMA product that reads back as `cube` and `pan`, to 1/65535 of `span`.

    Args:
        wavelengths: One for each band. Those under `swir_from` are VNIR, at most 66; the others SWIR, at
            most 173. `swir_from` may instead be a boolean for each band. The other slots are empty.
        level: "L1", "L2B", "L2C" or "L2D". L1 holds no negative values.
        corner: As `UTM`, or None. Only L2D has a grid.
        fill: True for the cube's pixels outside the footprint, of shape (row, col).
        zipped: None, "stored" or "deflated". The zip takes the name of `path` with the suffix .zip.
        chunks: The shape of compressed chunks of (row, band, col), or None for contiguous cubes, whose
            empty slots still take room on the disk.
        span: The lowest and highest value. By default they are found from the data.
    """
    path, wavelengths = Path(path), np.asarray(wavelengths, float)
    product = path.with_suffix(".he5")
    bands, rows, cols = cube.shape
    swir = np.asarray(swir_from) if np.ndim(swir_from) else wavelengths >= swir_from
    with h5py.File(product, "w") as file:
        file.attrs["Processing_Level"] = np.bytes_(level[1:])
        if level == "L2D" and corner:
            file.attrs["Epsg_Code"] = np.uint32(corner[0])
            file.attrs["Product_ULcorner_easting"] = np.float32(corner[1] + 15)
            file.attrs["Product_ULcorner_northing"] = np.array([corner[2] - 15], np.float32)
        limits = span or _span(cube[band] for band in range(bands))
        for detector, slots in SLOTS.items():
            own = np.flatnonzero(swir == (detector == "Swir"))
            own = own[np.argsort(-wavelengths[own])]
            first = min(3, slots - len(own)) if detector == "Vnir" else 0
            centres = np.zeros(slots, np.float32)
            centres[first : first + len(own)] = wavelengths[own]
            file.attrs[f"List_Cw_{detector}"] = centres
            file.attrs[f"List_Fwhm_{detector}"] = np.float32(10) * (centres > 0)
            file.attrs[f"List_Cw_{detector}_Flags"] = (centres > 0).astype(np.uint8)
            encode = _scale(file, level, detector, *limits)
            dataset = file.create_dataset(
                f"HDFEOS/SWATHS/PRS_{level}_HCO/Data Fields/{detector.upper()}_Cube",
                (rows, slots, cols),
                np.uint16,
                chunks=chunks,
                compression="gzip" if chunks else None,
            )
            for top in range(0, rows, 64):
                strip = np.zeros((min(64, rows - top), slots, cols), np.uint16)
                for slot, band in enumerate(own, first):
                    strip[:, slot] = encode(cube[int(band), top : top + 64])
                if fill is not None:
                    strip *= ~fill[top : top + 64, None]
                dataset[top : top + 64] = strip
        tops = range(0, pan.shape[0], 240)
        encode = _scale(file, level, "Pan", *(span or _span(pan[top : top + 240] for top in tops)))
        dataset = file.create_dataset(f"HDFEOS/SWATHS/PRS_{level}_PCO/Data Fields/Cube", pan.shape, np.uint16)
        ratio = round(pan.shape[0] / rows)
        for top in tops:
            strip = encode(pan[top : top + 240])
            if fill is not None:
                strip *= ~fill[np.arange(top, top + len(strip)) // ratio].repeat(ratio, 1)
            dataset[top : top + 240] = strip
    if not zipped:
        return product
    method = {"stored": zipfile.ZIP_STORED, "deflated": zipfile.ZIP_DEFLATED}[zipped]
    with zipfile.ZipFile(path.with_suffix(".zip"), "w", method, compresslevel=1) as archive:
        archive.write(product, product.name)
    product.unlink()
    return path.with_suffix(".zip")


def _span(parts):
    ends = np.array([(np.fmin.reduce(part, None), np.fmax.reduce(part, None)) for part in parts], float)
    return np.nanmin(ends), np.nanmax(ends)


def _scale(file, level, detector, low, high):
    """Write a detector's scale, and return the function from values to numbers, of which 0 is nodata."""
    if level == "L1":
        low, step = 0.0, high / 65000
        file.attrs[f"ScaleFactor_{detector}"], file.attrs[f"Offset_{detector}"] = 1 / step, 0.0
    else:
        step = (high - low or 1) / 65534
        low -= step
        file.attrs[f"L2Scale{detector}Min"], file.attrs[f"L2Scale{detector}Max"] = low, low + 65535 * step

    def encode(values):
        numbers = np.rint((np.asarray(values, float) - low) / step).clip(1, 65535)
        return np.nan_to_num(numbers).astype(np.uint16)

    return encode


def geotiff(path, cube, wavelengths=None, *, corner=UTM, pixel=30.0, **profile):
    """A GeoTIFF by GDAL, in the cube's own type. `profile` takes `nodata`, `compress` and so on."""
    cube = cube[None] if cube.ndim == 2 else cube
    if corner:
        profile = {
            "crs": f"EPSG:{corner[0]}",
            "transform": Affine(pixel, 0, corner[1], 0, -pixel, corner[2]),
        } | profile
    count, height, width = cube.shape
    with rasterio.open(path, "w", "GTiff", width, height, count, dtype=cube.dtype, **profile) as target:
        target.write(cube)
        for band, wavelength in enumerate(() if wavelengths is None else wavelengths, 1):
            target.update_tags(band, wavelength=float(wavelength), wavelength_units="Nanometers")
    return Path(path)


def landsat(folder, cube, pan, *, mission=8, corner=UTM):
    """A Landsat folder of rounded uint16, with thermal and quality bands and an MTL file.

    `cube` has 7 bands, or 6 for Landsat 7. A PAN of 2n - 1 pixels a side lies half a PAN pixel inside the
    cube, as in real products, and any other starts at its corner. `pan` may be None.
    """
    folder = Path(folder)
    folder.mkdir(exist_ok=True)
    scene = f"{'LE' if mission == 7 else 'LC'}0{mission}_L1TP_193023_20220724_20220802_02_T1"
    names = [f"B{band}" for band in ((1, 2, 3, 4, 5, 7) if mission == 7 else range(1, 8))]
    others = ["QA_PIXEL", *(("B6_VCID_1", "B6_VCID_2") if mission == 7 else ("B9", "B10", "B11"))]

    def save(name, values, **place):
        numbers = np.nan_to_num(np.rint(values)).astype(np.uint16)
        geotiff(folder / f"{scene}_{name}.TIF", numbers, compress="deflate", **place)

    for name, band in [*zip(names, cube, strict=True), *((name, np.ones(cube.shape[1:])) for name in others)]:
        save(name, band, corner=corner)
    if pan is not None:
        inset = 7.5 * (pan.shape[0] == 2 * cube.shape[1] - 1)
        save("B8", pan, corner=(corner[0], corner[1] + inset, corner[2] - inset), pixel=15.0)
    (folder / f"{scene}_MTL.txt").write_text(f'SPACECRAFT_ID = "LANDSAT_{mission}"\nEND\n')
    return folder


def envi(path, cube, wavelengths=None, *, interleave="bsq", corner=None, pixel=30.0, offset=0, fields=None):
    """ENVI data at `path`, in the cube's own type and byte order. `fields` add to or replace the header's.

    `corner` is as `UTM`, in a northern UTM zone.
    """
    path, cube = Path(path), cube[None] if cube.ndim == 2 else cube
    codes = {"u1": 1, "i2": 2, "i4": 3, "f4": 4, "f8": 5, "u2": 12, "u4": 13, "i8": 14, "u8": 15}
    header = dict(zip(("bands", "lines", "samples"), cube.shape, strict=True))
    header |= {"header offset": offset, "data type": codes[cube.dtype.str[1:]], "interleave": interleave}
    header["byte order"] = int(cube.dtype.str[0] == ">")
    if wavelengths is not None:
        header["wavelength"] = "{" + ", ".join(str(float(value)) for value in wavelengths) + "}"
    if corner:
        place = f"{corner[1]}, {corner[2]}, {pixel}, {pixel}, {corner[0] - 32600}"
        header["map info"] = f"{{UTM, 1, 1, {place}, North, WGS-84, units=Meters}}"
    axes = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}[interleave]
    path.write_bytes(bytes(offset) + cube.transpose(axes).tobytes())
    lines = [f"{key} = {value}\n" for key, value in (header | (fields or {})).items() if value is not None]
    path.with_suffix(".hdr").write_text("ENVI\n" + "".join(lines), "utf-8")
    return path


def mat(path, cube, pan=None, wavelengths=None, *, truth=None, version="5", compress=False):
    """A benchmark file under the field's names. `version` is "5" or "7.3"."""
    given = {"I_MS_LR": cube, "I_PAN": pan, "I_GT": truth, "Wavelengths": wavelengths}
    arrays = {name: np.asarray(value) for name, value in given.items() if value is not None}
    arrays = {name: np.moveaxis(value, 0, -1) if value.ndim == 3 else value for name, value in arrays.items()}
    return mat_variables(path, arrays, version=version, compress=compress)


def mat_variables(path, variables, *, version="5", compress=False):
    """A MATLAB file of any variables, each in the shape that MATLAB shows. A dict is a struct."""
    if version == "5":
        scipy.io.savemat(path, variables, do_compression=compress, appendmat=False)
        return Path(path)

    def fill(group, members):
        for name, value in members.items():
            if isinstance(value, dict):
                node, kind = group.create_group(name), "struct"
                fill(node, value)
            else:
                array = np.atleast_2d(value).T
                node = group.create_dataset(name, data=array, compression="gzip" if compress else None)
                kind = {"float64": "double", "float32": "single"}.get(array.dtype.name, array.dtype.name)
            node.attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file, variables)
    with Path(path).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\x00\x02IM")
    return Path(path)
