"""The words for a check that fails: what is likely wrong, and which way it moves Ω̂."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from bbo_dask.analysis.data import labels
from bbo_dask.analysis.estimate import excess_causes
from bbo_dask.analysis.estimate.null_tests import NullTests
from bbo_dask.arrays import Array
from bbo_dask.config import Config
from bbo_dask.instrument.network import CHANNELS, Network


def _moves(shift: float, sigma: float) -> str:
    direction = "upwards" if shift > 0 else "downwards"
    return f"omega_hat {direction} by {abs(shift) / sigma:.1f}σ"


def _t_channel(tests: NullTests) -> str:
    return (
        f"T0 and T1 are correlated at {tests.common.deviation:+.1f}σ beyond what waves put there, "
        "so the pair has noise in common. If A and E hold the same share of it, it moves "
        f"{_moves(tests.common.omega, tests.sigma)}. Do not take omega_hat for a background until "
        "the source is found."
    )


def _stretches(tests: NullTests, ends: Array) -> str:
    stretches = tests.stretches
    worst = int(np.abs(stretches.deviation).argmax())
    others = (tests.omega - stretches.part[worst]) / (1 - stretches.share[worst])
    return (
        "the stretches of time give different Ω, and a background is steady. The one from "
        f"{ends[worst] - (ends[1] - ends[0]):.0f} to {ends[worst]:.0f} s differs most, by "
        f"{stretches.deviation[worst]:+.1f}σ, and moves "
        f"{_moves(tests.omega - others, tests.sigma)}. Look there for glitches, a missed binary or "
        "a change of calibration; data.gaps leaves it out."
    )


def _pairs(tests: NullTests) -> str:
    a, e = tests.omega + tests.a_minus_e, tests.omega - tests.a_minus_e
    return (
        f"A0 × A1 gives Ω = {a:.3g} and E0 × E1 gives {e:.3g}, and a background is equal in both. "
        "If lines, glitches or a missed binary raise the higher one, they move "
        f"{_moves(abs(tests.a_minus_e), tests.sigma)}. If a channel of the lower one has the wrong "
        "sign or gain, that moves it downwards by as much."
    )


def _tails(tests: NullTests) -> str:
    effect = "Those samples add under 1σ to omega_hat; fainter ones may add more, of either sign"
    if abs(tests.tails_omega) > tests.sigma:
        effect = (
            "Those samples coincide in the pair and move "
            f"{_moves(tests.tails_omega, tests.sigma)}, and fainter ones may add to that"
        )
    count = tests.tails.found
    return (
        f"{count} {'sample passes' if count == 1 else 'samples pass'} a level that Gaussian noise "
        f"would pass {tests.tails.expected:.2g} times: most likely glitches that are too weak to "
        f"be gated, or else fast binaries that were missed. {effect}. data.gaps leaves out times "
        "that are known to be disturbed."
    )


_IMAGINARY = (
    "the pair's cross-spectrum has an imaginary part, which a background has not. A clock offset "
    "or a phase error between detectors 0 and 1 does this, and moves omega_hat downwards. So does "
    "a disturbance that reaches both with a delay, which can move it either way."
)
_TIME_SHIFT = (
    "the pair still agrees when one detector is shifted in time, which a background does not. Both "
    "hold something narrow in frequency: a line, or a binary that was missed. That moves omega_hat "
    "upwards, or downwards for a line of opposite phase in the two. Look for it in the group "
    "`measured`; data.notches leaves a line out."
)
_CROSSED = (
    "A0 × E1 and E0 × A1 do not vanish, as they do for a background. Either A and E of one "
    "detector are mixed, by another convention or a wrong network.cartwheel_phases, which moves "
    "omega_hat downwards; or a missed binary or a disturbance is in both channels, which most "
    "often moves it upwards."
)


def _sign(tests: NullTests) -> str:
    return (
        f"omega_hat is {-tests.omega / tests.sigma:.1f}σ below zero, which no background can be. "
        "Detector 0 or 1 may have the wrong sign, or a disturbance has opposite signs in the two. "
        "Either moves omega_hat downwards, so it is no upper limit."
    )


def null_warnings(tests: NullTests, checks: xr.Dataset, shift: float) -> Iterator[str]:
    """One for each failed test in `checks`. `shift` is from the result's times to the data's."""
    words = {
        "t_channel": lambda: _t_channel(tests),
        "imaginary_part": lambda: _IMAGINARY,
        "time_shift": lambda: _TIME_SHIFT,
        "crossed_pairs": lambda: _CROSSED,
        "stretches": lambda: _stretches(tests, checks["time"].to_numpy() + shift),
        "pairs": lambda: _pairs(tests),
        "tails": lambda: _tails(tests),
        "sign": lambda: _sign(tests),
    }
    for name in checks["check"].to_numpy()[checks["failed"].to_numpy()]:
        p = checks["p_value"].sel(check=name).item()
        chance = f"p = {p:.1g}" if p > 1e-12 else "p < 1e-12"
        yield f"the check {name} fails ({chance}): {words[name]()}"


def _event(event: xr.Dataset, shift: float) -> str:
    """`shift` is from the result's times to the data's own."""
    frequency, time, duration, bandwidth, snr = (
        event[name].item() for name in ("frequency", "time", "duration", "bandwidth", "snr")
    )
    where, cause = f"{frequency:.4f} Hz (t = {time:.3g} s, SNR {snr:.0f})", event["cause"].item()
    if cause == excess_causes.WAVE:
        return (
            f"{where}. It shows at another site too, so it is most likely a binary that the "
            "candidates miss or get wrong. It biases omega_hat upwards; add or correct its "
            "candidate"
        )
    cross = event["power_cross"].item() / max(event["power_0"].item(), event["power_1"].item())
    effect = f"It biases omega_hat {'upwards' if cross > 0 else 'downwards'}"
    if abs(cross) < 0.25:
        effect = "The pair does not share it, so it scatters omega_hat in either direction"
    notch = f"data.notches = [[{frequency - bandwidth:.6f}, {frequency + bandwidth:.6f}]]"
    gap = f"data.gaps = [[{time + shift - duration:.0f}, {time + shift + duration:.0f}]]"
    if cause == excess_causes.UNKNOWN:
        return (
            f"{where}. The data do not tell a missed binary from a line or a glitch here. "
            f"{effect}; add or correct a candidate, or leave it out with data.notches or data.gaps"
        )
    return (
        f"{where}. It does not reach the detectors as a wave would, so it is most likely a "
        f"{cause}. {effect}; {notch if cause == excess_causes.LINE else gap} leaves it out"
    )


def excess_warning(excess: xr.Dataset, shift: float) -> str:
    """On the loudest events of the group `excess`, which has their causes."""
    count = excess.sizes["event"]
    listed = min(count, excess_causes.EXAMINED)
    frequency, bandwidth, cause = (
        excess[n].to_numpy() for n in ("frequency", "bandwidth", "cause")
    )
    # A line is an event in every chunk of time.
    distinct = [
        each
        for each in range(listed)
        if cause[each] != excess_causes.LINE
        or (np.abs(frequency[:each] - frequency[each]) > bandwidth[each]).all()
    ]
    events = ". Also at ".join(_event(excess.isel(event=each), shift) for each in distinct)
    more = f" The group `excess` has {count - listed} more." if count > listed else ""
    return f"the cleaned data hold excess power at {events}.{more}"


def mislabelling_error(wrong: labels.Mislabelling, network: Network, config: Config) -> str:
    """Why data with that fault are refused, and the fix."""
    everywhere = len(wrong.detectors) == len(network.detectors)
    who = f"detector {wrong.detectors[0]}"
    if everywhere:
        who = "every detector"
    elif wrong.pair_only:
        who = "detector {} or {}".format(*network.pair)
    if wrong.kind == labels.SWAP:
        fault = "detectors {} and {} are swapped. Exchange their labels".format(*wrong.detectors)
        fault += " in the data's coordinate `detector`, or correct network.orbit_phases"
    elif wrong.kind == labels.SIGN:
        fault = f"{who} has the wrong sign. Multiply its channels by -1"
    elif wrong.kind == labels.CHANNEL_SIGN:
        fault = f"channel {CHANNELS[wrong.channel]} of {who} has the wrong sign. Multiply it by -1"
    elif wrong.kind == labels.CHANNEL_SWAP:
        fault = f"A and E of {who} are swapped. Exchange them"
    else:
        other = "z-minus-y" if config.data.aet_convention == "z-minus-x" else "z-minus-x"
        fix = f'Set data.aet_convention = "{other}"' if everywhere else "Give it the others' one"
        fault = f"A and E of {who} follow the other convention. {fix}"
    evidence = f"{wrong.witnesses} of the loudest candidates show"
    if wrong.witnesses == 1:
        evidence = "a loud candidate shows"
    return f"{evidence} that {fault}."
