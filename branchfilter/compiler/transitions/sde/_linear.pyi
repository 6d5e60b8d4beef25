from collections.abc import Sequence

from ...._checks import Array
from ...._kernels.runner import CompiledCall

class StepCall(CompiledCall):
    def __init__(
        self, size: int, n: int, constants: Array, variables: Sequence[int], results: Sequence[int]
    ) -> None: ...
