"""Run a function under trace and read Jacobians off the result."""

import inspect
import math
import operator
from collections.abc import Callable, Sequence

import numpy as np

import mest.derivatives.composites  # noqa: F401  (registers the traced NumPy functions)
from mest._products import pieces
from mest._typing import Array, Raw
from mest.derivatives import reshaping
from mest.derivatives.blame import blame, place_of_error
from mest.derivatives.record import Trace
from mest.derivatives.terms import Source, Term, Untraceable, as_slice, box_slices, check_dense_size
from mest.derivatives.traced import Parameters, Traceable, Traced, lift, value_of

_SIZE = operator.attrgetter("size")


def trace(func: Callable[[Raw], Raw], params: Array, with_doubts: bool = False) -> Traced:
    """Evaluate `func` with its derivative, or raise `Untraceable` with the reason."""
    k = len(params)
    first = Trace(k, None, 4 * k, {} if with_doubts else None)
    try:
        return _run(func, params, first)
    except Untraceable:
        if not first.met_dot:
            raise
    return _run(func, params, Trace(k, None, 4 * k, {} if with_doubts else None, follows_dot=True))


def _run(func: Callable[[Raw], Raw], params: Array, record: Trace) -> Traced:
    record.caller = inspect.currentframe()
    stand_in = Parameters(params, np.arange(record.k), record, {})
    try:
        result = lift(func(stand_in))
        if not isinstance(result, Traced):
            result = stand_in.like(value_of(result), [])
    except Untraceable:
        raise
    except Exception as error:
        # A real fault in `func` comes up again, with its own traceback, in a plain evaluation.
        cause = f"an operation that cannot be followed ({type(error).__name__})"
        raise Untraceable(record.stopped_by or blame(cause, place_of_error(error))) from error
    finally:
        record.caller = None
    if record.stopped_by:
        raise Untraceable(record.stopped_by)
    return result


def full_jacobian(x: Traced) -> Array:
    """The derivative written out, of shape (*x.shape, k)."""
    return _write_out(x.terms, x.shape, x.trace.k)


def row_jacobians(x: Traced, rows: Array) -> Array:
    """The derivatives of some rows of `x`."""
    terms = reshaping.take(x.terms, x.shape, 0, rows)
    return _write_out(terms, (len(rows), *x.shape[1:]), x.trace.k)


def row_factors(x: Traced) -> tuple[Array, Array] | None:
    """If every row's derivative is an outer product: its two factors, (n, q) and (n, k)."""
    if not x.terms:
        return None
    source, (n, q) = x.terms[0].source, x.shape
    is_index = source.basis.shape[:2] == (n, 1)
    if not (is_index and np.array_equal(source.columns, np.arange(x.trace.k))):
        return None
    if any(term.source is not source or term.box[0] for term in x.terms):
        return None
    if len(x.terms) == 1 and not x.terms[0].box[1]:
        return np.broadcast_to(x.terms[0].coefficient(), (n, q)), source.basis[:, 0]
    left = np.zeros((n, q), order="F")
    for term in x.terms:
        left[box_slices(term.box)] += term.coefficient()
    return left, source.basis[:, 0]


def stack_rows(vectors: Sequence[Traceable], positions: Array, n: int, scales: Array) -> Traceable:
    """Many short vectors, scaled, as the given rows of an (n, q) array of zeros."""
    value = np.zeros((n, vectors[0].size))
    value[positions] = np.array([value_of(vector) for vector in vectors]) * scales[:, None]
    traced = [(row, s, v) for row, s, v in zip(positions, scales, vectors) if isinstance(v, Traced)]
    if not traced:
        return value
    first = traced[0][2]
    check_dense_size((*value.shape, first.trace.k))
    basis = np.zeros((*value.shape, first.trace.k))
    for row, scale, vector in traced:
        basis[row] = scale * full_jacobian(vector)
    return first.like(value, [Term.of(basis, np.arange(first.trace.k))])


def _write_out(terms: list[Term], shape: tuple[int, ...], k: int) -> Array:
    jacobian = np.zeros((*shape, k))
    for term in terms:
        region = jacobian[box_slices(term.box)]
        region[..., as_slice(term.source.columns)] += term.block()
    return jacobian


def summed_jacobian(x: Traced, weights: Array | None) -> Array:
    """The derivative (q, k) of the weighted column sums of an (n, q) array."""
    jacobian = np.zeros((x.shape[1], x.trace.k))
    by_source: dict[Source, list[Term]] = {}
    for term in x.terms:
        if weights is not None:
            term = term.times(weights[:, None], defer=True)
        basis = term.source.basis
        if term.box[0] is None and basis.shape[0] > 1 and basis.shape[1] == 1:
            by_source.setdefault(term.source, []).append(term)
        else:
            (summed,) = reshaping.total([term], x.shape, 0)
            equations = box_slices(term.box)[1]
            jacobian[equations, as_slice(term.source.columns)] += summed.block()[0]
    for source, terms in by_source.items():
        _add_products(jacobian, source, terms)
    return jacobian


def _add_products(jacobian: Array, source: Source, terms: list[Term]) -> None:
    """Add `coefficient.T @ basis` for terms that share a linear predictor, in one product."""
    basis = source.basis[:, 0]
    spans = [term.box[1] or (0, len(jacobian)) for term in terms]
    widths = [
        1 if all(f.shape[1] == 1 for f in t.factors) else b - a for t, (a, b) in zip(terms, spans)
    ]
    products = np.zeros((sum(widths), basis.shape[1]))
    for rows in pieces(len(basis), *products.shape):
        products += _piece_product(terms, rows, basis[rows])
    offset, columns = 0, as_slice(source.columns)
    for (first, last), width in zip(spans, widths):
        jacobian[first:last, columns] += products[offset : offset + width]
        offset += width


def _piece_product(terms: list[Term], rows: slice, basis: Array) -> Array:
    parts = [[f if len(f) == 1 else f[rows] for f in term.factors] for term in terms]
    result = (
        _coefficients([_plain_product(t.scale, p) for t, p in zip(terms, parts)], basis) @ basis
    )
    if math.isfinite(result.sum()):
        return result
    # Again, but so that a zero coefficient silences whatever its row holds.
    careful = [t._replace(factors=tuple(p)).coefficient() for t, p in zip(terms, parts)]
    coefficients, bad = _coefficients(careful, basis), ~np.isfinite(basis)
    result = coefficients @ np.where(bad, 0.0, basis)
    return np.where((coefficients != 0) @ bad, np.nan, result)


def _plain_product(scale: float, factors: list[Array]) -> Array:
    if not factors:
        return np.array([[scale]])
    smallest, *others = sorted(factors, key=_SIZE)
    return math.prod(others, start=scale * smallest)


def _coefficients(blocks: list[Array], basis: Array) -> Array:
    n = len(basis)
    rows = [b.T if len(b) == n else np.repeat(b.T, n, axis=1) for b in blocks]
    return rows[0] if len(rows) == 1 else np.concatenate(rows)
