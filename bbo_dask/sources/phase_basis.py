"""The functions of y = 1 − x that a post-Newtonian phase is a sum over.

They are y^((5−k)/8) for k = 0 … 7, ln y and y^(−1/8) ln y, and then any further powers. The
operator θ = y d/dy maps their coefficients linearly.
"""

import numpy as np

from bbo_dask.arrays import Array

SERIES_TERMS = 15
_CIRCULAR = np.array([5, 4, 3, 2, 1, 0, -1, -2, 0, -1]) / 8


class PhaseBasis:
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
        """`factor` times `values` to each of the exponents, `(binary, function)`."""
        return (values ** self.exponents[:, None] * factor).T

    def __call__(self, x: Array) -> Array:
        """The functions at `(binary, node)`, as `(binary, function, node)`."""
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
