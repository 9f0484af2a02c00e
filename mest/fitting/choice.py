"""Apply a `cov_type` to an estimate, lining up the labels in `cov_kwds` with its units."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.covariance import basic, cluster, corrections, hac, survey
from mest.covariance.alone import as_when_alone
from mest.covariance.components import Sandwich
from mest.covariance.definiteness import check_definite
from mest.covariance.estimability import assess
from mest.covariance.refits import RESAMPLING
from mest.covariance.registry import (
    DEPENDENT_UNITS,
    CovType,
    check_resampling,
    check_unit_count,
    find_estimator,
    from_function,
)
from mest.covariance.result import Covariance, Way
from mest.covariance.stages import RECOMMENDED
from mest.data.columns import factorize, snapshot, to_pandas
from mest.data.labels import warn_about_near_duplicates
from mest.data.rows import Rows
from mest.data.sample import Sample
from mest.data.times import time_order
from mest.exceptions import DataError, warn
from mest.fitting.contract import Problem


@dataclass
class CovarianceChoice:
    """The arguments of `fit` that bear on inference, checked before any work is done."""

    cov_type: CovType = "HC0"
    cov_kwds: Raw = None
    use_t: bool | None = None

    def __post_init__(self) -> None:
        if self.cov_kwds is not None and not isinstance(self.cov_kwds, dict):
            raise DataError(f"cov_kwds must be a dict, not {type(self.cov_kwds).__name__}.")
        if self.use_t not in (None, True, False):
            raise DataError(f"use_t must be True, False or None, not {self.use_t!r}.")
        self.cov_kwds = {name: snapshot(value) for name, value in (self.cov_kwds or {}).items()}

    @classmethod
    def of(
        cls,
        sample: Sample,
        cov_type: CovType | None = None,
        cov_kwds: Raw = None,
        use_t: bool | None = None,
    ) -> Self:
        """With the sample's own covariance in place of None."""
        default = "HC0" if sample.survey is None else "survey"
        return cls(default if cov_type is None else cov_type, cov_kwds, use_t)

    def follows_design(self, sample: Sample) -> bool:
        return sample.survey is not None and self.estimator(sample) in _BY_DESIGN

    @property
    def resampling(self) -> str | None:
        """The jackknife or the bootstrap, for which `estimator` and `apply` give the sandwich."""
        name = str(self.cov_type).casefold()
        return name if name in RESAMPLING else None

    def links_units(self, problem: Problem) -> bool:
        """Whether it allows for dependence between the units that a refit would resample."""
        sample = problem.sample
        if sample.survey is not None or problem.partitions is not None:
            return False
        if (estimator := self.estimator(sample)) is not cluster.cluster:
            return estimator in DEPENDENT_UNITS
        if (groups := self.cov_kwds.get("groups")) is None:
            return False
        ways = (
            _unit_codes(problem, way, "groups", estimator)
            for way in split_ways(groups, sample.rows)
        )
        return any(len(np.unique(codes)) < len(codes) for codes in ways)

    def options(self, sample: Sample) -> dict[str, Raw]:
        """`cov_kwds`, where clusters default to the model's own groups."""
        if self.resampling:
            return {}
        is_cluster = str(self.cov_type).casefold() == "cluster"
        if is_cluster and self.cov_kwds.get("groups") is None and sample.is_grouped:
            return {**self.cov_kwds, "groups": OWN_UNITS}
        return dict(self.cov_kwds)

    def estimator(self, sample: Sample) -> Callable[..., Covariance] | None:
        if name := self.resampling:
            check_resampling(name, self.cov_kwds)
            return find_estimator("HC0" if sample.survey is None else "survey", {})
        estimator = find_estimator(self.cov_type, self.options(sample))
        if estimator is survey.survey and sample.survey is None:
            raise DataError("cov_type='survey' needs a design. Give the model survey=Survey(...).")
        return estimator

    def apply(
        self,
        components: Sandwich,
        problem: Problem,
        names: list[str],
        two_step: tuple[Array | None, bool] | None = None,
    ) -> Covariance:
        estimator, options = self.estimator(problem.sample), self.options(problem.sample)
        if estimator is basic.windmeijer:
            options["two_step"] = two_step
        check_unit_count(components.n_units, estimator)
        if estimator in (corrections.hc2, corrections.hc3, corrections.fay_graubard):
            for part, shared in _tied_parts(problem, len(components.bread)):
                part.refuse_leverage(
                    f"cov_type={self.cov_type!r} corrects each unit for its own leverage, but in "
                    f"{part.name} the units depend on one another through {shared}, which it "
                    f"would leave out. For few units use {_REFITS}."
                )
        if self.follows_design(problem.sample):
            covariance = _by_design(estimator, components, options, problem)
        elif estimator is None:
            covariance = from_function(cast(Callable, self.cov_type), components, options)
        elif estimator not in DEPENDENT_UNITS:
            covariance = estimator(components, **options)
        else:
            repair = options.pop("repair", True)
            if problem.partitions is None:
                covariance = _from_unit_labels(estimator, components, options, problem, names)
            else:
                covariance = problem.partitions.dependent_covariance(estimator, components, options)
        if problem.sample.survey and covariance.design is None and components.root is not None:
            covariance.notes.append(_IGNORES_DESIGN)
            warn(_IGNORES_DESIGN)
        noun = "cluster" if components.units.grouped else "row"
        units = [Way(components.meat, components.n_units, noun)]
        ways = units if covariance.ways is None else covariance.ways
        # The ways hold a label for every unit, which results without data must not keep.
        covariance.estimability, covariance.ways = assess(components, ways), None
        if estimator in DEPENDENT_UNITS:
            check_definite(covariance, components, repair)
        covariance.matrix = (covariance.matrix + covariance.matrix.T) / 2
        covariance.notes = with_workable_advice(covariance.notes, problem, len(components.bread))
        return covariance


OWN_UNITS = object()
_REFITS = "cov_type='jackknife'"


def _tied_parts(problem: Problem, k: int) -> Iterator[tuple[Problem, str]]:
    """Those whose rows read other units' rows, with what they share."""
    codes = problem.sample.units.codes
    for _, part, positions in problem.constituents(k) if problem.sample.nobs else ():
        own = codes if codes is None or positions is None else codes[positions]
        if shared := part.shared_across(own):
            yield part, shared


def with_workable_advice(notes: list[str], problem: Problem, k: int) -> list[str]:
    """No note should recommend a leverage correction that would be refused."""
    if any(RECOMMENDED in note for note in notes) and any(_tied_parts(problem, k)):
        return [note.replace(RECOMMENDED, _REFITS) for note in notes]
    return notes


_BY_DESIGN = (survey.survey, basic.windmeijer)
_IGNORES_DESIGN = (
    "This cov_type ignores the survey design, apart from its weights. For the design's standard "
    "errors and degrees of freedom, leave cov_type out or pass 'survey'."
)


def _by_design(
    estimator: Raw, components: Sandwich, options: dict[str, Raw], problem: Problem
) -> Covariance:
    """The linearised covariance, or another's matrix with its degrees of freedom and facts."""
    if problem.partitions is None:
        covariance = survey.survey(components, problem.sample)
    else:
        given = {"sample": problem.sample}
        covariance = problem.partitions.dependent_covariance(survey.survey, components, given)
    if estimator is survey.survey:
        return covariance
    other = estimator(components, **options)
    description = f"{other.description}, under the survey design"
    return replace(covariance, matrix=other.matrix, description=description)


def _from_unit_labels(
    estimator: Callable[..., Covariance],
    components: Sandwich,
    options: dict[str, Raw],
    problem: Problem,
    names: list[str],
) -> Covariance:
    components.scores  # noqa: B018  (where they are gone, that is the error to give)
    if options.get("groups") is OWN_UNITS:
        options["groups"] = [np.arange(len(problem.sample.units))]
    elif options.get("groups") is not None:
        ways = split_ways(options["groups"], problem.sample.rows)
        options["groups"] = [_unit_codes(problem, way, "groups", estimator) for way in ways]
    if options.get("time") is not None:
        options["time"] = _unit_codes(problem, options["time"], "time", estimator)
    if estimator is hac.hac:
        options["intercepts"] = _intercepts(problem, names, len(components.bread))
    if estimator is cluster.cluster:
        return estimator(components, **options)
    return as_when_alone(estimator, components, options)


def split_ways(groups: Raw, rows: Rows) -> list[Raw]:
    """The separate columns of `groups`: a table, a list of columns or names, or just one."""
    groups = to_pandas(groups)
    if isinstance(groups, pd.DataFrame):
        return [groups.iloc[:, j] for j in range(groups.shape[1])]
    if isinstance(groups, np.ndarray) and groups.ndim == 2:
        return list(groups.T)
    if isinstance(groups, list | tuple) and len(groups) not in (len(rows), len(rows.source)):
        if groups and len(groups) <= 10 and all(isinstance(g, str) or np.ndim(g) for g in groups):
            return list(groups)
    elif isinstance(groups, list) and isinstance(groups[0], list):
        return [list(way) for way in zip(*groups)]
    return [groups]


def _unit_codes(problem: Problem, values: Raw, name: str, estimator: object) -> Array:
    what = f"{name} in cov_kwds"
    labels = problem.sample.rows.labels(values, what)
    if name == "groups":
        codes, distinct = factorize(labels)
        warn_about_near_duplicates(distinct, what)
    else:
        codes = time_order(labels, what)[0]
    advice = " Clusters must hold whole units." if estimator is cluster.cluster else ""
    advice += " To treat rows as units, build the model without groups=."
    return problem.sample.units.collapse(codes, what, advice)


def _intercepts(problem: Problem, names: list[str], count: int) -> Array:
    if len(names) != count:
        return np.zeros(count, dtype=bool)
    found = np.array([name.rpartition(".")[2] in ("Intercept", "const") for name in names])
    if problem.exog is not None and problem.exog.shape[1] == count and len(problem.exog):
        found |= np.ptp(problem.exog, axis=0) == 0
    return found
