"""From input files to an output file, with the working folder beside the output."""

from pathlib import Path

from napari_rpnn import formats
from napari_rpnn.events import Notice, Work
from napari_rpnn.formats.atomic import check_target
from napari_rpnn.runs.cache import folder_for
from napari_rpnn.runs.recipe import Recipe
from napari_rpnn.runs.run import Run
from napari_rpnn.scene.scene import Scene


def fuse_to_file(
    scene: Scene, recipe: Recipe, output: Path, format: str | None, dtype: str, overwrite: bool, resume: bool
) -> Work[None]:
    """Fuse and export. If it ends early, the finished bands stay in the working folder for `resume`."""
    shape = (min(recipe.count or len(scene.cube), len(scene.cube)), *scene.shape[1:])
    folder = folder_for(output)
    # What an interrupted run has stored needs no further space.
    stored = sum(path.stat().st_size for path in folder.glob("*-0.npy"))
    working = max(4 * shape[0] * scene.pan.size - stored, 0)
    finished = resume and not overwrite and (folder / "run.json").exists() and output.is_file()
    formats.check_output(
        output,
        shape,
        format=format,
        dtype=dtype,
        overwrite=overwrite or finished,
        inputs=scene.files,
        extra_bytes=working,
    )
    with Run._of(scene, recipe, folder) as run:
        run._lock()  # Before the sensor model is measured, so that a second run is refused at once.
        run._replace_stored = overwrite
        if finished:
            # A kill can fall between the export and the removal of the working folder.
            store = yield from run._begin(resume)
            if not store.records or formats.read(output).cube.recipe != store.raster().recipe:
                check_target(output, overwrite=False)  # It is some other file, and is refused as any would be.
            if len(store.records) == shape[0]:
                store.mark_exported()
                yield Notice(f"{output.name} was finished already.")
                return
        yield from run.work(resume=resume)
        yield from run.export(output, format=format, dtype=dtype, overwrite=overwrite)
