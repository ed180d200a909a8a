from napari_rpnn.runs.inputs.loading import load_inputs


def scene_of(hs, pan, wavelengths=None, **settings):
    return load_inputs(hs, pan, wavelengths, None, settings).scene


def doubts(scene_or_raster):
    return [note for note in scene_or_raster.notes if note.doubt]
