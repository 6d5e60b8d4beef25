"""Tell a model that fails at some parameter values from a bug in one of its functions."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager

#: A shape mismatch is a ValueError, as a domain error is, so only its wording tells it apart.
_WRONG_SHAPE = re.compile(
    r"(be|not) broadcast|cannot reshape|not aligned|(core|array|number of) dimensions?\b"
    r"|same shape|shape.mismatch|must be square|to unpack|with a sequence|is ambiguous"
    r"|array of size|returned shape|None, and real|differ in shape|was expected"
)


@contextmanager
def suppress_model_failure() -> Iterator[None]:
    """Suppress the errors that mean "not at these values", and let all others through.

    The package reports an invalid model or a failed run by a ValueError. So do `math`, NumPy and
    SciPy for an argument outside a domain. A RuntimeWarning is raised if warnings are errors.
    """
    try:
        yield
    except (ValueError, ArithmeticError, RuntimeWarning) as error:
        cause = error.__cause__ or error  # binding wraps a function's own error in a ValueError
        is_about_values = isinstance(cause, ValueError | ArithmeticError | RuntimeWarning)
        if not is_about_values or _WRONG_SHAPE.search(str(cause)):
            raise
