"""The linearised variance under a survey's design (Binder 1983), and what results report of it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mest._products import weighted_cross
from mest._typing import Array
from mest.covariance.components import Sandwich
from mest.covariance.estimability import Way
from mest.covariance.result import Covariance, DesignDegrees, DesignReport
from mest.covariance.stages import inflated
from mest.data.sample import Sample
from mest.data.survey import Calibration, SurveyDesign
from mest.exceptions import DataError, MestError
from mest.solvers.linear import invert


class Domain(NamedTuple):
    """The units that have weight, in a whole fit or in one stage.

    Attributes:
        strata: A mask of those that hold any.
        population: The sum of the units' weights, and `rows` that of their rows'.
    """

    strata: Array
    population: float
    rows: float


def _sum_by(table: Array, codes: Array, count: int) -> Array:
    return np.array([np.bincount(codes, column, count) for column in table.T]).T


def stratum_factors(design: SurveyDesign) -> Array:
    """(1 − f) n / (n − 1). A lonely PSU has 1 − f, or nothing if it was certain."""
    sizes = design.sizes
    alone = float(design.lonely == "adjust")
    return (1 - design.fractions) * np.where(sizes > 1, sizes / np.maximum(sizes - 1, 1), alone)


def stratum_means(design: SurveyDesign, totals: Array) -> Array:
    """Over the PSUs. A lonely one is compared with the mean of them all, which is zero."""
    return totals * ((design.sizes > 1) / design.sizes)[:, None]


def between_psus(design: SurveyDesign, totals: Array) -> Array:
    means = stratum_means(design, _sum_by(totals, design.strata, len(design.sizes)))
    centred = totals - means[design.strata]
    return weighted_cross(centred, stratum_factors(design)[design.strata], centred)


def _residuals(scores: Array, step: Calibration) -> Array:
    """Less the part that the calibration holds fixed."""
    inverse = invert(weighted_cross(step.exog, step.before, step.exog)).matrix
    slopes = inverse @ (step.exog.T @ (scores / step.ratios[:, None]))
    return scores - (step.before * step.ratios)[:, None] * (step.exog @ slopes)


def _per_weight(design: SurveyDesign, values: Array) -> Array:
    return (values.T / np.where(design.weights > 0, design.weights, np.inf)).T


def _finest_scores(components: Sandwich, sample: Sample, heads: Array) -> tuple[Array, Array]:
    """Scores with their rows in the design: the units', if their rows are all treated alike."""
    assert sample.survey is not None
    design, rows, codes = sample.survey.design, sample.survey.positions, sample.units.codes
    if codes is None:
        return components.scores, heads
    columns: Iterable[Array] = (column for step in design.calibrations for column in step.exog.T)
    if design.replicates is not None:
        columns = (_per_weight(design, column) for column in design.replicates.weights.T)
    if all(np.allclose(column[rows], column[heads[codes]], 1e-9, 1e-12) for column in columns):
        return components.scores, heads
    try:
        scores = components.terms.row_scores()
    except MestError as error:
        raise DataError(
            "The design's calibration or replicate weights vary within the model's groups, which "
            f"needs the psi of their rows. {error} Leave groups= out if the model allows."
        ) from None
    return np.nan_to_num(scores), rows


def _domain(design: SurveyDesign, psus: Array, weights: Array, sizes: Array) -> Domain:
    counts = np.bincount(design.strata[psus], minlength=len(design.sizes))
    return Domain(counts > 0, float(weights.sum()), float(weights @ sizes))


def survey(components: Sandwich, sample: Sample) -> Covariance:
    """With replicate weights, the variance of the sums of psi over the replicates."""
    placement, units, scores = sample.survey, sample.units, components.scores
    assert placement is not None
    design, heads, weights = placement.design, placement.positions, placement.weights
    sizes = np.ones(len(units))
    if units.codes is not None:  # a row of each unit stands for it
        heads, sizes = (
            np.zeros(len(units), dtype=int),
            np.maximum(units.sum(np.ones(len(heads))), 1),
        )
        heads[units.codes], weights = placement.positions, units.sum(weights) / sizes
    psus = design.psus[heads]
    totals = _sum_by(scores, psus, len(design.strata))
    way = Way(components.meat, components.n_units, "cluster" if sample.is_grouped else "row")
    if design.is_clustered:
        way = Way(totals.T @ totals, int(np.count_nonzero(np.bincount(psus))), "PSU", psus)
    if design.replicates is not None:
        finest, rows = _finest_scores(components, sample, heads)
        unweighted = _per_weight(design, _sum_by(finest, rows, len(design.weights)))
        changes = design.replicates.weights.T @ unweighted - design.weights @ unweighted
        meat = weighted_cross(changes, design.replicates.coefficients, changes)
    else:
        if design.calibrations:
            finest, rows = _finest_scores(components, sample, heads)
            residuals = _sum_by(finest, rows, len(design.weights))
            # By the chain rule, the last adjustment is undone first.
            for step in reversed(design.calibrations):
                residuals = _residuals(residuals, step)
            totals = _sum_by(residuals, design.psus, len(design.strata))
        meat = between_psus(design, totals)
    domains = [
        _domain(design, *(v if mask is None else v[mask] for v in (psus, weights, sizes)))
        for mask in (components.present, *(stage.present for stage in components.stages))
    ]
    independent = weighted_cross(scores, 1 / np.where(weights > 0, weights, np.inf), scores)
    return assemble(components, design, meat, way, domains, independent)


def _simple_random(
    components: Sandwich, design: SurveyDesign, domains: Sequence[Domain], independent: Array | None
) -> list[Array | None]:
    """The covariance if as many units were drawn at random: with replacement, and without."""
    if independent is None:
        return [None, None]
    stages = components.stages
    counts = np.array([stage.n_units for stage in stages])
    sizes = np.array([domain.population for domain in domains])
    return [
        components.sandwich(inflated(independent, stages, left / np.maximum(counts - 1, 1)))
        if (left > 1e-9 * sizes).all()
        else None
        for left in (sizes, (sizes - counts) * design.is_inflated)
    ]


def _facts(design: SurveyDesign, whole: Domain) -> dict[str, str]:
    facts = {}
    if design.has_psus:
        facts["Strata"] = f"{whole.strata.sum():,}"
        facts["PSUs"] = f"{design.sizes[whole.strata].sum():,}"
    if design.replicates is not None:
        facts["Replicates"] = f"{len(design.replicates.names):,}"
    facts["Population size"] = f"{design.population:,.0f}"
    if not np.isclose(whole.rows, design.population, 1e-9, 0):
        facts["Domain size"] = f"{whole.rows:,.0f}"
    return facts | {"Design df": f"{design.df(whole.strata):,}"}


def _notes(design: SurveyDesign, whole: Domain, way: Way) -> list[str]:
    notes, df = [], design.df(whole.strata)
    if absent := np.count_nonzero(~whole.strata):
        notes.append(
            f"The counts of strata and PSUs, and the degrees of freedom, leave out {absent:,} of "
            f"the design's {len(design.sizes):,} strata, in which the model has no rows."
        )
    if design.is_clustered and way.n_clusters - whole.strata.sum() < min(df / 2, 20):
        notes.append(
            f"The model's rows lie in only {way.n_clusters:,} of the PSUs, so {df:,} degrees of "
            "freedom overstate what is known of the variance, and the intervals may be too short."
        )
    lonely = np.count_nonzero((design.sizes == 1) & (design.fractions < 1) & whole.strata)
    if lonely and design.replicates is None:
        does = (
            "are compared with the whole sample" if design.lonely == "adjust" else "add no variance"
        )
        notes.append(f"Strata with one PSU, of which there are {lonely:,}, {does}.")
    return notes


def assemble(
    components: Sandwich,
    design: SurveyDesign,
    meat: Array,
    way: Way,
    domains: Sequence[Domain],
    independent: Array | None,
) -> Covariance:
    """From sums over the rows, wherever those are.

    `domains` are of the whole fit and then of each stage. `independent` is the sum of the units'
    ψψᵀ, each over its weight.
    """
    whole, by_stage = domains[0], np.array([float(design.df(d.strata)) for d in domains[1:]])
    if by_stage.min() < 1:
        raise DataError(
            "The rows lie only in strata with one PSU, which leave no degrees of freedom for a "
            "variance. Widen the domain, or merge those strata with others."
        )
    df = np.full(len(meat), float(design.df(whole.strata)))
    for stage, own in zip(components.stages, by_stage):
        df[stage.span] = own
    kind = "linearised" if design.replicates is None else f"{design.replicates.method} replicates"
    # Without known PSUs, nothing tells a variance that the design removes from one that it hides.
    is_judged = design.has_psus or bool(design.calibrations)
    report = DesignReport(
        _facts(design, whole),
        components.sandwich(way.meat) if is_judged else None,
        *_simple_random(components, design, domains[1:], independent),
    )
    return Covariance(
        components.sandwich(meat),
        f"survey ({kind}{', calibrated' * bool(design.calibrations)})",
        by_stage,
        DesignDegrees(df),
        _notes(design, whole, way),
        [way],
        design=report,
    )
