"""Seeded random NumPy functions, and their tapes compared with calling them."""

import re
import warnings
from typing import NamedTuple

import numpy as np
from scipy import special

from branchfilter._kernels.runner import evaluate
from branchfilter.tape import ufuncs
from branchfilter.tape.graph import Graph, numpy_function, reachable
from branchfilter.tape.refusals import TracingError
from branchfilter.tape.tracing import trace


def _ufunc_call(name):
    module = "np" if hasattr(np, name) else "special"
    return f"{module}.{name}({', '.join('ABC'[: getattr(numpy_function(name), 'nin', 3)])})"


def _lines(text):
    return [part.strip() for line in text.strip().splitlines() for part in line.split(" ; ")]


# A, B and C are earlier values, and K is a constant. R is a new copy of A, changed in place.
UFUNCS = [_ufunc_call(name) for name in (*ufuncs.NUMERIC, *ufuncs.LOGICAL)]
OPERATORS = _lines("""
A + B ; A - B ; A * B ; A / B ; A // B ; A % B ; -A ; +A ; abs(A) ; A + K ; K - A ; K * A ; A / K
K / A ; 0 * A ; A - A ; 0.1 * (3.0 * A) ; A ** 2 ; A ** 3 ; A ** -1.0 ; A ** 0.5 ; A ** 1.5
A ** -2.0 ; A ** 0 ; 2.0 ** A ; 0.3 ** A ; M @ A ; A @ M ; A @ B ; M.dot(A) ; A.dot(B)
A.item() + B.item() ; A.item() * K ; sum(A) ; sum(A.tolist())
""")
GUARDS = _lines("""
A > B ; A <= K ; A == B ; A != K ; A >= K ; A < B ; A & B ; A | B ; A ^ B ; ~A ; np.isnan(A)
np.where(A, B, C) ; np.where(A > K, B, K) ; np.where(np.isnan(A), K, A) ; np.isposinf(A)
np.where(np.isfinite(A), B, K) ; np.select([A > K, B < K], [C, A], K) ; np.isneginf(A)
np.nan_to_num(A, posinf=9.0, neginf=-9.0) ; np.nan_to_num(A, nan=K) / 1e300 ; np.clip(A, -1, K)
A.clip(max=B) ; np.isclose(A, B) ; np.isclose(A, K, atol=1.0, equal_nan=True) ; np.isreal(A)
A.astype(float) ; A.astype(bool) ; (A > K).astype(int) ; np.round(A, 1) ; np.around(A, -1)
np.fix(A) ; np.sinc(A) ; np.add(A, B, dtype=float) ; np.diff(A > K) ; A.real ; np.imag(A)
np.iscomplex(A) ; (A if A.dtype == bool else -A) ; (A if np.isscalar(A) else A[0])
(A if isinstance(A, float) else K * A) ; (A[-1] if isinstance(A, np.ndarray) else A)
""")
REDUCTIONS = _lines("""
np.sum(A) ; A.sum(axis=0) ; np.prod(A) ; A.mean() ; np.mean(A, -1, keepdims=True) ; np.var(A)
A.std() ; np.min(A) ; A.max(axis=-1) ; np.amax(A, initial=K) ; np.amin(A) ; np.any(A) ; A.all()
np.ptp(A) ; np.cumsum(A) ; A.cumprod(0) ; np.nansum(A) ; np.nanprod(A) ; np.nanmean(A)
np.nanmin(A) ; np.nanmax(A) ; np.count_nonzero(A) ; np.average(A, weights=[1, 2, 3]) ; np.trace(A)
np.linalg.norm(A) ; np.linalg.norm(A, 1) ; np.linalg.norm(A, np.inf) ; np.linalg.vector_norm(A)
np.logaddexp.reduce(A) ; np.maximum.accumulate(A) ; np.subtract.outer(A, B) ; np.sum([A, B])
np.diff(A) ; np.diff(A, 2, prepend=K) ; np.max([A, B]) ; np.sum(A, dtype=float) ; np.dot(A, B)
np.inner(A, B) ; np.outer(A, B) ; np.kron(A, B) ; np.tensordot(A, B, 1) ; np.convolve(A, B)
np.cross(A, B) ; np.einsum('ij,j', M, A) ; np.polyval([2, 0, K], A) ; np.trapezoid(A)
np.ediff1d(A) ; np.vander(A, 3) ; np.vdot(A, B) ; np.correlate(A, B)
np.vecdot(A, B) ; np.linalg.multi_dot([M, M, A]) ; np.linalg.matrix_power(A, 2)
np.apply_along_axis(np.sum, 0, A)
""")
ARRAYS = _lines("""
A[0] ; A[-1] ; A[::-1] ; A[1:] ; A[[0, 0, 1]] ; A.T ; A.ravel() ; A.flatten() ; A.reshape(-1, 1)
np.array([A, B, C]) ; np.array([A, K]) ; np.asarray(A) ; np.array([A, B], dtype=float)
np.stack([A, B]) ; np.hstack([A, K, B]) ; np.vstack([A, B]) ; np.concatenate([A, B]) ; np.r_[A, B]
np.dstack([A, B]) ; np.column_stack([A, B]) ; np.block([A, B]) ; np.append(A, B) ; np.roll(A, 1)
np.flip(A) ; np.fliplr(A) ; np.flipud(A) ; np.rot90(A) ; np.tile(A, 2) ; np.repeat(A, 2)
np.take(A, [1, 0]) ; np.delete(A, 0) ; np.insert(A, 1, K) ; np.pad(A, 1) ; np.resize(A, 3)
np.diag(A) ; np.diagflat(A) ; np.diagonal(A) ; np.tril(A) ; np.triu(A) ; np.squeeze(A)
np.expand_dims(A, 0) ; np.transpose(A) ; np.swapaxes(A, 0, -1) ; np.moveaxis(A, 0, -1)
np.broadcast_to(A, (2, 3)) ; np.array_split(A, 2)[0] ; np.atleast_1d(A) ; np.atleast_2d(A)
np.broadcast_arrays(A, B)[0] ; np.meshgrid(A, B)[1] ; np.zeros_like(A) + B ; np.ones_like(A)
np.full_like(A, B) ; np.full(3, A) ; np.copy(A) ; A * np.size(B)
R[0] = B ; R[1:] = B ; R += B ; R *= B ; R[::-1][0] = K ; np.multiply(A, B, out=R) ; R.fill(B)
np.nan_to_num(R, copy=False, posinf=1.0, neginf=2.0) ; np.fill_diagonal(R, B) ; R.flat[1] = B
R = np.zeros(3); R[1] = A ; R = np.zeros(3, bool); R[:] = A ; R = np.eye(3); R[0] += A
""")
GROUPS = (UFUNCS, OPERATORS, GUARDS, REDUCTIONS, ARRAYS)
CONSTANTS = ("0", "1", "2", "0.0", "1.0", "(-1.0)", "0.5", "(-2.5)", "3.7", "True")
NAMES = {"np": np, "special": special, "M": np.array([[1.0, 2, 0], [0, -1, 0.5], [3, 0, 0]])}
SPECIAL = [np.nan, np.inf, -np.inf, 0.0, 1.0, -1.0, 2.0, 0.5]


def _variables(point):
    return {"t": point[0], "x": point[1:4].copy(), "z": point[4:].copy()}


def _is_plain(value):
    is_numpy = isinstance(value, np.ndarray | np.generic)
    return is_numpy and 0 < value.size <= 9 and value.dtype in (float, int, bool)


def random_source(rng):
    """Return the source of a function f(t, x, z), made of statements that NumPy accepts."""
    known = NAMES | _variables(rng.normal(size=7))
    names, lines, length = ["t", "x", "z"], [], rng.integers(3, 10)
    while len(names) < 3 + length:
        group = GROUPS[rng.integers(len(GROUPS))]
        template, new = group[rng.integers(len(group))], f"v{len(names)}"
        if "R" not in template:
            template = f"R = np.add({template}, 0)" if "item" in template else f"R = {template}"
        elif not template.startswith("R ="):
            template = f"R = A.copy(); {template}"
        for _ in range(6):
            recent = np.minimum(rng.geometric(0.35, 3), len(names))
            words = {letter: names[-k] for letter, k in zip("ABC", recent, strict=True)}
            # NumPy takes short cuts for a lone factor, which show at NaN and infinity.
            if (
                re.search("dot|inner|einsum", template)
                and min(known[words[k]].size for k in "AB") < 2
            ):
                continue
            line = template.translate(str.maketrans(words | {"R": new, "K": rng.choice(CONSTANTS)}))
            try:
                exec(line, known)
            except (TypeError, ValueError, IndexError, AttributeError, ArithmeticError):
                continue
            if _is_plain(known[new]):
                names.append(new)
                lines.append(line)
                break
    results = ", ".join(f"np.ravel({name})" for name in names[-3:])
    return "\n    ".join(["def f(t, x, z):", *lines, f"return np.concatenate([{results}])"])


def random_points(rng):
    """Return arguments, (N, 7): ordinary, far away, and with NaN, infinities and ties."""
    points = rng.normal(0, 2, (24, 7))
    points[4:10] *= 10 ** rng.uniform(-6, 8, (6, 7))
    points[10:] = np.where(rng.random((14, 7)) < 0.45, rng.choice(SPECIAL, (14, 7)), points[10:])
    return points


class Outcome(NamedTuple):
    source: str
    refusal: str = ""
    n_compared: int = 0
    n_unsteady: int = 0  # results that differ, but as much as rounding moves Python's own
    n_at_poles: int = 0  # results that differ where a pole is hit exactly; see `_hits_pole`
    differences: tuple = ()


def _close(a, b):
    return np.isclose(a, b, rtol=1e-9, atol=1e-9, equal_nan=True)


def _is_unsteady(function, point, wanted, actual, rng):
    """Return which results move as far as the tape's did when the arguments move by rounding."""
    moved = np.zeros(len(wanted), dtype=bool)
    for _ in range(40):
        nudged = point * (1 + 1e-14 * rng.normal(size=7) * (point != np.rint(point)))
        other = function(**_variables(nudged)).astype(float)
        moved |= ~_close(other, wanted) & ~(10 * abs(other - wanted) < abs(actual - wanted))
    return moved


def _hits_pole(draft, point, result):
    """Return whether a result rests on the sign of a zero or a NaN, or on a power of -inf."""
    poles = {"divide": (1, [0]), "floor_divide": (1, [0]), "power": (0, [0, -np.inf])}
    poles |= {"copysign": (1, [0, np.nan]), "arctan2": (0, [0])}
    for node in reachable([draft.results[result]]):
        if node.operation in poles:
            place, values = poles[node.operation]
            operand = draft._replace(results=[node.operands[place]]).values(point[:, None])
            if np.isclose(operand, values, rtol=0, atol=0, equal_nan=True).any():
                return True
    return False


def compare(seed):
    """Trace one function, with no check that could hide a fault, and compare it with Python."""
    rng = np.random.default_rng(seed)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        source = random_source(rng)
        exec(source, names := NAMES | {"__name__": "generated"})
        function, points = names["f"], random_points(rng)
        try:
            draft = trace(function, lambda values, f: f(**values), _variables(points[0]))
        except TracingError as error:
            return Outcome(source, str(error))
        leaves = Graph().leaves("argument", 7)
        on_tape = evaluate(draft.copied(leaves), leaves, points.T).T
        n_compared, n_unsteady, n_at_poles, differences = 0, 0, 0, []
        for point, actual in zip(points, on_tape, strict=True):
            wanted = function(**_variables(point)).astype(float)
            # A dropped zero term may turn a NaN that nothing tests into a number.
            as_written = draft.values(point[:, None])[:, 0] if np.isnan(wanted).any() else actual
            differs = ~_close(actual, wanted) & ~(np.isnan(wanted) & np.isnan(as_written))
            n_compared += len(wanted)
            if differs.any():
                unsteady = differs & _is_unsteady(function, point, wanted, actual, rng)
                n_unsteady += int(unsteady.sum())
                for k in np.flatnonzero(differs & ~unsteady):
                    if _hits_pole(draft, point, k):
                        n_at_poles += 1
                    else:
                        differences.append((point.tolist(), k, actual[k], wanted[k]))
    return Outcome(source, "", n_compared, n_unsteady, n_at_poles, tuple(differences))
