"""Opening runs in a worker, and using one again where it will do, since a large pair takes seconds to check."""

from dataclasses import replace
from pathlib import Path

from napari_rpnn.events import Progress, Work
from napari_rpnn.runs.cache import new_folder
from napari_rpnn.runs.inspection import stretch
from napari_rpnn.runs.recipe import Recipe, sliders_of
from napari_rpnn.runs.run import Run
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.viewer.control.request import PreparedRun, RunRequest

# A cube of up to so many values has the contrast of all its bands found beforehand.
_SMALL = 2**22


class RunOpener:
    """Its generators run in workers. `latest` is the last run that they opened, whether it is shown or not."""

    def __init__(self) -> None:
        self.latest: PreparedRun | None = None

    def to_try(self, request: RunRequest, shown: PreparedRun | None) -> Work[PreparedRun]:
        """A run to try things on, which may have begun and may have other sliders."""
        for known in (shown, self.latest):
            if known and known.request.same_run(request):
                return known
        return (yield from self._open(request))

    def to_fuse(self, request: RunRequest) -> Work[PreparedRun]:
        """A run that has not begun."""
        known = self.latest
        unused = known and not known.run.store and _by_band(known.request.recipe) == _by_band(request.recipe)
        if not (known and unused and known.request.same_run(request)):
            known = yield from self._open(request)
        known.run.adjust(**sliders_of(request.recipe.settings))
        return known

    def to_resume(self, request: RunRequest, folder: Path) -> Work[PreparedRun]:
        """The run that was left in a folder, if it began with the same inputs and settings."""
        opened = yield from self._open(request, folder)
        try:
            yield from opened.run.begin(resume=True)
        except BaseException:
            self.latest = None
            opened.run.close(keep=True)
            raise
        return opened

    def _open(self, request: RunRequest, folder: Path | None = None) -> Work[PreparedRun]:
        """Check the pair, and do all that is slow before EXP can be shown."""
        yield Progress("Checking the pair", 0)
        run = Run(
            request.cube, request.pan, request.wavelengths, settings=request.recipe, folder=folder or new_folder()
        )
        run.inputs = replace(run.inputs, sources=tuple(request.sources))
        yield Progress("Measuring the sensor", 0)
        first, scene = run.fusion.order[0], run.scene
        opened = PreparedRun(run, request, stretch(LazyCube.wrap(scene.pan[None]), 0))
        for band in range(len(scene.cube)) if scene.cube.size <= _SMALL else [first]:
            opened.limits_of(band)
        self.latest = opened
        return opened


def _by_band(recipe: Recipe) -> object:
    return recipe.tuned, recipe.retuned, recipe.count
