"""What a fit asks of a Dask DataFrame, and what it may not."""

import contextlib
from collections.abc import Callable

import numpy as np

from mest._progress import reporting
from mest._typing import Raw
from mest.binding.problem import ModelProblem
from mest.covariance import basic, cluster, survey
from mest.covariance.components import Sandwich
from mest.covariance.result import Covariance
from mest.data.sample import Sample
from mest.exceptions import DataError
from mest.fitting.choice import OWN_UNITS, CovarianceChoice
from mest.fitting.contract import Problem
from mest.partitioned.partitions import Partitions, T
from mest.partitioned.provider import DaskProvider, DaskTerms
from mest.partitioned.survey import design_covariance
from mest.partitioned.unit_sums import Meats

_FROM_SUMS = (basic.hc0, basic.hc1, basic.cr1, cluster.cluster, survey.survey)


def watching(
    problem: Problem, choice: CovarianceChoice, progress: bool | None
) -> contextlib.AbstractContextManager[object]:
    """Show the progress of the work inside, and on Dask check what was asked for."""
    if problem.partitions is None:
        return contextlib.nullcontext() if progress is None else reporting(progress)
    if choice.resampling:
        raise _unavailable(choice.cov_type)
    if choice.estimator(problem.sample) not in (*_FROM_SUMS, None):
        raise _unavailable(choice.cov_type)
    if problem.traits.overidentified:
        raise DataError("GMM (overidentified=True) is not available on Dask.")
    return reporting(progress)


def _without_rows(problem: ModelProblem) -> ModelProblem:
    return problem.take(slice(0, 0)).changed(sample=Sample.empty(problem.sample.is_grouped))


class DaskRows(Partitions):
    def template(self) -> ModelProblem:
        """The problem that stands for all partitions: one without rows is all that comes back."""
        return self.on_largest(_without_rows).changed(partitions=self)

    def provider(self, problem: ModelProblem) -> DaskProvider:
        return DaskProvider(problem)

    def on_sample(self, problem: ModelProblem, func: Callable[[Problem], T]) -> T | None:
        """`func` on one partition, or where sorting makes that fail, on a slice of each."""
        prepared = self.provider(problem).prepare(func)
        result = self.on_largest(prepared)
        return self.on_slices(prepared) if result is None and len(self.frames()) > 1 else result

    def dependent_covariance(
        self, estimator: Callable[..., Covariance], components: Sandwich, options: dict[str, Raw]
    ) -> Covariance:
        if estimator is survey.survey:
            return design_covariance(components, options["sample"].survey.design)
        terms, groups = components.terms, options.get("groups")
        if estimator is not cluster.cluster:
            raise _unavailable("HAC")
        if groups is OWN_UNITS:
            counts = [components.n_units, *(stage.n_units for stage in components.stages)]
            meats: Meats = {(0,): (components.meat, np.array(counts))}
            columns: list[Raw] = [None]
        elif components.units.grouped:
            raise DataError(
                "On Dask, give the clusters either as the model's groups or in cov_kwds, not both."
            )
        else:
            assert isinstance(terms, DaskTerms)
            columns = list(groups) if isinstance(groups, list | tuple) else [groups]
            tallied = terms.provider.cluster_meats(
                terms.params, columns, cluster.subsets(len(columns))
            )
            meats = {ways: (meat, tally[:, 1]) for ways, (meat, tally) in tallied.items()}
        return cluster.combine_ways(components, meats, options.get("use_correction", True), columns)


def _unavailable(cov_type: object) -> DataError:
    return DataError(
        f"cov_type={cov_type!r} is not available on Dask. Use 'HC0', 'HC1', 'CR1' or 'cluster', "
        "or fit the model to data.compute()."
    )
