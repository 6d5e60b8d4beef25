import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .localization import Reach

def centre(rows: Array) -> Array: ...
def whiten(
    spread: Array,
    means: Array,
    noise: Array,
    diagonal: NDArray[np.intp],
    is_measured: NDArray[np.bool_],
) -> tuple[float, int]: ...
def condition(
    spread: Array,
    means: Array,
    is_measured: NDArray[np.bool_],
    reach: Reach | None,
    relaxation: float,
) -> tuple[float, Array]: ...
def mix(spread: Array, order: NDArray[np.intp]) -> None: ...
def update_cusum(history: Array, scores: Array, shares: Array) -> int: ...
