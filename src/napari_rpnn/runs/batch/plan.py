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
from napari_rpnn.errors import InputError
from napari_rpnn.events import finish
from napari_rpnn.formats.io.atomic import file_stamp
from napari_rpnn.formats.writers.output import SUFFIXES, Output
from napari_rpnn.runs.batch.cluster import connected, cores, thread_limit
from napari_rpnn.runs.batch.discovery import find_scenes
from napari_rpnn.runs.batch.scenes import BatchScene
from napari_rpnn.runs.existing import check_existing
from napari_rpnn.runs.inputs.images import pair_of_files
from napari_rpnn.runs.inputs.loading import load_inputs, mask_name
from napari_rpnn.runs.inputs.recipe import Recipe, portable
from napari_rpnn.runs.store.cache import folder_for
from napari_rpnn.runs.store.store import Store
from napari_rpnn.runs.to_file import fuse_to_file

_ONE_SCENE = Lock()  # A worker with several threads still has one GPU.


@dataclass(frozen=True)
class BatchPlan:
    """What a batch does with each scene.

    Attributes:
        results: The form of each result. Its `path` is the folder that they go to.
        recipe: The settings.
        wavelengths: A list for the scenes that have none of their own.
        explain: Turns an exception into a message.
        mask: The ground to leave out.
        threads: The most that a worker may use.
    """

    results: Output
    recipe: Recipe
    wavelengths: Path | None
    explain: Callable[[BaseException], str]
    mask: Path | str | None = None
    threads: int | None = None

    def target(self, name: str) -> Output:
        """Return the output of the scene of this name."""
        suffix = SUFFIXES.get(self.results.format or "geotiff", ("",))[0]
        return replace(self.results, path=self.results.path / (name + suffix))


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
    plan.target("result").check_options()
    folder = plan.results.path.absolute()
    if folder.is_file():
        raise InputError(f"{folder} is a file, and the results need a folder.")
    plan = _for_workers(plan)
    scenes = find_scenes(sources, folder)
    outcomes = {}
    with connected(scheduler, plan.recipe.settings.device, workers, len(scenes)) as client:
        from distributed import KilledWorker, as_completed

        folder.mkdir(parents=True, exist_ok=True)
        hosts = Counter(address.rsplit(":", 1)[0] for address in client.nthreads())
        report(f"Scenes: {len(scenes)}. Workers: {hosts.total() or 'none yet'}.")
        neighbours = max(hosts.values(), default=1)
        futures = {
            client.submit(
                process_scene,
                scene,
                plan,
                file_stamp(plan.target(scene.name).path),
                neighbours,
                key=f"fuse-{uuid.uuid4().hex}",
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


def _for_workers(plan: BatchPlan) -> BatchPlan:
    """Return a plan with absolute paths and this shell's limit on threads, since workers share neither."""
    settings = replace(portable(plan.recipe).settings, device=plan.recipe.settings.device)
    return replace(
        plan,
        results=replace(plan.results, path=plan.results.path.absolute()),
        recipe=replace(plan.recipe, settings=settings),
        wavelengths=plan.wavelengths and plan.wavelengths.absolute(),
        mask=mask_name(plan.mask),
        threads=thread_limit(),
    )


def process_scene(scene: BatchScene, plan: BatchPlan, before: tuple[int, int] | None, neighbours: int) -> SceneOutcome:
    """Fuse or skip a scene, on one of a machine's `neighbours` workers.

    `before` is the stamp of its output when the batch began. The scheduler calls this again when a worker dies, so
    it resumes a scene that was under way, and never redoes one that this batch has finished.
    """
    import torch

    from napari_rpnn.backend import threads

    with _ONE_SCENE:
        began = time.monotonic()
        target = plan.target(scene.name)
        output = target.path
        # Dask holds its workers to one thread of arithmetic, which suits many small tasks and not one large one.
        fair_share = (os.cpu_count() or 1) // neighbours
        threads.count = max(min(cores(), fair_share, plan.threads or cores()), 1)
        torch.set_num_threads(threads.count)
        try:
            hs, pan = pair_of_files(scene.hs, scene.pan, *scene.more)
            inputs = load_inputs(hs, pan, scene.wavelengths or plan.wavelengths, plan.recipe, {}, plan.mask)
            present = all(file.exists() for file in target.files)
            written_by_this_batch = file_stamp(output) != before
            if present and (written_by_this_batch or not target.overwrite):
                doubts = finish(check_existing(target, inputs))
                if folder_for(output).is_dir():  # A kill can fall between the export and the removal of the folder.
                    with suppress(InputError), Store(folder_for(output)) as store:
                        store.load()
            else:
                finish(fuse_to_file(inputs, target, resume=True))
                doubts = (formats.read(output).cube.provenance or {}).get("doubts", ())
        except Exception as error:
            return SceneOutcome(scene.name, "failed", plan.explain(error), time.monotonic() - began)
        status = "skipped" if present and not (written_by_this_batch or target.overwrite) else "done"
        return SceneOutcome(scene.name, status, str(output), time.monotonic() - began, tuple(doubts))
