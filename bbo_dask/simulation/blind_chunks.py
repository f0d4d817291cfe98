"""The simulated data of a blind run, as whitened complex samples of time chunks.

A search's candidates are not paired with the true binaries, so the two cannot share carriers as in
`chunks`. Each is transformed on its own, and the samples are subtracted.
"""

import numpy as np
import scipy.fft

from bbo_dask.analysis.data.conditioning import filter_gain
from bbo_dask.analysis.representations.tracks import TrackModel
from bbo_dask.arrays import Array, batches
from bbo_dask.instrument.spectrum import Spectrum, bin_frequencies
from bbo_dask.signals.chunking import Chunking
from bbo_dask.simulation.chunks import Unmodelled
from bbo_dask.sources.binaries import FitCoordinates

_BATCH = 10_000  # binaries that are laid out at once


def binary_samples(model: TrackModel, index: int, binaries: FitCoordinates) -> Array:
    """The summed `binaries` in time chunk `index`, `(detector, channel=2, sample)`.

    They are whitened and untapered, and rise and fall with the passband's ramps.
    """
    network = model.network
    samples = np.zeros((*network.sensitive_channels.shape, model.chunking.samples), np.complex64)
    for own in batches(binaries.size, _BATCH):
        batch = binaries.take(own)
        for site in model.lay_out(batch, np.ones(batch.size, dtype=bool), index).sites:
            samples[network.rows(site.site.detectors)] += site.foreground()
    return samples


def truth_less_candidates(
    model: TrackModel, index: int, truth: FitCoordinates, candidates: FitCoordinates
) -> Unmodelled:
    """What the `candidates` lack of the `truth` in time chunk `index`, before their fit."""
    samples = binary_samples(model, index, truth) - binary_samples(model, index, candidates)
    return Unmodelled(samples[None, :2], samples[2:])


def spectrum_in_chunks(spectrum: Spectrum, chunking: Chunking) -> list[Array]:
    """Each chunk's samples of A and E, `(detector, 2, sample)`, band-passed as recorded data are.

    The whitened `spectrum`, `(detector, channel, bin)`, is that of the whole tapered observation.
    """
    count = chunking.chunks
    bins = range(count * chunking.bins.start, count * chunking.bins.stop)
    values = spectrum.pick(slice(None), slice(2)).over(bins).values
    values *= filter_gain(chunking, bin_frequencies(bins, chunking.window.stop))
    samples = scipy.fft.ifft(values, norm="ortho", overwrite_x=True)
    return [own.astype(np.complex64) for own in np.split(samples, count, axis=-1)]
