"""Many scenes on many workers. A bad scene is reported, and the rest go on."""

import os
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from threading import Lock

from napari_rpnn import formats
from napari_rpnn.errors import InputError, describe_error
from napari_rpnn.events import finish
from napari_rpnn.runs.cache import folder_for
from napari_rpnn.runs.cluster import connected, cores
from napari_rpnn.runs.discovery import Job, find
from napari_rpnn.runs.inputs import load_inputs
from napari_rpnn.runs.recipe import Recipe, portable
from napari_rpnn.runs.store import Store
from napari_rpnn.runs.to_file import fuse_to_file

_SUFFIXES = {"geotiff": ".tif", "stack": ".tif", "envi": ".img", "mat": ".mat"}
_ONE_SCENE = Lock()  # A worker with several threads still has one GPU.


@dataclass(frozen=True)
class Plan:
    """What a batch does with each scene."""

    folder: Path
    recipe: Recipe
    wavelengths: Path | None
    format: str | None
    dtype: str
    overwrite: bool

    def output(self, job: Job) -> Path:
        return self.folder / (job.name + _SUFFIXES[self.format or "geotiff"])


@dataclass(frozen=True)
class Outcome:
    """How one scene of a batch ended.

    Attributes:
        name: The scene's name.
        status: "done", "skipped" or "failed".
        message: The result's path, or why there is none.
        seconds: How long its last attempt took.
    """

    name: str
    status: str
    message: str
    seconds: float = 0.0


def run_batch(
    sources: Iterable[Path],
    plan: Plan,
    scheduler: str | None,
    workers: int | None,
    say: Callable[[str], object],
) -> list[Outcome]:
    """Fuse each scene that is not done, telling `say` as each ends."""
    for name, value, known in (
        ("format", plan.format or "geotiff", formats.FORMATS),
        ("dtype", plan.dtype, formats.DTYPES),
    ):
        if value not in known:
            raise InputError(f"{name} must be one of {', '.join(known)}, not {value!r}.")
    if plan.folder.is_file():
        raise InputError(f"{plan.folder} is a file, and the results need a folder.")
    # Workers have working directories of their own.
    recipe = replace(plan.recipe, settings=replace(portable(plan.recipe).settings, device=plan.recipe.settings.device))
    plan = replace(
        plan,
        folder=plan.folder.absolute(),
        recipe=recipe,
        wavelengths=plan.wavelengths and plan.wavelengths.absolute(),
    )
    jobs = find(sources, plan.folder)
    outcomes = {job: earlier for job in jobs if (earlier := _earlier(job, plan))}
    if waiting := [job for job in jobs if job not in outcomes]:
        with connected(scheduler, recipe.settings.device, workers, len(waiting)) as client:
            from distributed import KilledWorker, as_completed

            plan.folder.mkdir(parents=True, exist_ok=True)
            hosts = Counter(address.rsplit(":", 1)[0] for address in client.nthreads())
            say(f"Scenes to fuse: {len(waiting)} of {len(jobs)}. Workers: {hosts.total() or 'none yet'}.")
            futures = {
                client.submit(_fuse, job, plan, max(hosts.values(), default=1), key=f"fuse-{uuid.uuid4().hex}"): job
                for job in waiting
            }
            for future in as_completed(futures, loop=client.loop):
                job = futures[future]
                try:
                    outcomes[job] = future.result()
                except KilledWorker:
                    outcomes[job] = Outcome(
                        job.name, "failed", "Each worker that took it died, perhaps for want of memory."
                    )
                except Exception as error:
                    outcomes[job] = Outcome(job.name, "failed", describe_error(error))
                say(f"{job.name}: {outcomes[job].status} ({len(outcomes)}/{len(jobs)})")
    return [outcomes[job] for job in jobs]


def _earlier(job: Job, plan: Plan) -> Outcome | None:
    """What an existing result means for a scene: it is done, or it is in the way."""
    output = plan.output(job)
    if plan.overwrite or not all(file.exists() for file in formats.output_files(output, plan.format)):
        return None
    try:
        made, asked = (replace(recipe.settings, device="auto") for recipe in (Recipe.load(output), plan.recipe))
        if made != asked:
            raise InputError(f"{output.name} was made with other settings.")
        if folder_for(output).is_dir():  # A kill can fall between the export and the removal of the working folder.
            store = Store(folder_for(output))
            store.close(keep=not store.exported)
    except InputError as error:
        return Outcome(job.name, "failed", f"{error} To replace it, use --overwrite.")
    return Outcome(job.name, "skipped", str(output))


def _fuse(job: Job, plan: Plan, neighbours: int) -> Outcome:
    """On one of `neighbours` workers of a machine. A worker that takes over from a dead one resumes."""
    import torch

    from napari_rpnn.backend import threads

    with _ONE_SCENE:
        began, output = time.monotonic(), plan.output(job)
        # Dask holds its workers to one thread of arithmetic, which suits many small tasks and not one large one.
        threads.count = max(min(cores(), (os.cpu_count() or 1) // neighbours), 1)
        torch.set_num_threads(threads.count)
        try:
            if not ((earlier := _earlier(job, plan)) and earlier.status == "skipped"):
                scene, recipe = load_inputs(job.hs, job.pan, job.wavelengths or plan.wavelengths, plan.recipe, {})
                finish(fuse_to_file(scene, recipe, output, plan.format, plan.dtype, plan.overwrite, not plan.overwrite))
        except Exception as error:
            return Outcome(job.name, "failed", describe_error(error), time.monotonic() - began)
        return Outcome(job.name, "done", str(output), time.monotonic() - began)
