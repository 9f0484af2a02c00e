"""The sums that fitting needs, from one pass over the partitions each."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import cast

import numpy as np

from mest._typing import Array, Raw
from mest.binding.problem import ModelProblem, Summand
from mest.covariance.components import NoTerms, UnitSummary, UnitTerms
from mest.exceptions import DataError
from mest.fitting.contract import Problem
from mest.fitting.gathering import count_columns
from mest.fitting.probing import constant_equations
from mest.fitting.providers import (
    PartialSums,
    Provider,
    Sums,
    check_rowwise,
    describe_nonfinite,
    provider_of,
)
from mest.partitioned import unit_sums
from mest.partitioned.partitions import Partitions, T
from mest.partitioned.running import run


class DaskTerms(NoTerms):
    """Single units stay on the workers, but clustered sums can be asked for."""

    def __init__(self, provider: DaskProvider, params: Array) -> None:
        super().__init__(
            "the rows are in a Dask DataFrame, where cov_type must be HC0, HC1, CR1 or cluster."
        )
        self.provider, self.params = provider, params

    def constant_equations(self, params: Array) -> Array:
        return self.provider.on_rows(lambda part: constant_equations(part.problem, params))

    def tag_moments(self, params: Array, scales: Array, labels: Array | str | None) -> Array:
        columns = [] if labels is None else np.atleast_1d(labels).tolist()
        moments = partial(
            unit_sums.partition_tag_moments, params=params, scales=scales, columns=columns
        )
        return np.sum(self.provider.map(moments, columns), axis=0)


def _prepared(
    func: Callable[[ModelProblem], T],
    options: dict[str, Raw],
    shared: dict[str, object],
    anchor: Array | None,
    problem: ModelProblem,
) -> T:
    problem = problem.configured(options).changed(**shared)
    return func(problem if anchor is None else problem.anchored(anchor))


def _sums(problem: ModelProblem, params: Array, method: str | None) -> PartialSums:
    sums = provider_of(problem, len(params)).sums(params, method)
    return PartialSums(sums.total, sums.squares, sums.jacobian if method else 0.0, sums.has_steps)


def _checked_sums(problem: ModelProblem, params: Array) -> PartialSums:
    check_rowwise(problem, params)
    return _sums(problem, params, None)


def _meat(problem: ModelProblem, params: Array) -> tuple[Array, Array]:
    return provider_of(problem, len(params)).meat(params, None)[0], _counts(problem, len(params))


def _counts(problem: ModelProblem, k: int) -> Array:
    return np.array([column.sum() for column in count_columns(problem, k)])


def _root_sums(
    problem: ModelProblem, params: Array, method: str, wanted: Summand | None
) -> tuple[PartialSums, Array, Array | None]:
    """The sums with the meat of ungrouped rows, the counts, and the total that is `wanted`."""
    provider = provider_of(problem, len(params))
    provider.is_at_root = True
    own = provider.sums(params, method)
    sums = PartialSums(own.total, own.squares, own.jacobian, own.has_steps)
    if not problem.sample.is_grouped and np.isfinite(own.total).all():
        sums.meat = provider.meat(params, own)[0]
    return sums, _counts(problem, len(params)), wanted and provider.add_up(wanted)


class DaskProvider(Provider):
    holds_rows = is_lazy = False
    # Reading the data costs more than a Jacobian, so every pass should give one.
    secant_rate = 0.0
    # Set with the meat: the rows and units that have weight, in the fit and then in each stage.
    _tally: Array
    problem: ModelProblem

    def __init__(
        self,
        problem: ModelProblem,
        shared: dict[str, object] | None = None,
        anchor: Array | None = None,
    ) -> None:
        super().__init__(problem)
        self._partitions = cast(Partitions, problem.partitions)
        self._shared, self._anchor = shared or {}, anchor
        self._added: dict[Summand, Array] = {}
        census = self._partitions.census
        self.nobs = int(census.nobs)
        self._weight_ratio = census.weight**2 / census.squared_weight

    @property
    def n_dropped(self) -> int:
        return self._partitions.census.n_dropped

    def prepare(self, func: Callable[[ModelProblem], T]) -> Callable[[ModelProblem], T]:
        """`func` for a partition's model, once that is in the same state as this provider's."""
        return partial(_prepared, func, dict(self.problem.fit_options), self._shared, self._anchor)

    def map(self, func: Callable[[ModelProblem], T | None], extra: Sequence[str] = ()) -> list[T]:
        return [
            result
            for result in run(self._partitions.tasks(self.prepare(func), extra))
            if result is not None
        ]

    def add_up(self, func: Summand) -> Array:
        if func in self._added:
            return self._added.pop(func)
        k = len(self.problem.param_names or (None,))
        return np.sum(self.map(lambda problem: provider_of(problem, k).add_up(func)), axis=0)

    def anchored(self, params: Array) -> Provider:
        if self._anchor is not None:
            return self
        shared = self.problem.shared_parts(self, params)
        other = DaskProvider(self.problem.changed(**shared), shared, params)
        other.is_at_root = self.is_at_root
        return other

    def of(self, problem: Problem) -> Provider:
        self.problem.require_rows("smooth_psi")
        return self

    def sums(self, params: Array, method: str | None = None) -> Sums:
        if method is None or not self.is_at_root:
            return PartialSums.add(self.map(partial(_sums, params=params, method=method)))
        wanted = self.problem.summand_to_describe(params)
        gather = partial(_root_sums, params=params, method=method, wanted=wanted)
        sums, counts, added = zip(*self.map(gather))
        self._count_rows_as_units(counts)
        if wanted is not None:
            self._added[wanted] = np.sum(added, axis=0)
        return PartialSums.add(sums)

    def _count_rows_as_units(self, counts: Sequence[Array]) -> None:
        self._tally = np.column_stack([np.sum(counts, axis=0)] * 2)

    def _check_rowwise(self, params: Array) -> None:
        """Halves of the rows can share a minimum or a mean that the partitions do not."""
        whole, parts = self._partitions.together_and_apart(
            self.prepare(partial(_checked_sums, params=params)),
            self.prepare(partial(_sums, params=params, method=None)),
            most=4,
        )
        if whole is None:
            return
        difference = np.abs(sum(part.total for part in parts) - whole.total)
        if (difference > 1e-6 * np.sqrt(whole.squares)).any():
            raise DataError(
                "The model is declared rowwise, but psi on a partition changes with the rows of "
                "the others. Put any mean, minimum or lag in a column first."
            )

    def meat(self, params: Array, sums: Sums | None) -> tuple[Array, Array | None]:
        if not self.problem.traits.analytic:
            self._check_rowwise(params)
        if isinstance(sums, PartialSums) and sums.meat is not None:
            return sums.meat, None
        if self.problem.sample.units.codes is None:
            meats, counts = zip(*self.map(partial(_meat, params=params)))
            self._count_rows_as_units(counts)
            return np.sum(meats, axis=0), None
        meat, self._tally = self.cluster_meats(params, None, [(0,)])[0,]
        return meat, None

    def cluster_meats(
        self, params: Array, columns: list[str] | None, way_sets: list[tuple[int, ...]]
    ) -> unit_sums.Meats:
        rows = self.prepare(partial(unit_sums.labelled_rows, params=params, columns=columns))
        return unit_sums.meats(self._partitions.tasks(rows, columns or ()), way_sets, len(params))

    def unit_summary(self) -> UnitSummary:
        return UnitSummary(int(self._tally[0, 1]), self.problem.sample.units.codes is not None)

    def tallies(self) -> Array:
        return self._tally

    def unit_terms(self, terms: UnitTerms, params: Array) -> UnitTerms:
        return DaskTerms(self, params)

    def on_rows(self, func: Callable[[Provider], T]) -> T:
        return self._partitions.on_largest(self.prepare(lambda problem: func(Provider(problem))))

    def on_some_rows(self, func: Callable[[Provider], T]) -> T:
        k = len(self.problem.param_names or (None,))
        on_share = self.prepare(lambda problem: provider_of(problem, k).on_some_rows(func))
        return self._partitions.on_largest(on_share)

    def describe_nonfinite(self, params: Array, names: list[str]) -> str | None:
        return next(iter(self.map(partial(describe_nonfinite, params=params, names=names))), None)
