"""Binaries that are evaluated on many panels, or many times: the way into `signal_kernel`."""

import cmath
from functools import cached_property, lru_cache

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.nulls import arm_mismatch
from bbo_dask.instrument.orbits import yearly_series
from bbo_dask.numerics.panels import Panels
from bbo_dask.signals.signal import Channels, Signal
from bbo_dask.sources.binaries import FitCoordinates

_VECTOR = 8  # nodes at once; with fewer in a panel, the kernel reaches beyond the last one
_NO_TANGENTS = (np.empty((0, 0, 0)),) * 3


@lru_cache(maxsize=64)
def _site(network: Network, site: Channels, responds: bool) -> tuple:
    from bbo_dask.instrument.response_kernel import tdi_tables

    series = [np.split(yearly_series(network, each), 2, axis=1) for each in site.detectors]
    orbits = np.zeros((len(series), 36, 2, max(cosines.shape[1] for cosines, _ in series)))
    for own, parts in zip(orbits, series, strict=True):
        own[..., : parts[0].shape[1]] = np.stack(parts, axis=1)
    steps, terms, factors = tdi_tables(network.has_cavities)
    return (
        orbits.reshape(len(series), 36, -1)[: None if responds else 0],
        cmath.exp(1j * network.orbit_phases[site.detectors[0]]),
        float(network.light_time),
        network.has_cavities,
        (steps, terms, factors[:, : site.width].copy()),
    )


class Waves:
    """Holds what each binary's signal needs at any site and time."""

    def __init__(self, binaries: FitCoordinates, network: Network) -> None:
        self.binaries, self.network = binaries, network
        columns = [*binaries.sky, binaries.reference_time, binaries.chirp.time_left]
        self._sources = np.ascontiguousarray(np.vstack(columns).T)
        self._phases = np.ascontiguousarray(binaries.chirp.phase_table()), binaries.chirp.exponents

    @cached_property
    def _tangents(self) -> tuple[Array, ...]:
        return tuple(map(np.ascontiguousarray, self.binaries.chirp.derivative_tables()))

    def on(
        self,
        site: Channels,
        panels: Panels,
        nodes: int,
        *,
        derivatives: bool,
        equal_arms: bool = False,
    ) -> Signal:
        """The `Signal` in one `site`'s channels at `nodes` Gauss–Legendre times in each panel.

        Each panel names its binary and line. `derivatives` and `equal_arms` are as in `at`.
        """
        times = panels.times(nodes)
        return self.at(site, times, panels.owner, panels.order, derivatives, equal_arms)

    def carrier_phase(self, site: Channels, panels: Panels, nodes: int) -> Array:
        """The GW phase Φ in rad at the `site`'s centre, `(panel, node)`, without the response.

        It counts from each binary's reference time, at `nodes` Gauss–Legendre times in each panel.
        """
        return self.at(site, panels.times(nodes), panels.owner, panels.order, responds=False).phase

    def at(
        self,
        site: Channels,
        times: Array,
        owner: Array,
        order: Array | None = None,
        derivatives: bool = False,
        equal_arms: bool = False,
        *,
        responds: bool = True,
    ) -> Signal:
        """The signal Re[E e^{iΦ}] of binary `owner[i]` at `times[i]`: `signal.evaluate`, compiled.

        `times` are `(panel, node)` in s, and the envelope E is `(detector, channel, panel, node)`,
        in the `site`'s aligned channels. `order[i]` numbers the line, by default the main one.
        `derivatives` adds those by the fit coordinates, and `equal_arms` makes the arms equal near
        the TDI nulls. Without `responds`, only `phase` and `doppler_phase` are computed.
        """
        # Imported late: runs that need no kernel need not wait for numba.
        from bbo_dask.signals import signal_kernel

        (count, nodes), network = times.shape, self.network
        lines = self.binaries.lines(owner, order, derivatives=derivatives)
        spare = -(-_VECTOR // nodes) if nodes < _VECTOR else 0
        padded = np.concatenate([times, np.zeros((spare, nodes))])
        shown = site if responds else Channels((), 0)
        signal = Signal.blank(shown, padded.shape, self.binaries.dimension * derivatives)
        place = _site(network, site, responds)
        signal_kernel.evaluate(
            (padded, owner.astype(np.int64), tuple(map(np.ascontiguousarray, lines))),
            (self._sources, self._phases, self._tangents if derivatives else _NO_TANGENTS),
            place,
            (float(network.first_null), arm_mismatch(network) * equal_arms),
            signal_kernel.work_tables(place[0], self.binaries),
            tuple(signal),
        )
        return Signal(*(part[..., :count, :] for part in signal)).aligned(network, shown)
