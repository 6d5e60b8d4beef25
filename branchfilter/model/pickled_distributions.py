"""Keep SciPy's new-style distributions whole in pickles and copies.

``Normal.__new__`` returns a standard normal unless it gets arguments, and pickle gives it none. The
copy then shows its mean and sd, but draws from N(0, 1).
"""

from __future__ import annotations

import copyreg
from functools import cache, partial
from typing import Any

from scipy import stats


def reduced_normal(normal: Any) -> tuple[Any, ...]:
    """Return what ``__reduce__`` should. It names nothing of this package."""
    kind: Any = type(normal)
    if kind is stats.Normal:  # constructing one also defines `mu` and `sigma`
        return partial(kind, mu=0.0, sigma=1.0), (), vars(normal)
    return object.__new__, (kind,), vars(normal)


class OldNormal:
    """Takes the place of the class in a pickle that was made without `reduced_normal`."""

    def __new__(cls, **given: Any) -> Any:
        """Return a normal that is not the special standard one."""
        return stats.Normal(**{"mu": 0.0, "sigma": 1.0} | given)


@cache
def define_parameters() -> None:
    """Make one of each kind, since its class lacks attributes such as ``loc`` until then."""
    law = stats.Uniform(a=0.0, b=1.0)
    stats.order_statistic(stats.truncate(2 * law + 1, 1.0, 2.0), r=1, n=2)
    if hasattr(stats, "Binomial"):  # from SciPy 1.16 on
        stats.Binomial(n=1, p=0.5)


# For every pickler, since a model's owner may hold one too, and for `copy`.
copyreg.pickle(stats.Normal, reduced_normal)
