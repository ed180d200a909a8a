"""From a run's stored bands to the user's file."""

from dataclasses import replace

from napari_rpnn import formats
from napari_rpnn.events import Work, with_progress
from napari_rpnn.formats.writers.output import Output
from napari_rpnn.runs.store.sharp_stack import stack_with_sharp
from napari_rpnn.runs.store.store import Store
from napari_rpnn.scene.scene import Scene


def export_bands(store: Store, output: Output, scene: Scene | None = None, *, move: bool = False) -> Work[None]:
    """Write the finished bands to a file, after which the working files need not be kept.

    The `scene` gives the sharp bands, if the output is to have them. With `move`, a growing output that is
    complete becomes that file, and the bands cannot be read any more.
    """
    store.bands.flush()
    records = store.records
    raster = store.raster()
    raster = replace(raster, provenance={**(raster.provenance or {}), **output.encoding})
    if output.with_sharp and scene:
        raster, notices = stack_with_sharp(raster, scene)
        yield from notices
    result = store.bands.result
    if move and result and store.complete and store.bands.all_in_result and result.layout.suits(output):
        steps = result.become(output, raster)
    else:
        steps = formats.write(output, raster)
    notices = yield from with_progress(steps, "Writing")
    yield from notices
    if store.records is records:  # Otherwise a band was added or retuned meanwhile.
        store.mark_exported()
