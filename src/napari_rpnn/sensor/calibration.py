"""The sensor model of a pair as it was measured, and its form in a run's folder and in exports."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_rpnn.notices import Notice
from napari_rpnn.scene.field import ShiftField
from napari_rpnn.scene.geometry import BandModel, Sensor

NO_REPORT = Notice("")


@dataclass(frozen=True)
class Calibration:
    """What was measured once for a pair.

    Attributes:
        model: The mean shift and the blur of the bands in the PAN's range.
        field: How the shift varies over the scene about that mean, if it does.
        misfit: The share of the degraded PAN's fine variance that the bands leave unexplained, if it is known.
        report: Tells the user how that went. It is a warning where the measurement failed.
        matched: Whether the bands explain enough of the PAN for single bands to be registered to it.
    """

    model: BandModel
    field: ShiftField | None = None
    misfit: float | None = None
    report: Notice = NO_REPORT
    matched: bool = False

    def sensor(self, nominal: Sensor, model: BandModel | None = None) -> Sensor:
        """Apply the field and a band's `model`, by default the pair's, to the nominal sensor."""
        fields = (*nominal.fields, self.field) if self.field else nominal.fields
        return replace(nominal, fields=fields).adjusted(model or self.model)

    def to_dict(self) -> dict[str, Any]:
        field = self.field and {"spacing": list(self.field.spacing), "points": self.field.array.tolist()}
        fit = None if self.misfit is None else 1 - self.misfit
        return {
            **model_to_dict(self.model),
            "field": field,
            "fit": fit,
            "report": self.report.text,
            "doubt": self.report.doubt,
            "code": self.report.code,
            "matched": self.matched,
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Calibration":
        field = stored["field"] and ShiftField.of(
            np.array(stored["field"]["points"]), tuple(stored["field"]["spacing"])
        )
        misfit = None if stored["fit"] is None else round(1 - stored["fit"], 9)
        return cls(
            model_from_dict(stored),
            field,
            misfit,
            Notice(stored["report"], stored["doubt"], stored.get("code", "")),
            stored["matched"],
        )


def model_to_dict(model: BandModel) -> dict[str, Any]:
    return {"shift": list(model.shift), "mtf_nyquist": round(model.mtf_nyquist, 4), "mtf_axes": list(model.mtf)}


def model_from_dict(stored: dict[str, Any]) -> BandModel:
    down, right = map(float, stored["shift"])
    along_rows, along_cols = map(float, stored["mtf_axes"])
    return BandModel((down, right), (along_rows, along_cols))


def rounded_model(shift: Any, mtf: Any) -> BandModel:
    """Round a model far below what can be measured, so that a change of units leaves it as it is."""
    down, right, along_rows, along_cols = (np.array([*shift, *mtf], float).round(3) + 0.0).tolist()
    return BandModel((down, right), (along_rows, along_cols))
