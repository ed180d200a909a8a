from napari_rpnn.errors import Doubt
from napari_rpnn.runs.inputs import as_wavelengths, open_pair
from napari_rpnn.scene.pairing import make_scene
from napari_rpnn.settings import Settings


def scene_of(hs, pan, wavelengths=None, **settings):
    return make_scene(*open_pair(hs, pan), Settings(**settings), as_wavelengths(wavelengths))


def doubts(scene_or_raster):
    return [note for note in scene_or_raster.notes if isinstance(note, Doubt)]
