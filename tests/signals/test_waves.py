import numpy as np
import pytest

from bbo_dask import Config
from bbo_dask.api.inputs import Inputs
from bbo_dask.instrument.orbits import periodic_constellation
from bbo_dask.signals.signal import Channels, evaluate
from bbo_dask.signals.waves import Waves
from bbo_dask.sources.binaries import SourceParameters
from bbo_dask.sources.effects import Effects

COUNT, NOW = 30, 6e7


def sky(rng, effects, network):
    latitude, longitude = rng.uniform(-1.5, 1.5, COUNT), rng.uniform(0, 6, COUNT)
    # One wave runs along a link.
    x, y, z = -periodic_constellation(network, 1, np.array([NOW])).directions[0, :, 0]
    latitude[0], longitude[0] = np.arcsin(z), np.arctan2(y, x)
    angles = {name: rng.uniform(0, 3, COUNT) for name in ("psi", "iota", "phase")}
    binaries = SourceParameters.from_masses(
        *np.exp(rng.uniform(0, 3, (2, COUNT))),
        effects,
        luminosity_distance=np.full(COUNT, 1e3),
        ecliptic_latitude=latitude,
        ecliptic_longitude=longitude,
        coalescence_time=NOW + np.geomspace(5e3, 5e7, COUNT),
        chi_1=rng.uniform(-0.5, 0.5, COUNT),
        chi_2=rng.uniform(-0.5, 0.5, COUNT),
        eccentricity=np.full(COUNT, 1e-3),
        phase_term=np.full(COUNT, 1e-9),
        phase_term_order=rng.choice([-1, -0.5, 3], COUNT),
        **{name: rng.uniform(-0.3, 0.3, COUNT) for name in Effects(precession=True).columns},
        **angles,
    )
    return binaries.referred_to(np.full(COUNT, NOW))


@pytest.mark.parametrize("preset", ["bbo", "decigo"])
@pytest.mark.parametrize(
    ("site", "nodes", "derivatives", "equal_arms", "effects"),
    [
        (Channels((0, 1), 2), 6, True, False, Effects(True, True, True, True, True)),
        (Channels((2,), 3), 12, True, True, Effects(spins=True)),
        (Channels((3,), 2), 8, True, False, Effects()),
        (Channels((0, 1), 3), 1, False, True, Effects(eccentricity=True, harmonics=True)),
    ],
)
def test_the_compiled_signal_equals_the_plain_one(
    preset, site, nodes, derivatives, equal_arms, effects
):
    """From the reference time to a hundred times nearer to coalescence, and farther from it."""
    rng, network = np.random.default_rng(0), Inputs.read(Config(network={"preset": preset})).network
    binaries, owner = sky(rng, effects, network), rng.integers(0, COUNT, 200)
    owner[0] = 0
    order = rng.choice(binaries.further.numbers, len(owner)) if binaries.further else None
    left = binaries.chirp.time_left[owner, None]
    shares = np.exp(rng.uniform(-4.6, 4.6, (len(owner), nodes)) * rng.random((len(owner), 1)) ** 3)
    times = NOW + left - np.maximum(left * shares, 2e3)
    times[0, 0] = NOW + 2 * network.light_time
    options = {"derivatives": derivatives, "equal_arms": equal_arms}
    plain = evaluate(binaries.take(owner), network, site, times, order=order, **options)
    fast = Waves(binaries, network).at(site, times, owner, order, **options)

    def error(name):
        """Over the largest value of each coordinate on each panel."""
        ours, theirs = getattr(fast, name), getattr(plain, name)
        assert ours.shape == theirs.shape
        axes = (*range(int(name in ("jacobian", "detuning")), ours.ndim - 2), -1)
        size = np.abs(theirs).max(axis=axes, keepdims=True, initial=0)
        return (np.abs(ours - theirs) / np.maximum(size, 1e-300)).max(initial=0)

    assert np.abs(fast.phase - plain.phase).max() < 1e-6
    assert max(map(error, ["frequency", "envelope", "by_omega"])) < 1e-10
    # These are differences of far larger times and phases.
    assert max(map(error, ["doppler_phase", "jacobian", "detuning"])) < 1e-6
