from .._checks import Array
from .tapes import GaussianPlan

class MomentEngine:
    row: int
    def __init__(self, plan: GaussianPlan) -> None: ...
    def run(
        self,
        belief: Array,
        step_hint: float,
        history: bytes,
        rows: Array,
        moments: bool,
        kernels: bool,
    ) -> tuple[tuple[Array, float, bytes], Array, Array]: ...
    def predictive(
        self, belief: Array, step_hint: float, rows: Array, has_noise: bool
    ) -> tuple[Array, Array]: ...
