"""Imitations of vendors' downloads, built from their published layouts. Each builder returns the path to open."""

import shutil
from pathlib import Path

import numpy as np
import rasterio
from rasterio.transform import Affine

from tests.formats import builders

S2_BANDS = ("01", "02", "03", "04", "05", "06", "07", "08", "8A", "09", "10", "11", "12")
S2_METRES = dict(zip(S2_BANDS, (60, 10, 10, 10, 20, 20, 20, 10, 20, 60, 60, 20, 20), strict=True))


def raster(path, cube, driver, pixel=30.0, **options):
    """A georeferenced file by one of GDAL's drivers. JPEG 2000 is lossless."""
    cube = cube[None] if cube.ndim == 2 else cube
    if driver == "JP2OpenJPEG":
        options |= {"reversible": "YES", "quality": 100}
    epsg, east, north = builders.UTM
    place = {"crs": f"EPSG:{epsg}", "transform": Affine(pixel, 0, east, 0, -pixel, north)}
    count, height, width = cube.shape
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(path, "w", driver, width, height, count, dtype=cube.dtype, **place, **options) as target:
        target.write(cube)
    return Path(path)


def packed(folder, kind="zip", nested=True):
    """An archive of a folder, with or without the folder itself."""
    places = (folder.parent, folder.name) if nested else (folder,)
    return Path(shutil.make_archive(str(folder.with_name("download")), kind, *places))


def sentinel2_counts(band, metres=None):
    metres = metres or S2_METRES[band]
    counts = builders.pattern((240 // metres, 360 // metres), "u2", S2_BANDS.index(band)) + 1000
    counts[0, :2] = 0, 65535
    return counts


def sentinel2(parent, level):
    """A .SAFE folder of baseline 04.00. The offset of band i is -1000 - i, to show which one was applied."""
    folder = parent / f"S2B_MSI{level}_20220724T102021_N0400_R065_T33UUB_20220724T120000.SAFE"
    granule = folder / "GRANULE" / f"{level}_T33UUB_A028000_20220724T102021"
    for band, own in S2_METRES.items():
        stem = f"T33UUB_20220724T102021_B{band}"
        if level == "L1C":
            raster(granule / f"IMG_DATA/{stem}.jp2", sentinel2_counts(band), "JP2OpenJPEG", own)
        for metres in (10, 20, 60) if level == "L2A" else ():
            if metres == own or (metres > own and band != "08"):
                path = granule / f"IMG_DATA/R{metres}m/{stem}_{metres}m.jp2"
                raster(path, sentinel2_counts(band, metres), "JP2OpenJPEG", metres)
    raster(granule / "QI_DATA/MSK_DETFOO_B02.jp2", sentinel2_counts("01"), "JP2OpenJPEG", 60)
    opaque, cirrus = np.eye(4, 6, 2, "u1"), np.eye(4, 6, 4, "u1")
    raster(granule / "QI_DATA/MSK_CLASSI_B00.jp2", np.stack([opaque, cirrus, cirrus]), "JP2OpenJPEG", 60)
    (folder / "manifest.safe").write_text("<xfdu/>")
    if level == "L2A":
        classes = np.arange(12 * 18, dtype="u1").reshape(12, 18) % 18
        raster(granule / "IMG_DATA/R20m/T33UUB_20220724T102021_SCL_20m.jp2", classes, "JP2OpenJPEG", 20)
    divisor, offset = ("QUANTIFICATION_VALUE", "RADIO") if level == "L1C" else ("BOA_QUANTIFICATION_VALUE", "BOA")
    offsets = "".join(f'<{offset}_ADD_OFFSET band_id="{i}">{-1000 - i}</{offset}_ADD_OFFSET>' for i in range(13))
    (folder / f"MTD_MSI{level}.xml").write_text(
        f'<n1:Product xmlns:n1="urn:s2"><n1:General_Info><{divisor} unit="none">10000</{divisor}>{offsets}'
        '<Spectral_Information bandId="12"><Wavelength><CENTRAL>2185.7</CENTRAL></Wavelength></Spectral_Information>'
        "</n1:General_Info></n1:Product>"
    )
    return folder


def enmap(folder, counts, wavelengths, gains, offsets, suffix="TIF", scene="ENMAP01-____L1C-DT01_001-"):
    """A folder with the spectral image, the metadata and a layer of clouds, in the first row."""
    folder.mkdir(parents=True, exist_ok=True)
    image = folder / f"{scene}SPECTRAL_IMAGE.{suffix}"
    if suffix == "BSQ":  # Its header has the gains too.
        fields = {"data gain values": f"{{{', '.join(map(str, gains))}}}"}
        builders.envi(image, counts, corner=builders.UTM, fields=fields)
    else:
        raster(image, counts, "GTiff" if suffix == "TIF" else "JP2OpenJPEG")
    bands = "".join(
        f"<bandID><wavelengthCenterOfBand>{centre}</wavelengthCenterOfBand><FWHMOfBand>8</FWHMOfBand>"
        f"<GainOfBand>{gain}</GainOfBand><OffsetOfBand>{offset}</OffsetOfBand></bandID>"
        for centre, gain, offset in zip(wavelengths, gains, offsets, strict=True)
    )
    (folder / f"{scene}METADATA.{'XML' if suffix == 'TIF' else 'xml'}").write_text(
        "<level_X><base><temporalCoverage><startTime>2022-07-24T10:45:26Z</startTime></temporalCoverage></base>"
        f"<specific><backgroundValue>0</backgroundValue><bandCharacterisation>{bands}</bandCharacterisation>"
        "</specific></level_X>"
    )
    clouds = np.zeros(counts.shape[1:], "u1")
    clouds[0] = 1
    builders.geotiff(folder / f"{scene}QL_QUALITY_CLOUD.TIF", clouds)
    return folder


def hyperion(parent, cube, numbers):
    """A folder of band files with its MTL file."""
    folder = parent / "EO1H1990262002100110KZ"
    for number, band in zip(numbers, cube, strict=True):
        raster(folder / f"{folder.name}_B{number:03}_L1T.TIF", band.astype("i2"), "GTiff")
    (folder / f"{folder.name}_MTL_L1T.TXT").write_text('SPACECRAFT_ID = "EO1"')
    return folder
