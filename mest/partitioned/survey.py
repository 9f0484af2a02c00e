"""A survey's design on Dask, where the columns of each row say where it belongs."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mest._products import weighted_cross
from mest._typing import Array, Raw
from mest.binding.problem import ModelProblem
from mest.covariance import survey
from mest.covariance.components import Sandwich
from mest.covariance.estimability import Way
from mest.covariance.result import Covariance
from mest.data.columns import is_dask
from mest.data.survey import Placement, SurveyDesign
from mest.data.units import indicator
from mest.exceptions import DataError
from mest.fitting.contract import Problem
from mest.fitting.evaluation import Evaluation
from mest.fitting.gathering import row_counts
from mest.fitting.providers import provider_of
from mest.partitioned.partitions import require_columns
from mest.partitioned.provider import DaskTerms
from mest.partitioned.running import DaskFrame
from mest.surveys.attaching import NEST_GROUPS, NO_COUNTS, OTHER_WEIGHTS
from mest.surveys.directory import KEYS, cell_labels, find_cells
from mest.surveys.survey import parts_of


def _label_columns(design: SurveyDesign) -> list[str]:
    assert design.directory is not None
    return [name for role, name in design.directory.columns.items() if role in KEYS]


def design_for(
    given: Raw, data: DaskFrame, aligned: dict[str, Raw]
) -> tuple[SurveyDesign | None, dict[str, Raw], list[str]]:
    """The design, the row-aligned keywords under it, and the other columns that it needs."""
    if given is None:
        return None, aligned, []
    design = parts_of(given)[0]
    if design.directory is None:
        raise DataError(
            "The model's data are on Dask, but the Survey's are in memory. Make the Survey of the "
            "Dask DataFrame, with the design given as columns."
        )
    columns, labels = design.directory.columns, _label_columns(design)
    require_columns(data, list(columns.values()))
    if "freq_weights" in aligned:
        raise DataError(NO_COUNTS)
    weights = aligned.get("weights")
    if weights is not None and not (isinstance(weights, str) and weights == columns.get("weights")):
        raise DataError(OTHER_WEIGHTS)
    if "groups" in aligned:
        _check_nested(data, aligned["groups"], design)
    own = {"weights": columns["weights"]} if "weights" in columns else {}
    return design, aligned | own, labels


def _check_nested(data: DaskFrame, groups: Raw, design: SurveyDesign) -> None:
    import dask

    if design.is_clustered:
        if isinstance(groups, str) and groups not in data.columns and groups == data.index.name:
            groups = data.index.to_series()
        elif not is_dask(groups):
            require_columns(data, [groups])
            groups = data[groups]
        pairs = data[_label_columns(design)].assign(**{"(group)": groups}).drop_duplicates()
        n_pairs, n_groups = dask.compute(pairs["(group)"].count(), pairs["(group)"].nunique())
        if n_pairs == n_groups:
            return
    raise DataError(f"groups conflict with survey=: some lie in several PSUs. {NEST_GROUPS}")


def placed(problem: ModelProblem, design: SurveyDesign | None) -> ModelProblem:
    if design is not None:
        problem.sample = replace(problem.sample, survey=Placement(design))
    return problem


class _Sums(NamedTuple):
    """Of one partition, by the PSUs that it has rows in, or without PSUs by strata.

    Attributes:
        counts, weights: For the whole fit and then for each stage.
        squares: Σ ψψᵀ, each times its stratum's factor.
        independent: Σ ψψᵀ, each over its weight.
    """

    cells: Array
    totals: Array
    counts: Array
    weights: Array
    squares: Array | float
    independent: Array


def _sums(problem: Problem, params: Array, design: SurveyDesign) -> _Sums:
    assert design.directory is not None
    sample, blocks = problem.sample, provider_of(problem, len(params)).blocks
    weights, counts = sample.row_weights, row_counts(problem, len(params))
    rows = np.concatenate([Evaluation(block, params).rows for block in blocks])
    rows[weights == 0] = 0.0
    found = find_cells(design.directory, cell_labels(sample.rows, design.directory.columns))
    cells, codes = np.unique(found, return_inverse=True)
    by_cell, factors = indicator(codes, len(cells)), survey.stratum_factors(design)
    squares: Array | float = 0.0
    if not design.is_clustered:
        squares = weighted_cross(rows, weights**2 * factors[design.strata[found]], rows)
    totals, sizes = (by_cell @ (values * weights[:, None]) for values in (rows, counts))
    return _Sums(
        cells, totals, by_cell @ counts, sizes, squares, weighted_cross(rows, weights, rows)
    )


def design_covariance(components: Sandwich, design: SurveyDesign) -> Covariance:
    terms, directory = components.terms, design.directory
    assert isinstance(terms, DaskTerms) and directory is not None
    labels = _label_columns(design)
    parts = terms.provider.map(partial(_sums, params=terms.params, design=design), labels)
    cells, totals, counts, weights, squares, independent = zip(*parts)
    by_cell = indicator(np.concatenate(cells), len(directory.cells))
    totals, counts, weights = (by_cell @ np.concatenate(v) for v in (totals, counts, weights))
    known = directory.cells[["rows", "weight"]].to_numpy(float)
    if (np.column_stack([counts[:, 0], weights[:, 0]]) > known * (1 + 1e-6)).any():
        raise DataError(
            "The rows do not match the survey design's: some strata or PSUs have more rows or more "
            "weight in the model than in the design. Make the Survey of the whole sample, after "
            "any edits."
        )
    if design.is_clustered:
        meat = survey.between_psus(design, totals)
        way = Way(totals.T @ totals, int(np.count_nonzero(counts[:, 0])), "PSU", np.array(labels))
    else:
        totals = indicator(design.strata, len(design.sizes)) @ totals
        means, factors = survey.stratum_means(design, totals), survey.stratum_factors(design)
        meat = sum(squares) - weighted_cross(totals, factors, means)
        way = Way(components.meat, components.n_units, "row")
    domains = [
        survey.Domain(np.bincount(design.strata, own) > 0, own.sum(), own.sum())
        for own in weights.T
    ]
    # A group's rows may lie in several partitions, so its own sum is not at hand.
    by_unit = None if components.units.grouped else np.sum(independent, axis=0)
    return survey.assemble(components, design, meat, way, domains, by_unit)
