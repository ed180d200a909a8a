"""From input files to an output file, with the working folder beside the output."""

from dataclasses import replace

from napari_rpnn import formats
from napari_rpnn.errors import OutputExistsError
from napari_rpnn.events import Notice, Work
from napari_rpnn.runs.cache import folder_for
from napari_rpnn.runs.folder import HEADER_FILE
from napari_rpnn.runs.inputs import Inputs
from napari_rpnn.runs.recipe import from_json
from napari_rpnn.runs.run import Run
from napari_rpnn.runs.target import Output


def fuse_to_file(inputs: Inputs, target: Output, resume: bool) -> Work[None]:
    """Fuse and export. If it ends early, the finished bands stay in the working folder for `resume`."""
    output, overwrite = target.path, target.overwrite
    scene, folder = inputs.scene, folder_for(output)
    shape = (len(inputs.order), *scene.shape[1:])
    # What an interrupted run has stored needs no further space.
    stored = sum(path.stat().st_size for path in folder.glob("*-0.npy"))
    working = max(4 * shape[0] * shape[1] * shape[2] - stored, 0)
    # A kill can fall between the export and the removal of the working folder.
    exported = resume and not overwrite and (folder / HEADER_FILE).exists() and output.is_file()
    formats.check_output(
        output,
        shape,
        **replace(target, overwrite=overwrite or exported).options,
        inputs=scene.files,
        extra_bytes=working,
    )
    with Run(inputs, folder=folder) as run:
        store = yield from run.begin(resume=resume, restart=overwrite)
        if exported:
            found = formats.read(output).cube
            same_inputs = (found.provenance or store.header).get("digest") == store.header["digest"]
            if run.remaining or not (same_inputs and found.recipe and from_json(found.recipe, "") == store.recipe):
                raise OutputExistsError(f"{output} exists already")
            store.mark_exported()
            yield Notice(f"{output.name} was finished already.")
            return
        yield from run.work(resume=resume)
        yield from run.export(output, **target.options)
