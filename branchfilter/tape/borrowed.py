"""Operations that the runner borrows from SciPy's compiled code, and calls lane by lane."""

from __future__ import annotations

import re
from functools import cache
from typing import Any

from .graph import Expression, Node, apply
from .refusals import unlisted

#: Functions of `scipy.special`, and how many operands each takes.
BORROWED = {
    **{"log_ndtr": 1, "i0e": 1, "betaln": 2, "poch": 2, "stdtr": 2},
    **{"gammainc": 2, "gammaincc": 2, "betainc": 3, "betaincc": 3},
}


def signature(name: str) -> str:
    """Return the C signature that the runner relies on, as Cython writes it."""
    return f"double ({'double, ' * BORROWED[name]}int __pyx_skip_dispatch)"


@cache
def capsule(name: str) -> Any:
    """Return the capsule with a function's address, or None if SciPy has none of that signature."""
    try:
        from scipy.special.cython_special import __pyx_capi__ as exported
    except ImportError:
        return None
    for key, found in exported.items():
        # A function of several types is exported once for each, under a numbered name.
        is_named = re.fullmatch(rf"(__pyx_fuse_[\d_]+)?{name}", key)
        if is_named and f'"{signature(name)}"' in repr(found):
            return found
    return None


def borrowed(name: str, *operands: Expression) -> Expression:
    """Return the expression for one of these functions."""
    if any(isinstance(operand, Node) for operand in operands) and capsule(name) is None:
        raise unlisted(f"needs scipy.special.{name} of this version of SciPy")
    return apply(name, *operands)
