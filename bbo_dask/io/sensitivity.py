"""The files of a sensitivity forecast."""

from bbo_dask.io.netcdf import Variable

VARIABLES = {
    "frequency": Variable("Hz", "frequency"),
    "channel_1": Variable("1", "first TDI channel and its detector"),
    "channel_2": Variable("1", "second TDI channel and its detector"),
    "gamma": Variable("1", "overlap-reduction function γ"),
}
