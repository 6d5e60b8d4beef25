from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..tape.graph import Expression, Node

def supported_instruction_sets() -> list[str]: ...
def instruction_set() -> str: ...
def use_instruction_set(name: str) -> None: ...
def evaluate(
    expressions: Sequence[Expression], leaves: Sequence[Node], values: ArrayLike
) -> NDArray[np.float64]: ...
def draw(
    kind: str, count: int, key: Sequence[int], sweep: int = 0, block: int = 0
) -> tuple[NDArray[np.uint64], NDArray[Any]]: ...
