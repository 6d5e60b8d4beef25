"""Stand-ins for numbers and arrays that record what a function does with them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from . import ufuncs
from .graph import Expression, Node


class TracingError(TypeError):
    """The function did something that a tape cannot hold. The message says what to change."""


class TracedNumber:
    """Stands for one float or truth value."""

    __slots__ = ("expression", "is_truth")
    shape = ()
    ndim = 0
    size = 1

    def __init__(self, expression: Node, is_truth: bool = False) -> None:
        self.expression = expression
        self.is_truth = is_truth

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _call_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return _call_function(function, args, kwargs)

    def __getattr__(self, name: str) -> Any:
        # On a plain array of objects, np.sin(a) calls each element's method `sin`.
        if name in ufuncs.NUMERIC:
            return partial(_record, name, self)
        if name in ("astype", "item", "sum", "mean", "reshape", "ravel", "flatten", "squeeze"):
            return getattr(_objects(self).view(TracedArray), name)
        raise AttributeError(name)

    def __bool__(self) -> NoReturn:
        raise TracingError(
            "it branches on a value (if, and, or, min, max); "
            "use np.where, &, |, np.minimum or np.maximum"
        )

    def __float__(self) -> NoReturn:
        raise TracingError(
            "it needs a plain float, for the math module or to fill a float array; use NumPy's "
            "functions, such as np.sin, and return a list"
        )

    def __index__(self) -> NoReturn:
        raise TracingError(
            "it needs a plain number, for an index or the math module; use NumPy's functions"
        )


def _add_operators() -> None:
    def operator(ufunc: np.ufunc, reflected: bool = False) -> Callable[..., Any]:
        def method(*operands: Any) -> Any:
            return _call_ufunc(ufunc, "__call__", operands[::-1] if reflected else operands, {})

        return method

    arithmetic: dict[str, np.ufunc] = {
        **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide},
        **{"floordiv": np.floor_divide, "mod": np.remainder, "pow": np.power},
        **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor},
    }
    others: dict[str, np.ufunc] = {
        **{"neg": np.negative, "pos": np.positive, "abs": np.absolute, "invert": np.invert},
        **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
        **{"eq": np.equal, "ne": np.not_equal},
    }
    for name, ufunc in (arithmetic | others).items():
        setattr(TracedNumber, f"__{name}__", operator(ufunc))
    for name, ufunc in arithmetic.items():
        setattr(TracedNumber, f"__r{name}__", operator(ufunc, reflected=True))
    # A look-up such as table.get(value, default) must fail, not take the default for good.
    setattr(TracedNumber, "__hash__", None)  # noqa: B010


_add_operators()


class TracedArray(np.ndarray):
    """An array of stand-ins and plain numbers. Indexing and reshaping are NumPy's own."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _call_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return _call_function(function, args, kwargs)

    def astype(self, dtype: Any, *args: Any, **kwargs: Any) -> Any:
        """Convert to float, or truth values to integers; nothing else can be recorded."""
        kind = np.dtype(dtype)
        if kind == np.float64 or (kind.kind == "i" and all(map(_is_truth, self.flat))):
            return np.positive(self)
        raise TracingError(f"it converts to {kind}; stay with float")


def stand_in(nodes: Node | Sequence[Node]) -> TracedNumber | TracedArray:
    """Return what a function is given in place of a float, or of a vector."""
    if isinstance(nodes, Node):
        return TracedNumber(nodes)
    return np.array([TracedNumber(node) for node in nodes], dtype=object).view(TracedArray)


def recorded(result: Any) -> list[Expression]:
    """Return the expressions in a traced function's result, flattened in C order."""
    return [_expression(item) for item in _objects(result).flat]


def as_traced(value: Any) -> Any:
    """Return a stand-in for an array or nested list; a single element comes back bare."""
    array = _objects(value)
    return array.view(TracedArray) if array.ndim else array[()]


def _objects(value: Any) -> NDArray[Any]:
    return np.asarray(value, dtype=object)


def _expression(item: Any) -> Expression:
    if isinstance(item, TracedNumber):
        return item.expression
    if isinstance(item, np.ndarray) and item.ndim == 0:
        return _expression(item[()])
    if isinstance(item, complex):
        raise TracingError("it uses complex numbers; write out the real and imaginary parts")
    return float(item)


def _is_truth(item: Any) -> bool:
    return item.is_truth if isinstance(item, TracedNumber) else isinstance(item, bool | np.bool_)


def _element(expression: Expression, is_truth: bool) -> Any:
    if isinstance(expression, Node):
        return TracedNumber(expression, is_truth)
    return np.bool_(expression) if is_truth else np.float64(expression)


def _record(name: str, *items: Any) -> Any:
    if all(map(_is_truth, items)):
        if name == "add":
            # True + True is 2 in Python and True in NumPy, and either may be meant.
            raise TracingError("it adds two truth values; use |, or multiply one by 1.0")
        name = ufuncs.ON_TRUTH_VALUES.get(name, name)
    rule = ufuncs.NUMERIC.get(name) or ufuncs.LOGICAL.get(name)
    if rule is None:
        raise TracingError(f"it calls {name}, which has no compiled form")
    return _element(rule(*map(_expression, items)), name in ufuncs.LOGICAL)


def _elementwise(function: Callable[..., Any], *inputs: Any) -> Any:
    if all(isinstance(item, TracedNumber | float | int) for item in inputs):
        return function(*inputs)
    return as_traced(np.frompyfunc(function, len(inputs), 1)(*map(_objects, inputs)))


def _call_ufunc(ufunc: np.ufunc, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    name = ufunc.__name__
    (out,) = options.pop("out", (None,))
    if options.pop("where", True) is not True:
        raise TracingError(f"it passes where= to {name}; use np.where")
    if name == "matmul":
        result = as_traced(np.matmul(*map(_objects, inputs)))
    elif method == "__call__":
        result = _elementwise(partial(_record, name), *inputs)
    else:
        result = _combine(ufunc, method, inputs, options)
    if out is None:
        return result
    out[...] = result
    return out


def _combine(ufunc: np.ufunc, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    """Record reduce, accumulate or outer."""
    options.pop("dtype", None)
    if ufunc is np.add and method != "outer":
        inputs = [np.positive(inputs[0]), *inputs[1:]]  # a sum counts truth values
    # Any identity makes NumPy willing to reduce over several axes.
    on_objects = np.frompyfunc(partial(_record, ufunc.__name__), 2, 1, identity=ufunc.identity)
    return as_traced(getattr(on_objects, method)(*map(_objects, inputs), **options))


def _where(condition: Any, if_true: Any, if_false: Any) -> Any:
    def choose(*items: Any) -> Any:
        return _element(ufuncs.where(*map(_expression, items)), all(map(_is_truth, items[1:])))

    return _elementwise(choose, condition, if_true, if_false)


def _select(conditions: Any, choices: Any, default: Any = 0.0) -> Any:
    pairs = reversed(list(zip(conditions, choices, strict=True)))
    return reduce(lambda otherwise, pair: _where(pair[0], pair[1], otherwise), pairs, default)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = _objects(x).view(TracedArray)
    if ord is None or ord == "fro":
        return np.sqrt(np.sum(x * x, axis=axis, keepdims=keepdims))
    if (x.ndim > 1 and not isinstance(axis, int)) or ord <= 0:
        raise TracingError("it takes a norm that has no compiled form")
    if ord == np.inf:
        return np.max(np.abs(x), axis=axis, keepdims=keepdims)
    return np.sum(np.abs(x) ** ord, axis=axis, keepdims=keepdims) ** (1 / ord)


def _sinc(x: Any) -> Any:
    return _where(x == 0, 1.0, np.sin(np.pi * x) / (np.pi * x))


def _round(x: Any, decimals: int = 0) -> Any:
    return np.rint(x * 10.0**decimals) / 10.0**decimals


#: Functions whose own code would ask for the truth of an element.
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.select: _select,
    np.linalg.norm: _norm,
    np.sinc: _sinc,
    np.round: _round,
    np.around: _round,
}


def _call_function(function: Any, args: Any, kwargs: Any) -> Any:
    if function in _FUNCTIONS:
        return _FUNCTIONS[function](*args, **kwargs)
    args = [_objects(a).view(TracedArray) if isinstance(a, TracedNumber) else a for a in args]
    try:
        result = np.ndarray.__array_function__(
            np.empty(0), function, (np.ndarray,), (*args,), kwargs
        )
    except TypeError as error:
        raise TracingError(
            f"it calls {function.__module__}.{function.__name__}, which has no compiled form"
        ) from error
    holds_objects = isinstance(result, np.ndarray) and result.dtype == object
    return result.view(TracedArray) if holds_objects else result
