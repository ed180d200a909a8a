"""The plugin's sample."""

from napari_rpnn.data.samples import load_sample
from napari_rpnn.viewer.layers.image_layers import LayerData, product_layers


def sample_layers() -> list[LayerData]:
    """Return the layers of the sample's cube and PAN."""
    return product_layers(load_sample())


def misaligned_sample_layers() -> list[LayerData]:
    """Return the layers of the sample whose cube has a simulated misalignment."""
    return product_layers(load_sample(misaligned=True))


def multiband_sample_layers() -> list[LayerData]:
    """Return the layers of the sample whose sharp image is four simulated Sentinel-2 bands."""
    return product_layers(load_sample(multiband=True))
