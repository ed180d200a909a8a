"""The scene model in a run's folder: a NumPy archive of plain arrays, so that loading one runs no code.

Each array is named by its path in the model, such as `keys.0.noise.white`. The calibration is in the run's header.
"""

import zipfile
import zlib
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.backend.devices import CPU
from napari_rpnn.backend.transfer import download, upload
from napari_rpnn.formats.io.atomic import atomic
from napari_rpnn.methods.model import SceneModel
from napari_rpnn.sensor.calibration import Calibration

MODEL_VERSION = 1
_MOST_BYTES = 2**26  # No model is this large, so such a file is damaged, and is not unpacked.
Arrays = dict[str, np.ndarray]


def save_model(model: SceneModel, path: Path) -> None:
    with atomic(path, overwrite=True) as temporary, temporary.open("wb") as file:
        np.savez(file, allow_pickle=False, version=MODEL_VERSION, **_arrays_of(model))


def load_model(path: Path, calibration: Calibration) -> SceneModel | None:
    """Return a stored model, or None if it is absent, damaged or of another version. It can be measured again."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
                return None
        with np.load(path, allow_pickle=False) as stored:
            return _model_of(dict(stored), calibration, CPU) if stored["version"] == MODEL_VERSION else None
    except (OSError, ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
        return None


def on_device(model: SceneModel, device: torch.device) -> SceneModel:
    """Return a copy of a model with its tensors on a device."""
    return _model_of(_arrays_of(model), model.calibration, device)


def _arrays_of(model: SceneModel) -> Arrays:
    parts = (_flattened(getattr(model, name), name) for name in _stored_fields())
    return {name: array for part in parts for name, array in part.items()}


def _model_of(arrays: Arrays, calibration: Calibration, device: torch.device) -> SceneModel:
    parts = {name: _rebuilt(kind, arrays, name, device) for name, kind in _stored_fields().items()}
    return replace(SceneModel(calibration, ()), **parts)


def _stored_fields() -> dict[str, Any]:
    return {name: kind for name, kind in get_type_hints(SceneModel).items() if kind is not Calibration}


def _flattened(value: Any, name: str) -> Arrays:
    """Return the arrays of a value. A dataclass or a tuple has its length under its own name, and None has nothing."""
    if value is None:
        return {}
    if is_dataclass(value):
        parts: dict[Any, Any] = {field.name: getattr(value, field.name) for field in fields(value)}
    elif isinstance(value, tuple):
        parts = dict(enumerate(value))
    else:
        return {name: download(value) if isinstance(value, Tensor) else np.array(value)}
    arrays = {name: np.array(len(parts))}
    for key, part in parts.items():
        arrays |= _flattened(part, f"{name}.{key}")
    return arrays


def _rebuilt(kind: Any, arrays: Arrays, name: str, device: torch.device) -> Any:
    """Invert `_flattened` for a value of the type `kind`."""
    if isinstance(kind, UnionType):
        return _rebuilt(get_args(kind)[0], arrays, name, device) if name in arrays else None
    if isinstance(kind, type) and is_dataclass(kind):
        hints = get_type_hints(kind).items()
        return kind(**{key: _rebuilt(hint, arrays, f"{name}.{key}", device) for key, hint in hints})
    if get_origin(kind) is tuple:
        return tuple(_rebuilt(get_args(kind)[0], arrays, f"{name}.{at}", device) for at in range(arrays[name]))
    return upload(arrays[name], device) if kind is Tensor else kind(arrays[name])
