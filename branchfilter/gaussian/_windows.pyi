import numpy as np
from numpy.typing import NDArray

from .._checks import Array

class Smoothing:
    def __init__(self, n: int) -> None: ...
    def read(self, node: Array, belief: Array | None, mean: Array, covariance: Array) -> None: ...
    def whole_interval(self, links: Array, means: Array, covariances: Array) -> None: ...
    def move_bank(
        self,
        nodes: Array,
        kernels: Array,
        moves: NDArray[np.intp],
        adds_nodes: bool,
        means: Array,
        covariances: Array,
    ) -> None: ...
    def move_equations(
        self,
        standardised: Array,
        growth: float,
        most_growth: float,
        first_belief: Array,
        kernels: Array,
        inverses: Array,
        growths: Array,
        moves: NDArray[np.intp],
        means: Array,
        covariances: Array,
    ) -> float: ...
