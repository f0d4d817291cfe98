"""A basis of functions of time in which the post-Newtonian phase and its derivatives are linear.

Let x be the time since a reference time, as a share of the time then left to coalescence, and
y = 1 − x. The TaylorT3 phase of `waveform` is Σ_j a_j b_j(y), with the functions

    b₀ … b₇ = y^((5−k)/8) for k = 0 … 7,      b₈ = ln y,      b₉ = y^(−1/8) ln y,

followed by any further powers of y, which `phase_terms` may need. The operator θ = y d/dy maps the
basis into itself, so a derivative by time is a matrix product on the coefficients a.
"""

import numpy as np

from bbo_dask.arrays import Array

SERIES_TERMS = 15
_CIRCULAR = np.array([5, 4, 3, 2, 1, 0, -1, -2, 0, -1]) / 8


class PhaseBasis:
    """The functions b_j, with the `further` exponents of y appended.

    For coefficients `a`, `(..., function)`:

        a @ theta          the coefficients of θ applied to the sum
        a @ at_reference   the sum at x = 0
        a @ series         its first `SERIES_TERMS` Taylor coefficients in x
    """

    def __init__(self, further: tuple[float, ...] = ()) -> None:
        self.exponents = np.append(_CIRCULAR, further)
        self.theta = np.diag(self.exponents)
        self.theta[8, 5] = self.theta[9, 6] = 1
        self.at_reference = np.ones(len(self.exponents))
        self.at_reference[8:10] = 0
        # Taylor coefficients in x, from (n + 1) c_{n+1} = (n − θ) c_n.
        series = [self.at_reference]
        for n in range(SERIES_TERMS - 1):
            series.append((n * series[-1] - self.theta @ series[-1]) / (n + 1))
        self.series = np.stack(series, axis=1)

    def powers(self, values: Array, factor: Array) -> Array:
        """`factor` × `values`^exponent for each basis function, `(binary, function)`."""
        return (values ** self.exponents[:, None] * factor).T

    def __call__(self, x: Array) -> Array:
        """The functions b_j at `x`: `(binary, node)` → `(binary, function, node)`."""
        log = np.log1p(-x)
        root = np.exp(log / 8)
        basis = np.ones((len(x), len(self.exponents), x.shape[1]))
        for k in range(4, -1, -1):
            basis[:, k] = basis[:, k + 1] * root
        basis[:, 6] = 1 / root
        basis[:, 7] = basis[:, 6] ** 2
        basis[:, 8] = log
        basis[:, 9] = log * basis[:, 6]
        basis[:, len(_CIRCULAR) :] = np.exp(self.exponents[len(_CIRCULAR) :, None] * log[:, None])
        return basis
