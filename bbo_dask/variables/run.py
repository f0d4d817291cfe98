"""The variables of result.nc."""

from bbo_dask.variables import Variable
from bbo_dask.variables.catalog import CATALOG_VARIABLES, OPTIONAL_VARIABLES
from bbo_dask.variables.checks import CHECK_VARIABLES
from bbo_dask.variables.conditioning import CONDITIONING_GROUPS, CONDITIONING_VARIABLES
from bbo_dask.variables.search import CANDIDATE_VARIABLES, MATCH_VARIABLES, SEARCH_VARIABLES

SUMMARY_VARIABLES = {
    name: Variable("1", meaning)
    for name, meaning in {
        "c_cbc": "correlation of the foreground alone",
        "c_sub": "correlation of the foreground after subtraction",
        "c_proj": "correlation of the foreground after subtraction and projection",
        "c_unresolved": "correlation of the binaries below the SNR threshold alone",
        "c_noise": "correlation of the instrument noise alone",
        "c_cgwb": "correlation of the background alone",
        "c_total": "correlation of all data after subtraction and projection",
        "c_expected": "expected c_total for the injected background",
        "c_sigma": "expected standard deviation of c_total",
        "power_kept": "share of the background's correlation that the projection keeps",
        "omega_raw": "estimate of Omega before subtraction",
        "omega_raw_sigma": "standard error of omega_raw",
        "omega_sub": "estimate of Omega after subtraction alone",
        "omega_sub_sigma": "standard error of omega_sub",
        "omega_hat": "estimate of Omega after subtraction and projection",
        "omega_sigma": "standard error of omega_hat",
        "omega_residual": "Omega that the projected foreground mimics",
        "snr_mission": "forecast SNR of the injected background in the mission",
        "omega_min": "forecast Omega that reaches SNR 5 in the mission",
        "n_binaries": "binaries in the foreground",
        "n_selected": "binaries projected out",
        "n_unresolved": "binaries below the SNR threshold",
        "fit_iterations": "iterations of the refined fit",
        "fit_rms_step": "last root-mean-square step of the refined fit, in sigma",
        "fit_largest_step": "largest last step of one binary in the refined fit, in sigma",
        "projection_iterations": "iterations of the matrix-free projection",
        "projection_residual": "last relative residual of the matrix-free projection",
    }.items()
}

# A sweep stores the above for each cell. These come on top in `run`, or in `analyze`.
RUN_VARIABLES = {
    "snr_mission_full": Variable("1", "snr_mission, counting the background's own variance"),
    "omega_unresolved": Variable("1", "Omega of the binaries below the SNR threshold alone"),
    "omega_unfindable": Variable("1", "Omega of the subtracted binaries that are below SNR 8"),
    "background_noise": Variable(
        "1", "if a background is loud: the factor on the pair's noise in the band that SNRs count"
    ),
}
ANALYSIS_VARIABLES = {
    "noise_ratio": Variable(
        "1", "measured noise power over the model's, in the band; NaN if the data cannot tell"
    ),
    "noise_ratio_sigma": Variable("1", "standard error of noise_ratio"),
    "excess_snr": Variable("1", "SNR of the loudest excess power in the cleaned data; 0 if none"),
}
ROOT_VARIABLES = (
    SUMMARY_VARIABLES
    | RUN_VARIABLES
    | ANALYSIS_VARIABLES
    | CONDITIONING_VARIABLES
    | SEARCH_VARIABLES
)

PARAMETER_VARIABLES = {
    **{n: v for n, v in CATALOG_VARIABLES.items() if n not in ("binary", "mass_1", "mass_2")},
    "total_mass": Variable("solar_mass", "redshifted total mass"),
    "reduced_mass": Variable("solar_mass", "redshifted reduced mass"),
    "chi_eff": Variable("1", "with spins: their mass-weighted mean"),
    "eccentricity_squared": Variable("1", "with eccentricity: its square at 0.2 Hz, of any sign"),
    "spin_skew": Variable("1", "with spins: (m1 - m2)(chi_1 - chi_2)/2M, which is not fitted"),
    "spin_contrast": Variable("1", "with spins: (chi_1 - chi_2)²/4, which is not fitted"),
    "mass_asymmetry": Variable("1", "with harmonics: (m1 - m2)/M, from the third's amplitude"),
    "opening_angle": Variable("rad", "with precession: at 0.2 Hz, which is not fitted"),
    **{name: OPTIONAL_VARIABLES[name] for name in ("phase_term", "phase_term_order")},
}

BINARY_VARIABLES = {
    **CATALOG_VARIABLES,
    **OPTIONAL_VARIABLES,
    "snr": Variable("1", "network signal-to-noise ratio, with no taper"),
    "status": Variable("1", "ok, or why the binary is not treated as usual"),
}

_AMPLITUDE_SPECTRA = {
    "foreground": "the foreground",
    "subtracted": "the foreground after subtraction",
    "projected": "the foreground after subtraction and projection",
    "noise": "the instrument noise",
    "background": "the background",
    "total": "all data",
    "cleaned": "all data after subtraction and projection",
    "fitted": "the fitted binaries",
    "noise_model": "the noise model",
}

_BIN, _CHANNEL = ("frequency",), ("channel", "frequency")
_MEASURED = {
    "frequency": Variable("Hz", "mean frequency of the bin, weighted by the filter", _BIN),
    "frequency_low": Variable("Hz", "lower edge of the bin", _BIN),
    "frequency_high": Variable("Hz", "upper edge of the bin", _BIN),
    **{
        name: SUMMARY_VARIABLES[name]._replace(dims=_BIN)
        for name in ("omega_raw", "omega_sub", "omega_hat", "power_kept")
    },
    "omega_sub_sigma": Variable("1", "standard error of omega_sub, and of omega_raw", _BIN),
    "omega_sigma": SUMMARY_VARIABLES["omega_sigma"]._replace(dims=_BIN),
    "omega_injected": Variable("1", "the injected background, as the bin measures it", _BIN),
    "channel": Variable("1", "TDI channel and detector", ("channel",), str),
    "noise_ratio": Variable("1", "measured noise power over the model's", _CHANNEL),
    "noise_ratio_sigma": Variable("1", "standard error of noise_ratio", _CHANNEL),
    "amplitude": Variable("1", "Omega at the pivot, of the power law that fits omega_hat best"),
    "amplitude_sigma": Variable("1", "standard error of amplitude"),
    "slope": Variable("1", "slope of that power law"),
    "slope_sigma": Variable("1", "standard error of slope; near 10, the data do not tell it"),
    "amplitude_slope_covariance": Variable("1", "covariance of amplitude and slope"),
    "pivot": Variable("Hz", "frequency at which amplitude is quoted"),
}

_TILE = {
    "duration": ("s", "duration of the tile that holds it best"),
    "bandwidth": ("Hz", "bandwidth of that tile"),
    "power_0": ("1", "SNR² of detector 0 in that tile"),
    "power_1": ("1", "SNR² of detector 1 in that tile"),
    "power_cross": ("1", "the two detectors' correlation in that tile, as an SNR²"),
    "power_fitted": ("1", "largest SNR² of the subtracted binaries in such a tile, at any time"),
}

GROUP_VARIABLES = {
    "measured": _MEASURED,
    **CONDITIONING_GROUPS,
    "populations": {
        "population": Variable("1", "bns, nsbh or bbh"),
        **{name: SUMMARY_VARIABLES[name] for name in ("n_binaries", "n_selected", "n_unresolved")},
        "omega_raw": Variable("1", "Omega that the population alone mimics before subtraction"),
        "omega_residual": Variable("1", "its share of the root's omega_residual"),
    },
    "excess": {
        "time": Variable("s", "middle of the stretch of time that holds the excess", ("event",)),
        "frequency": Variable("Hz", "frequency of the excess", ("event",)),
        "snr": Variable("1", "its SNR within the loudest tile; the source's is more", ("event",)),
        **{
            name: Variable(units, f"for a chunk's loudest three: {meaning}", ("event",))
            for name, (units, meaning) in _TILE.items()
        },
        "cause": Variable(
            "1", "of the loudest three: glitch, line or binary; or unknown", ("event",), str
        ),
    },
    "checks": CHECK_VARIABLES,
    "spectra": {
        "channel": Variable("1", "TDI channel and detector"),
        "frequency": Variable("Hz", "mean frequency of the averaged bins"),
        **{
            name: Variable("1/sqrt(Hz)", f"one-sided amplitude spectral density of {what}")
            for name, what in _AMPLITUDE_SPECTRA.items()
        },
    },
    "catalog": {
        **BINARY_VARIABLES,
        "start_frequency": Variable("Hz", "gravitational-wave frequency at t = 0"),
        "selected": Variable("1", "whether the binary is projected out"),
        "population": Variable("1", "bns, nsbh or bbh, if the binaries are drawn from gwtc"),
        **MATCH_VARIABLES,
    },
    "candidates": CANDIDATE_VARIABLES,
    "fit": {"binary": CATALOG_VARIABLES["binary"], **PARAMETER_VARIABLES},
    "goodness": {
        "binary": CATALOG_VARIABLES["binary"],
        "chi_squared": Variable("1", "of a refined fit: the residual's power along the track"),
        "degrees_of_freedom": Variable("1", "what noise would give for it, before the fit's share"),
    },
    "solver": {
        "iteration": Variable("1", "iteration of the matrix-free projection"),
        "residual": Variable("1", "largest residual, relative to its data or to the noise"),
    },
}
