"""Which candidates are fitted and subtracted, and which of those are projected out.

A candidate is *resolved*, and so fitted and subtracted, if its network SNR reaches
`foreground.snr_threshold` and the fit's data hold some of it. It is *selected* for the projection
if, besides, its SNR² in the band of the correlated channels exceeds `SELECTION_POWER`.
"""

from typing import Any, NamedTuple

from bbo_dask.arrays import Array
from bbo_dask.signals.fisher_factors import factor_snr
from bbo_dask.sources.binaries import FitCoordinates

# A binary is projected if its SNR² in the band of the correlated channels exceeds this.
SELECTION_POWER = 1e-4
# No search finds a binary below this network SNR; the best for LISA reach 11 (arXiv:2510.19047).
FINDABLE_SNR = 8.0
FINDABLE_LINE_SNR = 5.0  # in the band, of a side line whose main line is known


class Selection(NamedTuple):
    """The candidates' SNRs, and what is done with each.

    `snr` covers all candidates. The other arrays follow `Representation.rows`.
    """

    snr: Array  # in the network, over all frequencies
    band_snr: Array  # the SNR within the data that the fit sees
    factor: Any  # the Fisher factors; None where they stay on the cluster
    resolved: Array  # mask
    selected: Array  # mask


def loud_enough(snr: Array, threshold: float) -> Array:
    """The mask of binaries that are observed at all and whose SNR reaches the `threshold`."""
    return (snr > 0) & (snr >= threshold)


def select(
    start: FitCoordinates, rows: Array, threshold: float, survey: dict[str, Array]
) -> Selection:
    """Decide which candidates are subtracted, and which of those are also projected out.

    One is subtracted if its network SNR reaches `threshold` and the fit's data hold some of it, and
    projected if its SNR² in the correlated band also exceeds `SELECTION_POWER`. `start` are the fit
    coordinates of the candidates `rows`. `survey` has the `snr` of all candidates, and the result
    of `Representation.survey`.
    """
    snr, factor, power = survey["snr"], survey.get("factor"), survey["power"]
    # Stored surveys have the in-band SNR under the key "heard".
    band_snr = survey["heard"] if factor is None else factor_snr(start, factor)
    resolved = loud_enough(snr[rows], threshold) & (band_snr > 0)
    return Selection(snr, band_snr, factor, resolved, resolved & (power > SELECTION_POWER))
