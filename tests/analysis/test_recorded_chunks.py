"""Time series through the conditioning, less their own templates, leave nothing in the band."""

import numpy as np
import pytest
from catalogs import NETWORK, binary, catalog, parameters

from bbo_dask import Config, tdi_signal
from bbo_dask.analysis.conditioning import chunk_samples, samples_needed, with_soft_ends
from bbo_dask.analysis.recorded_chunks import RecordedChunk
from bbo_dask.analysis.tracks import TrackModel
from bbo_dask.instrument.spectrum import band_bins
from bbo_dask.signals.chunking import Chunking
from bbo_dask.signals.waves import Waves
from bbo_dask.signals.window import Window

BAND, RATE = (0.2, 0.5), 2.1
CHUNKING = with_soft_ends(Chunking.covering(Window(1.5e5, RATE / 2), BAND, 5e4), BAND)


@pytest.mark.parametrize(
    ("mass", "merger", "tolerance"),
    [(1.4, 3.4e7, 2e-8), (20, 1.3e5, 2e-8), (56, 1.01e5, 2e-8), (110, 8e4, 2e-8), (220, 8e4, 2e-7)],
)
def test_the_data_less_the_truth_are_empty(mass, merger, tolerance):
    table = catalog(binary(mass_1=1.05 * mass, mass_2=0.95 * mass, coalescence_time=merger))
    needed = samples_needed(CHUNKING, 1, 1 / RATE)
    series = tdi_signal(table, np.array(needed) / RATE, Config(observation={"sample_rate": RATE}))
    data = [chunk_samples(each[:2], NETWORK, CHUNKING, 1, 1 / RATE) for each in series.to_numpy()]
    model, truth = TrackModel(NETWORK, CHUNKING), CHUNKING.window.refer(parameters(table))
    layout = truth, np.ones(1, dtype=bool), 1
    chunk, recorded = model.lay_out(*layout), RecordedChunk.of(model, *layout, *data)

    def power(samples):
        in_band = chunk.spectrum(samples).view(band_bins(BAND, CHUNKING.duration))
        return np.sum(np.abs(in_band) ** 2)

    assert power(recorded.residual(chunk, 0, Waves(truth, NETWORK))) < tolerance * power(
        np.stack(data[:2])
    )
