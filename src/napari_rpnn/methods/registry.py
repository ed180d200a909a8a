"""The methods, each with its traits.

A new method is a subclass of `Method` in a file of its own, a line here, and a name in `settings.METHODS`.
Classes are named by text and imported on first use, so that the dock can ask about a method
without loading torch.
"""

from dataclasses import dataclass
from importlib import import_module
from typing import Any


@dataclass(frozen=True)
class PreviewLimits:
    """How much work a preview may do and still take about two seconds.

    Attributes:
        side: The largest region, in PAN pixels a side.
        margin: The cube pixels of context around it, for a method that is not blockwise.
        iterations: The most iterations that substitute for tuning the preceding bands.
    """

    side: int = 1024
    margin: int = 24
    iterations: int = 120


@dataclass(frozen=True)
class Traits:
    """What the rest of the package needs to know of a method.

    Attributes:
        location: Its class, as "module:name" below `methods`.
        calibrated: Whether it takes the measured sensor model. The published baselines take the nominal one.
        tuned: Whether it is tuned on each band under the sliders, from pretrained weights.
        trained: Whether it first trains on the whole scene, which is slow and rules out a preview.
        blockwise: Whether it takes its statistics from a sample of the whole pair, and so can make a band in blocks
            that agree where they meet. Any other holds its whole region at once.
        multiband: Whether it needs no single PAN. Any other takes the mix of the sharp bands that best fits the cube.
        on_device: Whether it can compute on a GPU. Any other is quick, and stays on the CPU.
        multithreaded: Whether its operations are large enough to gain from being split across cores.
        predicts_error: Whether it can say how far each pixel may be off.
        compared: Whether `compare` takes it by default.
        preview: The limits of its previews.
    """

    location: str
    calibrated: bool = False
    tuned: bool = False
    trained: bool = False
    blockwise: bool = False
    multiband: bool = False
    on_device: bool = False
    multithreaded: bool = False
    predicts_error: bool = False
    compared: bool = True
    preview: PreviewLimits = PreviewLimits()

    def load(self) -> Any:
        """Import the method's class."""
        module, name = self.location.split(":")
        return getattr(import_module(f"{__package__}.{module}"), name)


_LEARNED = Traits("baselines.learned:Learned", trained=True, on_device=True, multithreaded=True, compared=False)
REGISTRY = {
    "rpnn": Traits(
        "rpnn.default:Rpnn",
        calibrated=True,
        tuned=True,
        blockwise=True,
        multiband=True,
        on_device=True,
        predicts_error=True,
    ),
    "rpnn-paper": Traits(
        "rpnn.paper:PaperRpnn",
        calibrated=True,
        tuned=True,
        on_device=True,
        multithreaded=True,
        compared=False,
        preview=PreviewLimits(128, 3, 25),  # It tunes on every pixel.
    ),
    "inject": Traits("rpnn.default:Inject", calibrated=True, blockwise=True, multiband=True, on_device=True),
    "exp": Traits("base:Method", multiband=True),
    "gs": Traits("baselines.substitution:GramSchmidt"),
    "gsa": Traits("baselines.substitution:AdaptiveGramSchmidt"),
    "awlp": Traits("baselines.multiresolution:Awlp"),
    "mtf-glp": Traits("baselines.multiresolution:MtfGlp"),
    "mf": Traits("baselines.multiresolution:Morphological"),
    "hyperpnn1": _LEARNED,
    "hyperpnn2": _LEARNED,
    "hspenet1": _LEARNED,
    "hspenet2": _LEARNED,
    "hypersharpening": Traits("baselines.hypersharpening:Hypersharpening", multiband=True, compared=False),
}
#: What `compare` takes unless it is told: the quick methods, with this package's own last.
COMPARED = tuple(
    sorted(
        (name for name, traits in REGISTRY.items() if traits.compared),
        key=lambda name: (REGISTRY[name].calibrated, REGISTRY[name].tuned),
    )
)
