"""The variables of a search: its candidates, and their score against the truth."""

from bbo_dask.variables import Variable
from bbo_dask.variables.catalog import CATALOG_VARIABLES

SEARCH_VARIABLES = {
    name: Variable("1", meaning)
    for name, meaning in {
        "n_candidates": "candidates of the search",
        "n_found": "true binaries that have a candidate",
        "n_missed": "true binaries in the frequencies searched that have none",
        "n_false": "candidates that are no true binary",
        "omega_missed": "Omega that the binaries with no candidate mimic",
        "omega_missed_estimate": "Omega that the binaries with no candidate mimic, from the data",
        "omega_missed_sigma": "standard error of omega_missed_estimate",
        "omega_hat_corrected": "omega_hat less omega_missed_estimate",
        "omega_sigma_corrected": "standard error of omega_hat_corrected",
        "power_found": "share of the foreground's power in the band that has candidates",
    }.items()
}
# The candidates keep these two as attributes.
MISSED_ATTRIBUTES = "omega_missed_estimate", "omega_missed_sigma"

CANDIDATE_VARIABLES = {
    **CATALOG_VARIABLES,
    **dict.fromkeys(
        ("chi_1", "chi_2"),
        Variable("1", "aligned spin, the same for both bodies; only with fit.spins"),
    ),
    "snr": Variable("1", "network signal-to-noise ratio, with no taper"),
    "snr_over_floor": Variable("1", "SNR in A and E of the tapered data, over the measured noise"),
    "snr_weakest_site": Variable("1", "the same at the site that has the least"),
    "false_alarm_rate": Variable("1", "candidates of noise that rank higher, per observation"),
    "trusted": Variable("1", "whether its standard errors can be trusted"),
    "middle_time": Variable("s", "barycentric time in the middle of the observed track"),
    "middle_frequency": Variable("Hz", "gravitational-wave frequency at middle_time"),
    "sigma_middle_frequency": Variable("Hz", "standard error of middle_frequency"),
    "sigma_chirp_mass": Variable("solar_mass", "standard error of the chirp mass"),
    "sigma_eta": Variable("1", "standard error of the symmetric mass ratio; near 0.25, unmeasured"),
    **{
        f"sigma_{name}": Variable(CATALOG_VARIABLES[name].units, f"standard error of {name}")
        for name in (
            "coalescence_time",
            "luminosity_distance",
            "ecliptic_latitude",
            "ecliptic_longitude",
        )
    },
    "sigma_chi_eff": Variable("1", "standard error of chi_1 and chi_2; near 0.3, unmeasured"),
    "true_binary": Variable("1", "row of the true binary, or -1; in a blind run only"),
}

MATCH_VARIABLES = {
    "candidate": Variable("1", "row of its candidate, or -1; in a blind run only"),
    "sought": Variable("1", "whether it comes into the frequencies searched; in a blind run only"),
    "snr_searched": Variable("1", "its SNR within those frequencies; in a blind run only"),
}
