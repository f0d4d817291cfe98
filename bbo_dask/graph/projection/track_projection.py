"""The tasks that project and correlate a long observation.

Conjugate gradients solve (UᵀU + D) x = Uᵀd for the amounts x of the tangent vectors U, with the
damping D of `analysis.projection.crowding`, or none. Each iteration is one pass over the time
chunks, whose kernels are in `analysis.representations.tracks`. U stays with the chunks, and x with
the shards of binaries.
"""

import logging
from dataclasses import replace
from functools import cached_property, partial
from itertools import count
from operator import attrgetter
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from bbo_dask.analysis.estimate.inspection import Tally
from bbo_dask.analysis.projection import preconditioner
from bbo_dask.analysis.projection.crowding import CROWDED, fullest_chunk
from bbo_dask.analysis.projection.lost_power import independent_share, probe_sums
from bbo_dask.analysis.projection.tangent_chunks import TangentChunk
from bbo_dask.analysis.representations import tracks as kernels
from bbo_dask.arrays import Array
from bbo_dask.config.analysis import ProjectionConfig
from bbo_dask.graph.exchange import Exchange, Route, trimmed
from bbo_dask.graph.journal import StageJournal
from bbo_dask.graph.plan import Data, Precomputed
from bbo_dask.graph.representations.track_layout import TrackLayout, opened
from bbo_dask.graph.runners import Eager
from bbo_dask.instrument.spectrum import band_bins
from bbo_dask.numerics import conjugate_gradients
from bbo_dask.numerics.conjugate_gradients import Damping
from bbo_dask.numerics.shards import NO_JOURNAL, Futures, total
from bbo_dask.sources.binaries import FitCoordinates

logger = logging.getLogger("bbo_dask")


def _tangents(
    selected: Array,
    layout: list,
    routes: tuple[Route, Route],
    fitted: list[FitCoordinates],
    bases: list[Array],
) -> TangentChunk | None:
    if not (chunk := opened(layout)).sites:
        return None
    binaries, pieces = routes[0].binaries(fitted), routes[1].each(bases)
    vectors = TangentChunk.at_fit(chunk.sites[0], binaries, chunk.network, selected, pieces)
    return replace(vectors, weights=chunk.weights)


class TrackTangents:
    """The selected binaries' orthonormal vectors at the packed `fitted` values, on the cluster.

    `loss` is the ⟨C⟩ at Ω_ref that they remove, `(slot,)`. If a `tolerance` is given and the
    binaries crowd the band, their projection `is_damped`.
    """

    def __init__(
        self,
        form: TrackLayout,
        cluster: Eager,
        precomputed: Precomputed,
        fitted: Array,
        tolerance: float | None,
    ) -> None:
        self._form, self._cluster, self._precomputed = form, cluster, precomputed
        everyone, selected = form.exchange(cluster), precomputed.selection.selected
        self.exchange, self.size, members = everyone, int(selected.sum()), form.members
        binaries = self._fitted = everyone.scatter(
            "fitted", lambda own: FitCoordinates.unpack(fitted[:, own])
        )
        if not selected.all():
            place, rows = np.cumsum(selected) - 1, np.flatnonzero(selected)
            members = [place[own[selected[own]]] for own in form.members]
            self.exchange = Exchange(cluster, self.size, members)
            binaries = self.exchange.scatter(
                "selected", lambda own: FitCoordinates.unpack(fitted[:, rows[own]])
            )
        numbers = 2 * len(band_bins(precomputed.correlator.band, form.chunking.duration))
        # Within a few turns of precession, a binary's own side lines crowd its main one.
        least = 0 if form.start.further and form.start.further.slow_dimension else CROWDED
        if not self.size or fullest_chunk(members, form.start.dimension, numbers) < least:
            tolerance = None
        shards = self.exchange.shards
        correlator, fit = precomputed.correlator, form.for_fit.model
        kernel = partial(form.model.bases, correlator=correlator, tolerance=tolerance, fit=fit)
        if tolerance:
            # A crowd needs the memory, and its many passes cost far more than new Fisher blocks.
            cluster.forget("blocks")
        bases = shards.submit("bases", partial(trimmed, kernel), binaries)
        cluster.show_progress("Bases", bases)
        self.loss = total(shards, "loss", attrgetter("loss"), bases)
        self._bases = shards.submit("basis-vectors", attrgetter("vectors"), bases)
        self.is_damped, self._blocks = bool(tolerance), Futures()
        self._damping: Damping | None = None
        if tolerance:
            self._blocks = shards.submit("damping", attrgetter("preconditioner"), bases)

    @cached_property
    def vectors(self) -> list[Any]:
        """A future of each chunk's `TangentChunk`. The bases are large, and are released here."""
        form, cluster, selected = self._form, self._cluster, self._precomputed.selection.selected
        everyone, chunks = form.exchange(cluster), form.chunks(cluster, self._precomputed)
        bases, self._bases = self._bases, []
        return [
            cluster.submit(
                "tangents",
                partial(trimmed, _tangents, selected[own]),
                chunks[i],
                (everyone.routes[i], self.exchange.routes[i]),
                everyone.met(i, self._fitted),
                self.exchange.met(i, bases),
            )
            for i, own in enumerate(form.members)
        ]

    def normal_products(self, description: str, amounts: Futures) -> Futures:
        """One pass: UᵀU x for the `amounts` x."""
        exchange = self.exchange
        return exchange.summed(
            "project",
            description,
            _normal_products,
            lambda i: (self.vectors[i], i, exchange.met(i, amounts)),
        )

    def damping(self, products: Futures) -> Damping:
        """The damping of a crowd. The first call takes a pass, to measure it with `products` Uᵀd.

        Its blocks replace those of the binaries by themselves, which are as large.
        """
        if self._damping is None:
            shards, blocks = self.exchange.shards, self._blocks
            submit = partial(shards.submit, "crowding")
            powers = total(shards, "crowding", preconditioner.trial_powers, products)
            trial = submit(partial(preconditioner.trial_amounts, powers), products, blocks)
            image = self.normal_products("Projection, crowding", trial)
            measure = partial(preconditioner.crowdedness, self._form.start.own_amplitudes.start)
            diagonal = submit(measure, trial, image, blocks)
            blocks, self._blocks = submit(preconditioner.crowded_blocks, blocks, diagonal), []
            self._damping = Damping(blocks, diagonal)
        return self._damping


def _data_products(parts: slice, route: Route, layout: list, data: list, *others: Any) -> Array:
    return kernels.data_products(opened(layout), opened(data), *others)[..., parts, :]


def _normal_products(route: Route, vectors: TangentChunk, index: int, met: list[Array]) -> Array:
    return kernels.normal_products(vectors, index, route.rows(met))


def _correlate(
    route: Route,
    met: list[Array] | None,
    layout: list,
    data: list,
    vectors: TangentChunk | None,
    *shared: Any,
) -> Tally:
    chunk, amounts = opened(layout), route.rows(met) if met else None
    return kernels.correlate(chunk, opened(data), vectors, amounts, met is not None, *shared)


def _single_precision(amounts: Array) -> dict[str, Array]:
    return {"amounts": amounts.astype(np.float32)}


def _with_probe(parts: Array, probe: Array) -> Array:
    return np.concatenate([parts, probe], axis=-2)


def _blended(blend: Array, products: Array) -> Array:
    return blend.astype(np.float32) @ products


def _unblended(blend: Array, amounts: Array) -> Array:
    """Each sum's amounts go to its first part."""
    return np.eye(blend.shape[1], dtype=np.float32)[:, (blend != 0).argmax(axis=1)] @ amounts


class TrackProjection:
    """Projects the `tangents` out of one set of data, and correlates what is left."""

    def __init__(
        self,
        form: TrackLayout,
        cluster: Eager,
        precomputed: Precomputed,
        data: Data,
        tangents: TrackTangents,
        seed: int,
    ) -> None:
        self._cluster, self._tangents, self._exchange = cluster, tangents, tangents.exchange
        self._chunks, self._content = (
            form.chunks(cluster, precomputed),
            form.data(cluster, precomputed, data),
        )
        self._vectors, self._binned = tangents.vectors, form.binned(cluster, precomputed)
        self._blend, self._noise = data.content.blend, form.model.noise(precomputed.correlator.band)
        self._inspector = data.content.inspector(cluster, form, precomputed)
        self._draw, self._stage = (seed, form.window.stop, data.number), f"projection-{data.label}"
        self._journal = StageJournal(cluster, self._stage)

    def result(self, options: ProjectionConfig) -> tuple[dict[str, Array], Tally]:
        """The results of `Representation.project` and `Representation.correlate`."""

        def both() -> tuple[dict[str, Array], Tally]:
            amounts, figures = self._solution(options)
            return figures, self._correlated(amounts)

        return self._journal.recovering(both)

    def _solution(self, options: ProjectionConfig) -> tuple[Futures, dict[str, Array]]:
        """Solve for the amounts x, or read them from a stored stage.

        Returns each shard's x, `(binary, detector, channel, part + 1, vector)` with the probe as
        the last part, and the result of `Representation.project`.
        """
        checkpoints, shards, amounts = self._cluster.checkpoints, self._exchange.shards, []

        def solve() -> dict[str, Array]:
            solved, figures = self._solve(options, slice(None))
            amounts.extend(solved)
            pieces = (
                lambda own=own: shards.gather("amounts", _single_precision, [own])[0]
                for own in solved
            )
            return figures | checkpoints.put_parts(self._stage, pieces)

        figures = checkpoints.get(self._stage, solve)
        if "amounts" in figures:
            amounts = self._exchange.scatter("amounts", figures.pop("amounts").__getitem__)
        if "independent" not in figures:  # a stage of format 1 has no probe
            probe, more = self._solve(options, slice(-1, None))
            amounts, figures = shards.submit("amounts", _with_probe, amounts, probe), more | figures
        return amounts, figures

    def _solve(self, options: ProjectionConfig, parts: slice) -> tuple[Futures, dict[str, Array]]:
        """`_solution` for a slice of the `parts`, which ends with the probe."""
        if not self._tangents.size:
            return [], {"history": np.empty(0), "independent": np.array(1.0)}
        shards, tangents, whole = self._exchange.shards, self._tangents, parts.start is None
        journal = self._journal if whole else NO_JOURNAL
        passes = count(journal.passes + 1)
        damped = tangents.is_damped and whole  # format 1 had no damping
        target = self._exchange.summed(
            "data-products",
            "Projection, data",
            partial(_data_products, parts),
            lambda i: (
                self._chunks[i],
                self._content[i],
                self._vectors[i],
                self._binned,
                self._draw,
            ),
        )

        # A crowd takes many passes, whose cost goes with the number of parts.
        blend = block_diag(self._blend, 1) if damped and self._blend is not None else None
        if blend is not None:
            target = shards.submit("blend", partial(_blended, blend), target)

        def observe(history: list[float]) -> None:
            if self._cluster.progress:
                logger.info("Projection, step %d: residual %.2g", len(history), history[-1])

        amounts, history = conjugate_gradients.solve(
            lambda amounts: tangents.normal_products(f"Projection, pass {next(passes)}", amounts),
            target,
            tolerance=options.tolerance,
            max_iterations=options.max_iterations,
            shards=shards,
            damping=tangents.damping(target) if damped else None,
            noise=self._noise,
            watched=slice(-1 if whole else None),
            observe=observe,
            journal=journal,
        )
        share = independent_share(total(shards, "probe", probe_sums, target, amounts))
        if blend is not None:
            amounts = shards.submit("blend", partial(_unblended, blend), amounts)
        figures = {"history": history, "independent": share, "damped": damped}
        return amounts, {name: np.array(value, dtype=float) for name, value in figures.items()}

    def _correlated(self, amounts: Futures) -> Tally:
        """One pass that removes U x, for the solved `amounts` x, and correlates each chunk."""
        exchange, shared = self._exchange, (self._binned, self._draw, self._inspector)

        def arguments(i: int) -> tuple[Any, ...]:
            own = exchange.routes[i], exchange.met(i, amounts) if amounts else None
            return *own, self._chunks[i], self._content[i], self._vectors[i], *shared

        indices = range(len(self._chunks))
        tallies = self._cluster.over(
            "correlate", "Correlation", partial(trimmed, _correlate), indices, arguments
        )
        return Tally.total(tally for _, tally in tallies)
