"""Recognising the inputs of a run of format 1, whose digest was taken of the pair cut to its region."""

import hashlib
from itertools import product

import numpy as np

from napari_rpnn.events import Progress, Work
from napari_rpnn.scene.scene import Scene


def digests_of_format_1(scene: Scene, weights: bytes) -> Work[set[str]]:
    """Return each digest that format 1 could have for a scene: it wrote some whole numbers with a decimal point."""
    coarse = scene.sensor.cube_window(scene.window)
    sensor = scene.sensor.crop(coarse, scene.window)
    digests = []
    rest = repr((scene.centres.tolist(), scene.usable.tolist(), scene.grid))[1:]
    for step_type, offset_type in product((float, int), repeat=2):
        rows, cols = (
            f"Axis(coarse={sensor.coarse[axis]}, fine={sensor.fine[axis]}, "
            f"step={step_type(sensor.matrix[axis][axis])!r}, offset={offset_type(sensor.offset[axis])!r})"
            for axis in (0, 1)
        )
        digests.append(hashlib.sha256(f"(Sensor(rows={rows}, cols={cols}, gain={sensor.mtf[0]!r}), {rest}".encode()))

    def update(data: bytes | memoryview) -> None:
        for digest in digests:
            digest.update(data)

    update(np.ascontiguousarray(scene.pan).data)
    update(weights)
    for index in range(len(scene.cube)):
        update(scene.cube[(index, *coarse)].data)
        yield Progress("Reading the cube", index / len(scene.cube))
    return {digest.hexdigest() for digest in digests}
