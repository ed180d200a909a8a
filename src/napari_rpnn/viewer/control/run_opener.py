"""Opening runs in a worker. One is reused while its inputs are unchanged, since a large pair takes seconds to open."""

from dataclasses import replace
from pathlib import Path

from napari_rpnn.events import Progress, Work
from napari_rpnn.runs.cache import new_folder
from napari_rpnn.runs.recipe import sliders_of
from napari_rpnn.runs.run import Run
from napari_rpnn.viewer.control.request import PreparedRun, RunRequest, RunSignature


class RunOpener:
    """Provides the run for a request. Its generators run in workers."""

    def __init__(self) -> None:
        self._latest: PreparedRun | None = None

    def for_preview(self, request: RunRequest, current: PreparedRun | None) -> Work[PreparedRun]:
        """Return a run to read from. It may have begun, and may have other sliders."""
        signature = yield from request.signature()
        if current and current.run.store and current.signature == signature:
            return current
        unused = self._unused(request, signature, current)
        return unused[0] if unused else (yield from self._open(request, signature))

    def for_fusing(self, request: RunRequest, current: PreparedRun | None, may_continue: bool) -> Work[PreparedRun]:
        """Return the `current` run if it is to be continued, or else one that has not begun."""
        signature = yield from request.signature()
        if may_continue and current and current.run.store and current.run.remaining and current.signature == signature:
            return current
        unused = (one for one in self._unused(request, signature, current) if _same_history(one.request, request))
        prepared = next(unused, None) or (yield from self._open(request, signature))
        prepared.run.adjust(**sliders_of(request.recipe.settings))
        return prepared

    def for_resuming(self, request: RunRequest, folder: Path) -> Work[PreparedRun]:
        """Return the run that was left in a folder, or refuse if it began with other inputs or settings."""
        prepared = yield from _prepare(request, (yield from request.signature()), folder)
        yield from prepared.run.begin(resume=True)
        return prepared

    def _unused(self, request: RunRequest, signature: RunSignature, current: PreparedRun | None) -> list[PreparedRun]:
        """List the open runs that fit the request and have not begun."""
        return [
            one
            for one in (current, self._latest)
            if one and not one.run.store and (one.signature, one.request.pair.frame) == (signature, request.pair.frame)
        ]

    def _open(self, request: RunRequest, signature: RunSignature) -> Work[PreparedRun]:
        prepared = self._latest = yield from _prepare(request, signature, new_folder())
        return prepared


def _prepare(request: RunRequest, signature: RunSignature, folder: Path) -> Work[PreparedRun]:
    """Check the pair, and do all the slow work that must come before EXP can be shown."""
    yield Progress("Checking the pair", 0)
    cube, pan, _ = request.pair.load()
    cube = replace(cube, notes=(*request.notes, *cube.notes))
    mask = request.pair.mask and request.pair.mask.load(cube, pan)
    # A run that is given its folder is not temporary, so its unexported bands outlive it.
    run = Run(cube, pan, request.wavelengths, settings=request.recipe, folder=folder, mask=mask)
    run.inputs = replace(run.inputs, sources=tuple(request.pair.sources))
    yield Progress("Measuring the sensor model", 0)
    return PreparedRun(run, request, signature)


def _same_history(one: RunRequest, other: RunRequest) -> bool:
    first, second = (
        (own.recipe.tuned, own.recipe.retuned, own.recipe.count, own.recipe.inputs, own.notes) for own in (one, other)
    )
    return first == second
