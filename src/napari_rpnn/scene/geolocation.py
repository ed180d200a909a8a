"""Control points and RPCs, by which a GIS can put an image on the map later. We carry them, and do not use them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from rasterio.crs import CRS

_RPC_TERMS = ("line", "samp", "lat", "long", "height")
#: The fields of an RPC model in the order of ENVI's `rpc info`: ten numbers, and four lists of coefficients.
RPC_NUMBERS = (*(f"{term}_off" for term in _RPC_TERMS), *(f"{term}_scale" for term in _RPC_TERMS))
RPC_LISTS = ("line_num_coeff", "line_den_coeff", "samp_num_coeff", "samp_den_coeff")
RPC_COEFFICIENTS = 20


@dataclass(frozen=True)
class Geolocation:
    """Where the pixels of an image lie on the ground, apart from any geotransform.

    Attributes:
        points: The (row, col, x, y, height) of each control point. Rows and columns count from the outer corner.
        crs: The WKT of their x and y.
        rpcs: Rational polynomial coefficients, by rasterio's names. They count from the first pixel's centre.
    """

    points: tuple[tuple[float, ...], ...] = ()
    crs: str | None = None
    rpcs: dict[str, Any] | None = None

    @classmethod
    def in_degrees(cls, points: Any) -> "Geolocation | None":
        """Take points of (row, col, longitude, latitude) in WGS 84, if there are any."""
        if not len(points):
            return None
        return cls(tuple((*map(float, point), 0.0) for point in points), CRS.from_epsg(4326).to_wkt())

    @classmethod
    def from_dict(cls, stored: dict[str, Any] | None) -> "Geolocation | None":
        """Invert `vars`, after a trip through JSON. It raises ValueError, TypeError or KeyError if that is damaged."""
        if not stored:
            return None
        points = np.array(stored["points"], float).reshape(-1, 5).tolist()
        crs = stored["crs"] and str(stored["crs"])
        rpcs = stored["rpcs"] and {**stored["rpcs"]}
        return cls(tuple(map(tuple, points)), crs, rpcs)

    @property
    def control_points(self) -> tuple[tuple[float, float, float, float], ...]:
        """The (row, col, longitude, latitude) of the points, if they are in WGS 84."""
        if not self.crs or CRS.from_wkt(self.crs).to_epsg() != 4326:
            return ()
        return tuple((row, col, x, y) for row, col, x, y, _ in self.points)

    def window(self, row: float, col: float) -> "Geolocation":
        """Return the geolocation of the part that starts at pixel (row, col)."""
        return self.resampled(np.eye(2), (-row, -col))

    def resampled(self, matrix: Any, offset: tuple[float, float]) -> "Geolocation":
        """Return that of other pixels, among which the centre (row, col) of ours lies at matrix (row, col) + offset.

        RPCs cannot hold a turn, so only the diagonal of the `matrix` applies to them.
        """
        points = np.array(self.points, float).reshape(-1, 5)
        points[:, :2] = (points[:, :2] - 0.5) @ np.transpose(matrix) + offset + 0.5
        rpcs = self.rpcs and dict(self.rpcs)
        if rpcs:
            for axis, term in enumerate(("line", "samp")):
                step = float(matrix[axis][axis])
                rpcs[f"{term}_off"] = step * rpcs[f"{term}_off"] + offset[axis]
                rpcs[f"{term}_scale"] *= step
        return replace(self, points=tuple(map(tuple, points.tolist())), rpcs=rpcs)
