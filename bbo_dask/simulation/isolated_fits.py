"""What fitting and projecting a sky's binaries leaves and takes, from a few hundred of them.

Each binary is treated as if it were alone, on a few nodes in time, with the pipeline's own
derivatives, priors and damping. With the whitened Jacobian J of the network, the priors' precision
Π and K = J (JᵀJ + Π)^(−½), the fit takes up KKᵀn of the noise n (Harms et al. 2008,
arXiv:0803.0226). At each node of the collocated pair:

    the fit's error has the power            diag (KKᵀ)²,
    and its product with the noise is        diag KKᵀ.

In each channel the projection removes P = U (1 + D)⁻¹ Uᵀ, for an orthonormal basis U of the
derivatives and the damping D of analysis/projection/crowding.py. So

    a background loses the directions        diag (2P − P²),
    and the foreground keeps                 (1 − P)[h(λ + δλ) − h(λ)],

with the full non-linear waveform h, and one drawn error δλ for each binary. Sums over binaries
count directions, so they stay right in a crowd until the directions come near to filling the data.
"""

from dataclasses import dataclass

import numpy as np

from bbo_dask.analysis.fit.priors import prior_factor
from bbo_dask.analysis.projection import crowding
from bbo_dask.arrays import Array
from bbo_dask.forecast.binary_power import BinaryPower, frequency_range
from bbo_dask.forecast.binary_sample import chirp_seconds, systematic_draw, time_to_merger
from bbo_dask.forecast.confusion import Confusion
from bbo_dask.forecast.foreground import FitLosses
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.weighting import equalised_psd
from bbo_dask.seeding import generator
from bbo_dask.signals.chunking import Chunking
from bbo_dask.signals.fisher_factors import inverse, matvec, merged, unit_columns
from bbo_dask.signals.signal import Channels, evaluate
from bbo_dask.signals.window import wave_time
from bbo_dask.sources.binaries import FitCoordinates, SourceParameters
from bbo_dask.sources.effects import Effects
from bbo_dask.sources.population import Columns

_BINARIES = 600
_NODES = 32
_RANK_CUT = 1e-8  # as in the projector


@dataclass(frozen=True)
class IsolatedFits:
    """The refined fit and the projection of `tracks`, as a forecast needs them."""

    network: Network
    chunking: Chunking  # of the observation
    effects: Effects  # of the templates, of which only the main line is followed
    tolerance: float  # `projection.tolerance`
    seed: int

    def losses(self, power: BinaryPower, confusion: Confusion) -> FitLosses:
        """What fitting and projecting the resolved binaries leaves and removes, by frequency cell.

        About 600 of them are drawn and each is treated alone, in the noise that `confusion.sky`
        raises. The result is scaled to all resolved binaries, and is zero if there are none.
        """
        cells, sample, duration = power.cells, power.sample, power.duration
        passband = self._passband
        first, last = frequency_range(sample.columns, duration, (passband[0], passband[3]))
        fitted = confusion.resolved * (last > first)[:, None]
        if not fitted.any():
            return FitLosses(*np.zeros((4, len(cells.centres))))
        rng, each = generator(self.seed, "forecast", "fits"), fitted.sum() / _BINARIES
        # In the order of their mergers, so that the draw is stratified in it.
        order = np.argsort(sample.columns["coalescence_time"])
        places = systematic_draw(fitted[order].ravel() / each, rng)
        rows, orientations = order[places // fitted.shape[1]], places % fitted.shape[1]
        columns = {name: values[rows] for name, values in sample.columns.items()}
        columns |= {"iota": sample.iota[rows, orientations], "psi": sample.psi[rows, orientations]}
        parameters = SourceParameters.from_masses(
            **columns, phase=np.zeros(len(rows)), effects=self.effects
        ).main_line()
        frequency, nodes, steps = self._nodes(parameters, columns, first[rows], last[rows], rng)
        binaries = parameters.referred_to(nodes[:, _NODES // 2])
        cell = np.searchsorted(cells.edges[1:-1], frequency)
        gain = np.interp(frequency, passband, (0, 1, 1, 0))
        factors = [cells.noise_factor(confusion.sky, size) for size in power.site_sizes]
        damped = each * self._crowding(nodes, binaries.dimension) > crowding.CROWDED
        exposures = [gain**2 * steps / factor[cell] for factor in factors]
        *powers, directions = (
            each * cells.in_band * np.bincount(cell.ravel(), part.ravel(), len(cells.centres))
            for part in self._at_nodes(binaries, nodes, exposures, damped, rng)
        )
        numbers = 8 * duration * np.diff(cells.edges)  # real ones, in the pair's four channels
        error, absorbed, leftover = cells.omega(np.array(powers) * factors[0], duration)
        # The unresolved binaries are a part of n, so the fits take up some of them too.
        unresolved = cells.noise_factor(confusion.unresolved.sum(axis=0), power.site_sizes[0]) - 1
        taken = absorbed * unresolved / factors[0]
        return FitLosses(error - 2 * taken, absorbed - taken, leftover, directions / numbers)

    @property
    def _passband(self) -> tuple[float, float, float, float]:
        assert self.chunking.window.passband is not None
        return self.chunking.window.passband

    @staticmethod
    def _nodes(
        parameters: SourceParameters,
        columns: Columns,
        first: Array,
        last: Array,
        rng: np.random.Generator,
    ) -> tuple[Array, Array, Array]:
        """Frequencies, times and time steps, `(binary, node)`, even in ln f from a random start."""
        step = (np.log(last / first) / _NODES)[:, None]
        frequency = first[:, None] * np.exp(step * (np.arange(_NODES) + rng.random(step.shape)))
        left = time_to_merger(chirp_seconds(columns)[:, None], frequency)
        return frequency, parameters.coalescence_time[:, None] - left, 8 / 3 * left * step

    def _crowding(self, nodes: Array, dimension: int) -> float:
        """The measure by which the pipeline decides to damp, for binaries seen at `nodes`."""
        chunking, passband = self.chunking, self._passband
        first, last = (nodes[:, [0, -1]].T // chunking.duration).clip(0, chunking.chunks - 1)
        chunks = np.unique(np.linspace(0, chunking.chunks - 1, 100).round())
        inside = (first <= chunks[:, None]) & (chunks[:, None] <= last)
        numbers = 2 * chunking.duration * (passband[2] - passband[1])
        return float((inside @ (dimension / (1 + last - first))).max() / numbers)

    def _arrivals(self, site: Channels, binaries: FitCoordinates, nodes: Array) -> Array:
        """When the site receives the wave of the barycentric times `nodes`."""
        arrivals = nodes
        for _ in range(3):  # each round gains a factor v/c
            arrivals = (
                arrivals
                + nodes
                - wave_time(self.network, site.detectors[0], binaries.sky.k, arrivals)
            )
        return arrivals

    def _at_nodes(
        self,
        binaries: FitCoordinates,
        nodes: Array,
        exposures: list[Array],
        damped: bool,
        rng: np.random.Generator,
    ) -> list[Array]:
        """The four quantities at the head of this file, each `(binary, node)`, over the pair.

        `nodes` are barycentric times. `exposures` are each site's time steps, over the factor by
        which the sky raises its noise.
        """
        sites = [Channels(detectors, 2) for detectors in self.network.sites()]
        arrivals = [self._arrivals(site, binaries, nodes) for site in sites]
        signals = [
            evaluate(binaries, self.network, site, at, derivatives=True, equal_arms=True)
            for site, at in zip(sites, arrivals, strict=True)
        ]
        whitenings = [
            np.sqrt(exposure / equalised_psd(self.network, signal.frequency)[:2])
            for signal, exposure in zip(signals, exposures, strict=True)
        ]
        # Each (binary, detector, channel, 2·node, coordinate).
        jacobians = [
            (signal.jacobian * whitening).view(float).transpose(3, 1, 2, 4, 0)
            for signal, whitening in zip(signals, whitenings, strict=True)
        ]
        factor = merged(*(j.reshape(binaries.size, -1, binaries.dimension) for j in jacobians))
        root = inverse(merged(factor, prior_factor(binaries, factor)))
        taken = (factor @ root).swapaxes(1, 2)  # its product with its transpose is KᵀK
        hat = jacobians[0] @ root[:, None, None]

        step = matvec(root, matvec(taken, rng.standard_normal(root.shape[:2])))
        fitted, pair = binaries.moved(step), signals[0]
        moved = evaluate(
            fitted, self.network, sites[0], arrivals[0], derivatives=False, equal_arms=True
        )
        error = moved.envelope * np.exp(1j * (moved.phase - pair.phase)) - pair.envelope
        residual = (error * whitenings[0]).view(float).transpose(2, 0, 1, 3)[..., None]

        basis, singular, _ = np.linalg.svd(unit_columns(jacobians[0])[0], full_matrices=False)
        basis *= (singular > _RANK_CUT * singular[..., :1])[..., None, :]
        removed = basis  # U (1 + D)⁻¹
        if damped:
            spread = basis.swapaxes(-1, -2) @ hat
            covariance = spread @ spread.swapaxes(-1, -2)
            removed = basis @ crowding.preconditioner(covariance, self.tolerance)
        leftover = residual - removed @ (basis.swapaxes(-1, -2) @ residual)
        parts = (hat @ taken[:, None, None]) ** 2, hat**2, leftover**2
        return [
            part.sum(axis=(1, 2, 4)).reshape(*nodes.shape, 2).sum(axis=-1)
            for part in (*parts, removed * (2 * basis - removed))
        ]
