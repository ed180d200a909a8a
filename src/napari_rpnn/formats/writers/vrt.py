"""Writing a compact result: a VRT that GDAL itself adds up from three GeoTIFFs beside it."""

import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from napari_rpnn.formats.writers import tiff
from napari_rpnn.formats.writers.compactor import Compactor, Formula
from napari_rpnn.notices import Notice, note, warning, with_notices
from napari_rpnn.scene.raster import Raster

# Of a band's standard deviation. The error of fusion itself is seldom under a tenth of that.
_NOTABLE_DIFFERENCE = 0.05


class CompactWriter:
    """Writes the bands that a compactor has under these `keys`. The `raster` gives all but their pixels."""

    def __init__(self, raster: Raster, compactor: Compactor, keys: Sequence[int]) -> None:
        self._raster = raster
        self._compactor = compactor
        self._keys = keys
        self._hole_hashes = sorted({compactor.sketches[key].holes for key in keys} - {0})
        self._formulas: list[Formula] = []

    def write_parts(self, paths: Sequence[Path]) -> Generator[float, None, None]:
        """Write the components, the remainders and the nodata, yielding the fraction done."""
        compactor = self._compactor
        grid = self._raster.grid
        components = (compactor.component_image(key).counts for key in compactor.components)
        holes = (
            np.where(compactor.holes(hole_hash), np.float32("nan"), np.float32(0)) for hole_hash in self._hole_hashes
        )
        coarse_grid = grid and grid.window(0, 0, compactor.step)
        parts = (
            (components, (len(compactor.components), *compactor.shape), "int16", grid),
            (self._remainders(), (len(self._keys), *compactor.coarse_shape), "int16", coarse_grid),
            (holes, (len(self._hole_hashes), *compactor.shape), "float32", grid),
        )
        for at, (path, part) in enumerate(zip(paths, parts, strict=True)):
            with closing(tiff.write_part(path, *part)) as steps:
                yield from ((at + done) / len(parts) for done in steps)

    def write_sum(self, path: Path, parts: Sequence[Path], parts_bytes: int) -> Notice:
        """Then write the VRT, given the final names of the three `parts`. Return a notice of what was lost."""
        notice = self._notice(parts_bytes)
        measured = {
            "components": len(self._compactor.components),
            "difference": [float(f"{formula.difference:.4g}") for formula in self._formulas],
        }
        provenance = with_notices(self._raster.provenance or {}, [notice]) | {"compact": measured}
        root = tiff.describe_as_vrt(replace(self._raster, provenance=provenance))
        for index, band in enumerate(root.findall("VRTRasterBand")):
            self._add_sum(band, index, *parts)
        structure = SubElement(root, "Metadata", domain="IMAGE_STRUCTURE")
        SubElement(structure, "MDI", key="INTERLEAVE").text = "BAND"
        path.write_bytes(tostring(root, "utf-8", xml_declaration=False))
        return notice

    def _remainders(self) -> Iterator[np.ndarray]:
        for key in self._keys:
            formula, remainder = self._compactor.express(key)
            self._formulas.append(formula)
            yield remainder.counts

    def _add_sum(self, band: Element, index: int, components: Path, remainders: Path, nodata: Path) -> None:
        compactor = self._compactor
        formula = self._formulas[index]
        band.set("subClass", "VRTDerivedRasterBand")
        SubElement(band, "PixelFunctionType").text = "sum"
        SubElement(band, "PixelFunctionArguments", propagateNoData="true")  # GDAL 3.12 would skip the NaN.
        SubElement(band, "SourceTransferType").text = "Float32"

        remainder = _add_source(band, remainders, index, formula.step)
        remainder.set("resampling", "lanczos")
        rows, cols = compactor.coarse_shape
        for tag, size in (("SrcRect", 1), ("DstRect", compactor.step)):
            SubElement(remainder, tag, xOff="0", yOff="0", xSize=str(size * cols), ySize=str(size * rows))
        offsets = (weight * compactor.components[key].offset for key, weight in formula.weights.items())
        SubElement(remainder, "ScaleOffset").text = f"{formula.offset + sum(offsets):.9g}"

        for key, weight in formula.weights.items():
            place = list(compactor.components).index(key)
            _add_source(band, components, place, weight * compactor.components[key].step)
        if hole_hash := compactor.sketches[self._keys[index]].holes:
            _add_source(band, nodata, self._hole_hashes.index(hole_hash), 1)

    def _notice(self, parts_bytes: int) -> Notice:
        shares = np.array([formula.difference / (formula.spread or math.inf) for formula in self._formulas])
        text = (
            f"The compact result's pixels take {parts_bytes / (4 * self._raster.data.size):.1%} of the cube's size. "
            f"It differs from the cube by {np.median(shares):.2%} of a band's standard deviation, and by "
            f"{shares.max():.2%} in its band {shares.argmax() + 1}."
        )
        if shares.max() > _NOTABLE_DIFFERENCE:
            return warning("compact-differs", f"{text} Write a GeoTIFF if that matters to you.")
        return note("compact", text)


def _add_source(band: Element, file: Path, index: int, factor: float) -> Element:
    """Add to a band's sum one band of a file. There are thousands of these, so no default is spelled out."""
    source = SubElement(band, "ComplexSource")
    # Without the ./, GDAL would take a name with a colon for a driver's.
    SubElement(source, "SourceFilename", relativeToVRT="1").text = f"./{file.name}"
    SubElement(source, "SourceBand").text = str(index + 1)
    SubElement(source, "ScaleRatio").text = f"{factor:.7g}"
    return source
