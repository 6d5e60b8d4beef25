"""scikit-learn's base classes, with the types that it does not ship and a shorter repr.

A class with an untyped base has every attribute, so a type checker would miss a user's typos.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

from sklearn import get_config

from .._checks import Text, parameters_of
from .reprs import as_call, is_default, short

if TYPE_CHECKING:

    class _Estimator:
        def get_params(self, deep: bool = True) -> dict[str, Any]: ...
        def set_params(self, **params: Any) -> Self: ...
        def get_metadata_routing(self) -> Any: ...
        def set_fit_request(self, **requests: bool | str | None) -> Self: ...
        def set_partial_fit_request(self, **requests: bool | str | None) -> Self: ...
        def set_predict_request(self, **requests: bool | str | None) -> Self: ...
        def set_score_request(self, **requests: bool | str | None) -> Self: ...
        def set_transform_request(self, **requests: bool | str | None) -> Self: ...
        def __getstate__(self) -> dict[str, Any]: ...
        def __setstate__(self, state: dict[str, Any]) -> None: ...
        def __sklearn_tags__(self) -> Any: ...
        def _get_params_html(self, *arguments: Any, **named: Any) -> Any: ...

    class TransformerMixin:
        def set_output(self, *, transform: str | None = None) -> Self: ...

else:
    from sklearn.base import BaseEstimator as _Estimator
    from sklearn.base import TransformerMixin

__all__ = ["BaseEstimator", "TransformerMixin"]


class BaseEstimator(_Estimator):
    """An estimator that prints as models do."""

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:  # scikit-learn's argument
        return as_call(type(self).__name__, self._shown_arguments())

    def _shown_arguments(self) -> dict[str, Any]:
        given = self.get_params(deep=False)
        return {
            name: given[name]
            for name, parameter in parameters_of(type(self).__init__).items()
            if name in given
            and not (
                get_config()["print_changed_only"] and is_default(given[name], parameter.default)
            )
        }

    def _get_params_html(self, *arguments: Any, **named: Any) -> Any:
        """Return the table of parameters that a notebook shows, from scikit-learn 1.7 on."""
        table = super()._get_params_html(*arguments, **named)
        table.update({name: Text(short(value)) for name, value in table.items()})
        return table
