"""Explain an argument that belongs to the other kind of model."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

Constructor = TypeVar("Constructor", bound=Callable[..., None])


def refusing(owner: str, cures: Mapping[str, str]) -> Callable[[Constructor], Constructor]:
    """Make a constructor give the cure for each argument that only `owner` has.

    With ``**kwargs`` instead, the signature would no longer list just the parameters.
    """

    def decorate(constructor: Constructor) -> Constructor:
        @functools.wraps(constructor)
        def checked(self: Any, *arguments: Any, **named: Any) -> None:
            for name in named:
                if name in cures:
                    raise TypeError(
                        f"{type(self).__name__} has no argument {name!r}, which belongs to "
                        f"{owner}. {cures[name]}"
                    )
            constructor(self, *arguments, **named)

        return cast(Constructor, checked)

    return decorate
