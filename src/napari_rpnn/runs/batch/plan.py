"""Many scenes on many workers. A bad scene is reported, and the others go on."""

import os
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from threading import Lock

from napari_rpnn import formats
from napari_rpnn.errors import CannotResumeError, InputError
from napari_rpnn.events import finish
from napari_rpnn.formats.io.atomic import file_stamp
from napari_rpnn.runs.batch.cluster import connected, cores, thread_limit
from napari_rpnn.runs.batch.discovery import BatchScene, find_scenes
from napari_rpnn.runs.existing import check_existing
from napari_rpnn.runs.inputs.images import pair_of_files
from napari_rpnn.runs.inputs.loading import Inputs, load_inputs, mask_name
from napari_rpnn.runs.inputs.recipe import Recipe, portable
from napari_rpnn.runs.store.cache import folder_for
from napari_rpnn.runs.store.output import Output
from napari_rpnn.runs.store.store import Store
from napari_rpnn.runs.to_file import fuse_to_file

_SUFFIXES = {"geotiff": ".tif", "stack": ".tif", "envi": ".img", "mat": ".mat"}
_ONE_SCENE = Lock()  # A worker with several threads still has one GPU.


@dataclass(frozen=True)
class BatchPlan:
    """What a batch does with each scene. `explain` turns an exception into a message."""

    folder: Path
    recipe: Recipe
    wavelengths: Path | None
    format: str | None
    dtype: str
    overwrite: bool
    explain: Callable[[BaseException], str]
    mask: Path | str | None = None
    compress: bool = False
    overviews: bool = False
    threads: int | None = None  #: The most that a worker may use.

    def output(self, scene: BatchScene) -> Path:
        return self.folder / (scene.name + _SUFFIXES[self.format or "geotiff"])

    def target(self, scene: BatchScene) -> Output:
        return Output(self.output(scene), self.format, self.dtype, self.overwrite, self.compress, self.overviews)


@dataclass(frozen=True)
class SceneOutcome:
    """How one scene of a batch ended.

    Attributes:
        name: The scene's name.
        status: "done", "skipped" or "failed".
        message: The result's path, or why there is none.
        seconds: How long its last attempt took.
        doubts: The guesses and fall-backs that put the result in doubt.
    """

    name: str
    status: str
    message: str
    seconds: float = 0.0
    doubts: tuple[str, ...] = ()


def run_batch(
    sources: Iterable[Path],
    plan: BatchPlan,
    scheduler: str | None,
    workers: int | None,
    report: Callable[[str], object],
) -> list[SceneOutcome]:
    """Fuse each scene that is not done, passing a status line to `report` as each ends."""
    for name, value, known in (
        ("format", plan.format or "geotiff", formats.FORMATS),
        ("dtype", plan.dtype, formats.DTYPES),
    ):
        if value not in known:
            raise InputError(f"{name} must be one of {', '.join(known)}, not {value!r}.")
    if (plan.compress or plan.overviews) and plan.format not in (None, "geotiff"):
        raise InputError(f"Compression and overviews are for GeoTIFF only, not for {plan.format}.")
    if plan.folder.is_file():
        raise InputError(f"{plan.folder} is a file, and the results need a folder.")
    # Workers have working directories of their own.
    recipe = replace(plan.recipe, settings=replace(portable(plan.recipe).settings, device=plan.recipe.settings.device))
    plan = replace(
        plan,
        folder=plan.folder.absolute(),
        recipe=recipe,
        wavelengths=plan.wavelengths and plan.wavelengths.absolute(),
        mask=mask_name(plan.mask),
        threads=thread_limit(),
    )
    scenes, outcomes = find_scenes(sources, plan.folder), {}
    with connected(scheduler, recipe.settings.device, workers, len(scenes)) as client:
        from distributed import KilledWorker, as_completed

        plan.folder.mkdir(parents=True, exist_ok=True)
        hosts = Counter(address.rsplit(":", 1)[0] for address in client.nthreads())
        report(f"Scenes: {len(scenes)}. Workers: {hosts.total() or 'none yet'}.")
        neighbours = max(hosts.values(), default=1)
        futures = {
            client.submit(
                process_scene, scene, plan, file_stamp(plan.output(scene)), neighbours, key=f"fuse-{uuid.uuid4().hex}"
            ): scene
            for scene in scenes
        }
        for future in as_completed(futures, loop=client.loop):
            scene = futures[future]
            try:
                outcomes[scene] = future.result()
            except KilledWorker:
                cause = "Each worker that took it died, perhaps for want of memory."
                outcomes[scene] = SceneOutcome(scene.name, "failed", cause)
            except Exception as error:
                outcomes[scene] = SceneOutcome(scene.name, "failed", plan.explain(error))
            future.release()  # Or the scheduler would run it again when the worker that holds its outcome dies.
            report(f"{scene.name}: {outcomes[scene].status} ({len(outcomes)}/{len(scenes)})")
    return [outcomes[scene] for scene in scenes]


def process_scene(scene: BatchScene, plan: BatchPlan, before: tuple[int, int] | None, neighbours: int) -> SceneOutcome:
    """Fuse or skip a scene, on one of a machine's `neighbours` workers.

    `before` is the stamp of its output when the batch began. The scheduler calls this again when a worker dies, so
    it resumes a scene that was under way, and never redoes one that this batch has finished.
    """
    import torch

    from napari_rpnn.backend import threads

    with _ONE_SCENE:
        began, output = time.monotonic(), plan.output(scene)
        # Dask holds its workers to one thread of arithmetic, which suits many small tasks and not one large one.
        threads.count = max(min(cores(), (os.cpu_count() or 1) // neighbours, plan.threads or cores()), 1)
        torch.set_num_threads(threads.count)
        try:
            hs, pan = pair_of_files(scene.hs, scene.pan, scene.more)
            inputs = load_inputs(hs, pan, scene.wavelengths or plan.wavelengths, plan.recipe, {}, plan.mask)
            present = all(file.exists() for file in formats.output_files(output, plan.format))
            if present and (file_stamp(output) != before or not plan.overwrite):
                doubts = finish(check_existing(plan.target(scene), inputs))
                if folder_for(output).is_dir():  # A kill can fall between the export and the removal of the folder.
                    with suppress(InputError), Store(folder_for(output)) as store:
                        store.load()
            else:
                _fuse(inputs, plan.target(scene))
                doubts = (formats.read(output).cube.provenance or {}).get("doubts", ())
        except Exception as error:
            return SceneOutcome(scene.name, "failed", plan.explain(error), time.monotonic() - began)
        status = "skipped" if present and file_stamp(output) == before and not plan.overwrite else "done"
        return SceneOutcome(scene.name, status, str(output), time.monotonic() - began, tuple(doubts))


def _fuse(inputs: Inputs, target: Output) -> None:
    """Resume where the working folder has the same inputs and settings, since that gives the same cube."""
    try:
        finish(fuse_to_file(inputs, target, resume=True))
    except CannotResumeError:
        if not target.overwrite:
            raise
        finish(fuse_to_file(inputs, target, resume=False))
