"""The cells of a sweep: which are missing, and the tasks that simulate them.

A cell is one Ω, duration and realisation. Cells of one duration share their binaries, Fisher
matrices and filter; those of one realisation also share their noise, and so go into one task.
"""

import logging
import time
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from distributed import Client, Future

from bbo_dask.arrays import Array, batches
from bbo_dask.config.variation import status_of
from bbo_dask.constants import REFERENCE_OMEGA
from bbo_dask.errors import RunError
from bbo_dask.execution.budget import Budget
from bbo_dask.execution.liveness import Liveness
from bbo_dask.execution.passes import Passes
from bbo_dask.execution.progress import progress_bar
from bbo_dask.execution.submission import stream
from bbo_dask.forecast.snr import Forecast
from bbo_dask.graph import pipeline
from bbo_dask.graph.data import simulated
from bbo_dask.graph.data.series import is_long, realization_budget
from bbo_dask.graph.data.simulated import Experiment, Sky
from bbo_dask.graph.estimate.results import cell, mission, unfindable_omega
from bbo_dask.graph.estimate.series_cells import SeriesWork
from bbo_dask.graph.forecast.overlap import overlap_table
from bbo_dask.graph.forecast.shared_overlap import for_overlap
from bbo_dask.graph.plan import Precomputed
from bbo_dask.graph.runners import Eager, Lazy, Runner
from bbo_dask.io.results.checkpoints import Checkpoints
from bbo_dask.io.results.sweep import Cells, cell_rows

_TASK_SECONDS = 0.3  # quick realisations are batched up to this, far above a task's overhead
_SAVE_INTERVAL = 1.0  # s
_SLOW_TASK = 5.0  # s; its cells are saved at once, since the next result may be long in coming
_OMEGAS_PER_PIECE = 256
_FITS_PER_PIECE = 4

Piece = tuple[int, list[float]]  # a realisation, and values of Ω that are simulated together

logger = logging.getLogger("bbo_dask")


@dataclass(frozen=True, eq=False)
class Job:
    """An experiment of one duration, and where its cells and its stages are kept."""

    experiment: Experiment
    cells: Cells
    checkpoints: Checkpoints
    name: str = ""  # the values of any varied keys, for the progress

    @property
    def duration(self) -> float:
        return self.experiment.plan.window.stop


@dataclass(frozen=True, eq=False)
class SharedWork:
    """What every realisation and every Ω of one duration has in common."""

    experiment: Experiment
    precomputed: Precomputed
    sky: Sky | None
    forecast: Forecast  # at Ω_ref


def shared_work(runner: Runner, experiment: Experiment) -> Any:
    """A handle of the `SharedWork`, or with artefacts of the `SeriesWork`."""
    if experiment.analyse_series is not None:
        return runner.task("shared-work", partial(SeriesWork.of, experiment))
    plan = experiment.plan
    precomputed = experiment.precompute(runner, replace(plan, config=for_overlap(plan.config)))
    duration = experiment.plan.config.observation.mission
    outlook = partial(mission, experiment.injection, duration, REFERENCE_OMEGA)
    forecast = runner.task("forecast", outlook, precomputed.correlator)
    sky = simulated.sky(runner, experiment, precomputed)
    return runner.task("shared-work", partial(SharedWork, experiment), precomputed, sky, forecast)


def simulate_cells(
    runner: Eager, shared: SharedWork | SeriesWork, index: int, omegas: Sequence[float]
) -> list[dict]:
    """The values of `SUMMARY_VARIABLES` in realisation `index`, for each of `omegas`."""
    if isinstance(shared, SeriesWork):
        return [shared.cell(runner, index, omega) for omega in omegas]
    experiment, cells = shared.experiment, []
    sets = experiment.fits_needed(omegas)
    draws = simulated.realization(runner, experiment, shared.sky, index, [own[0] for own in sets])
    for data, values in zip(draws, sets, strict=True):
        if experiment.blind:
            outcome = experiment.blind.analysis(runner, shared.precomputed, data).outcome
            more = {"n_binaries": len(experiment.plan.status), "omega_unfindable": 0.0}
        else:
            outcome = pipeline.analysis(runner, experiment.plan, shared.precomputed, data)
            more = {"omega_unfindable": unfindable_omega(experiment.plan, outcome)}
        cells += [cell(experiment, outcome, omega, shared.forecast) | more for omega in values]
    return cells


def budget(experiments: list[Experiment]) -> Budget:
    """The memory of the most demanding duration, and the tasks of all before any batching."""
    budgets, tasks = [realization_budget(each) for each in experiments], 0
    for experiment, own in zip(experiments, budgets, strict=True):
        grid, each = experiment.plan.config.sweep, own.tasks if is_long(experiment) else 1
        tasks += each * len(_omega_sets(experiment, list(grid.omega))) * grid.realizations
    largest = max(budgets, key=lambda each: each.worker_bytes)
    fullest = max(budgets, key=lambda each: each.held_bytes)
    return fullest._replace(tasks=tasks, worker_bytes=largest.worker_bytes, way_out=largest.way_out)


def simulate_missing(
    client: Client, jobs: list[Job], progress: bool, *, keep_going: bool = False
) -> None:
    """Fill in each job's cells. With `keep_going`, a cell's failure is recorded, and not raised."""
    if short := [job for job in jobs if not is_long(job.experiment)]:
        _ShortCells(client, short, keep_going).simulate(progress)
    for job in jobs:
        if is_long(job.experiment):
            _simulate_long(client, job, progress, keep_going)


def _omega_sets(experiment: Experiment, omegas: list[float]) -> list[list[float]]:
    if experiment.analyse_series is not None:
        return [[omega] for omega in omegas]
    if experiment.plan.chunked:
        return experiment.fits_needed(omegas) if omegas else []
    size = _FITS_PER_PIECE if experiment.fit_sees_background else _OMEGAS_PER_PIECE
    return [omegas[batch] for batch in batches(len(omegas), size)]


def _missing_pieces(job: Job) -> Iterator[Piece]:
    grid = job.experiment.plan.config.sweep
    served = set(grid.omega)
    for index in range(grid.realizations):
        missing = [omega for omega in job.cells.missing(job.duration, index) if omega in served]
        for omegas in _omega_sets(job.experiment, missing):
            yield index, omegas


def _warnings(summaries: list[dict]) -> list[str]:
    return [summary.get("warnings", "") for summary in summaries]


class _Batch(NamedTuple):
    """What one task gives."""

    key: str
    rows: list[Array]  # from `cell_rows`
    warnings: list[str]  # of each cell
    failures: list[tuple[Piece, str]]  # each with its status
    seconds: float


def _simulate_batch(shared: SharedWork, key: str, pieces: list[Piece], keep_going: bool) -> _Batch:
    """Runs on a worker."""
    duration, start = shared.experiment.plan.window.stop, time.perf_counter()
    rows, said, failures = [], [], []
    for index, omegas in pieces:
        try:
            summaries = simulate_cells(Eager(), shared, index, omegas)
        except Exception as error:
            if not keep_going:
                raise
            failures.append(((index, omegas), status_of(error)))
        else:
            rows.append(cell_rows(omegas, duration, index, summaries))
            said += _warnings(summaries)
    return _Batch(key, rows, said, failures, time.perf_counter() - start)


class _ShortCells:
    """The jobs whose realisations each fit in one task, as one stream of tasks."""

    def __init__(self, client: Client, jobs: list[Job], keep_going: bool) -> None:
        self._client, self._keep_going = client, keep_going
        # The longest first, so that the sweep ends with quick tasks and no worker waits for long.
        self._jobs = sorted(jobs, key=lambda job: -job.duration)
        self._room: dict[Job, float] = {}  # how many cells fill a task, by its last one
        self._flying: dict[str, tuple[Job, Future]] = {}
        self._overlaps: dict[Any, Future] = {}  # kept on the cluster, for later jobs to share

    def simulate(self, progress: bool) -> None:
        total = sum(len(omegas) for job in self._jobs for _, omegas in _missing_pieces(job))
        done, next_save = 0, 0.0
        try:
            with (
                closing(self._batches()) as results,
                progress_bar("Cells", total, progress) as show,
            ):
                for count, seconds in results:
                    if seconds > _SLOW_TASK or time.monotonic() > next_save:
                        self._save()
                        next_save = time.monotonic() + _SAVE_INTERVAL
                    done += count
                    show(done)
        finally:
            self._flying.clear()
            self._overlaps.clear()
            self._save()

    def _save(self) -> None:
        for job in self._jobs:
            job.cells.save()

    def _batches(self) -> Generator[tuple[int, float], None, None]:
        """The number of cells that each task has settled, and the seconds that it took."""
        while True:
            results: Any = stream(self._client, self._submissions(), 0, "", False)
            try:
                with closing(results):
                    yield from ((self._take(batch), batch.seconds) for batch in results)
                return
            except Exception as error:
                # A job's shared work has failed, or its task has killed its workers. A fault of
                # the cluster itself leaves no task in error, and ends the sweep.
                erred = {job: each for job, each in self._flying.values() if each.status == "error"}
                if not (self._keep_going and erred):
                    raise
                for job, future in erred.items():
                    cause = error if len(erred) == 1 else future.exception()
                    yield give_up(job, status_of(cause)), 0.0
                self._flying.clear()

    def _take(self, batch: _Batch) -> int:
        job, _ = self._flying.pop(batch.key)
        if batch.rows:
            job.cells.add(np.concatenate(batch.rows), batch.warnings)
        for (index, omegas), status in batch.failures:
            job.cells.fail(omegas, job.duration, index, status)
        count = sum(map(len, batch.rows)) + sum(len(piece[1]) for piece, _ in batch.failures)
        self._room[job] = count * _TASK_SECONDS / batch.seconds
        return count

    def _submissions(self) -> Iterator[Callable[[], Future]]:
        """Made as they are needed, so that their size follows the tasks that have ended."""
        for job in self._jobs:
            shared, pieces = None, _missing_pieces(job)
            for first in pieces:
                shared = shared or self._shared_work(job.experiment)
                more = int(self._room.get(job, 0) / len(first[1])) - 1
                yield partial(self._submit, job, shared, [first, *islice(pieces, max(0, more))])

    def _shared_work(self, experiment: Experiment) -> Future:
        plan = experiment.plan
        overlap = overlap_table(for_overlap(plan.config), 0, plan.representation.highest)
        if overlap.key not in self._overlaps:
            self._overlaps[overlap.key] = self._client.compute(overlap, optimize_graph=False)
        return self._client.compute(shared_work(Lazy(), experiment), optimize_graph=False)

    def _submit(self, job: Job, shared: Future, pieces: list[Piece]) -> Future:
        key = f"cells-{uuid.uuid4().hex}"
        task = partial(_simulate_batch, key=key, pieces=pieces, keep_going=self._keep_going)
        future = self._client.submit(task, shared, key=key)
        # A second reference, whose status outlasts the stream's release of the first.
        self._flying[key] = job, Future(key, self._client)
        return future


def give_up(job: Job, status: str) -> int:
    """Record `status` for all cells that the job still lacks, and return their number."""
    pieces = list(_missing_pieces(job))
    for index, omegas in pieces:
        job.cells.fail(omegas, job.duration, index, status)
    return sum(len(omegas) for _, omegas in pieces)


def _simulate_long(client: Client, job: Job, progress: bool, keep_going: bool) -> None:
    """A job whose realisations each take the whole cluster, one after another."""
    duration, count = job.duration, job.experiment.plan.config.sweep.realizations

    @contextmanager
    def recording(record: Callable[[str], Any]) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not (keep_going and _has_workers(client)):
                raise
            record(status_of(error))

    with Eager(Passes(client, progress), job.checkpoints) as runner:
        with recording(partial(give_up, job)):
            shared = shared_work(runner, job.experiment)
        for index, omegas in _missing_pieces(job):
            if progress:
                place = f"{job.name}, " * bool(job.name)
                logger.info("%sT = %g s, realisation %d of %d", place, duration, index + 1, count)
            with recording(partial(job.cells.fail, omegas, duration, index)):
                summaries = simulate_cells(runner, shared, index, omegas)
                job.cells.add(cell_rows(omegas, duration, index, summaries), _warnings(summaries))
            job.cells.save()
            if job.cells.is_finished(duration, index):
                job.checkpoints.discard(f"{duration!r}-{index}-*")


def _has_workers(client: Client) -> bool:
    """If not, the fault is the cluster's, and each further cell would only wait for it again."""
    try:
        liveness = Liveness(client)
        liveness.count_threads()
    except RunError:
        return False
    return liveness.threads > 0 or liveness.elastic
