import numpy as np
from numpy.typing import NDArray

from ._engine.ensemble import Ensemble
from ._engine.tapes import RuleOptions, TapeSource

class Engine:
    row: int
    def __init__(
        self,
        plan: TapeSource,
        options: RuleOptions,
        n_threads: int = 1,
        follows_openmp: bool = False,
    ) -> None: ...
    def start(self, states: NDArray[np.float64]) -> Ensemble: ...
    def start_normal(
        self,
        mean: NDArray[np.float64],
        factor: NDArray[np.float64],
        size: int,
        key: tuple[int, int],
    ) -> Ensemble: ...
    def run(
        self,
        ensemble: Ensemble,
        key: tuple[int, int],
        rows: NDArray[np.float64],
        moments: bool = False,
        path: NDArray[np.float64] | None = None,
    ) -> tuple[Ensemble, NDArray[np.float64]]: ...
    def move(
        self, ensemble: Ensemble, key: tuple[int, int], rows: NDArray[np.float64]
    ) -> tuple[Ensemble, NDArray[np.float64], NDArray[np.float64]]: ...
    def run_with_lineage(
        self,
        ensemble: Ensemble,
        key: tuple[int, int],
        rows: NDArray[np.float64],
        moments: bool,
        keeps_trail: bool,
    ) -> tuple[
        Ensemble,
        NDArray[np.float64],
        NDArray[np.intp] | None,
        NDArray[np.float64] | None,
        NDArray[np.float64] | None,
    ]: ...
