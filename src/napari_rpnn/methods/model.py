"""The scene model: all that is measured once for a pair, and then holds for every band, block and region.

It is measured on the scene's sample, and depends on neither the sliders nor the bands that were chosen. Images are
standardised, so each number here is in standard deviations of the band that it belongs to.
"""

from dataclasses import dataclass

from torch import Tensor

from napari_rpnn.methods.reconciling import Prediction
from napari_rpnn.scene.geometry import BandModel
from napari_rpnn.sensor.calibration import Calibration

#: The mean and the standard deviation that standardise an image.
Units = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Noise:
    """What is noise in an image at the cube's scale.

    Attributes:
        white: The standard deviation of its white noise.
        stripes: The share of stripes in what is alike along its columns, and in what is alike along its rows.
    """

    white: float
    stripes: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Key:
    """A key band: one of the few that the network fuses, and that every other band is a mix of.

    Attributes:
        bands: Its place in `Scene.spectrum`, and then those of the neighbours that it is denoised with.
        units: Those of each of the `bands`.
        slopes: Its regression on the neighbours.
        noise: Of what that regression leaves.
        own_noise: The share of that noise which is the key's own, and not the neighbours'.
        model: Its shift and blur.
        on_sharp: Shape (K,): its regression on the degraded sharp bands.
    """

    bands: tuple[int, ...]
    units: tuple[Units, ...]
    slopes: Tensor
    noise: Noise
    own_noise: float
    model: BandModel
    on_sharp: Tensor


@dataclass(frozen=True, eq=False)
class Components:
    """The few images that the terms of every key band are made of.

    Attributes:
        sharp: Shape (K, K): mixes of the sharp bands whose high passes are uncorrelated and have unit power.
        noisy: Shape (K,): the share of each mix's detail that may be noise.
        sharp_units: Shape (2, K): the mean and standard deviation of each degraded mix.
        misfit: The usual power of the high pass that the cube does not predict of a mix.
        colours: Shape (Z, keys + 1): the principal components of the key bands, with a constant in the last column.
        calmest: Nearly the least local power of the sharp bands' detail, which bounds that of their noise.
    """

    sharp: Tensor
    noisy: Tensor
    sharp_units: Tensor
    misfit: float
    colours: Tensor
    calmest: float


@dataclass(frozen=True, eq=False)
class Ties:
    """How a key band is tied to the sharp components over the whole scene.

    Attributes:
        gains: Shape (3, K): its slopes on them at the finest scale, at the next, and on their prediction from the cube.
        guide: Shape (K,): the mix of them that resembles it most, of unit length.
        by_colour: Shape (Z + 1, K): the gains as a linear function of a pixel's colours, with the constant first.
        curve: Its slopes on the components and on their nonlinear terms.
        powers: The mean squares of its high pass, of what the gains leave of that, and of the guide's detail.
        darkest: Nearly the least value of the band, and of the degraded guide.
        spread: The standard deviation of the band where the sharp image is trusted, and so without clouds.
        calmest: Nearly the least local power of the guide's detail, which bounds that of the guide's noise.
        noise: The standard deviation of its noise.
        summary: Shape (S,): its features, pooled over the scene.
    """

    gains: Tensor
    guide: Tensor
    by_colour: Tensor
    curve: Tensor
    powers: tuple[float, float, float]
    darkest: tuple[float, float]
    spread: float
    calmest: float
    noise: float
    summary: Tensor


@dataclass(frozen=True, eq=False)
class SceneModel:
    """What is known of a pair as a whole. A method that has no key bands leaves the last three empty.

    Attributes:
        calibration: The sensor model.
        sharp_units: Those of each sharp band.
        predictor_units: Those of each band that the sharp image is predicted from.
        prediction: The regression of the degraded sharp bands on those, unless too few pixels are valid.
        grain: Shape (K, K): takes the finest detail of the sharp bands to its grain, if they have any.
        keys: The key bands, by ascending wavelength.
        components: What their terms are made of.
        ties: Those of each key band.
    """

    calibration: Calibration
    sharp_units: tuple[Units, ...]
    predictor_units: tuple[Units, ...] = ()
    prediction: Prediction | None = None
    grain: Tensor | None = None
    keys: tuple[Key, ...] = ()
    components: Components | None = None
    ties: tuple[Ties, ...] = ()
