"""Levels of `by` with too few clusters to show how their covariates vary."""

from dataclasses import replace

import numpy as np

from mest._typing import Array
from mest.covariance import basic, cluster, hac
from mest.covariance.stages import RECOMMENDED
from mest.data.columns import factorize
from mest.exceptions import listing, warn
from mest.fitting.choice import OWN_UNITS, CovarianceChoice, split_ways, with_workable_advice
from mest.fitting.contract import Estimate
from mest.inference.margins.linearised import UnderModel

_FEW = 10


def _distinct(levels: Array, codes: Array) -> Array:
    width = codes.max() + 1
    return np.bincount(np.unique((levels * width + codes)[levels >= 0]) // width)


def units_in_levels(problem: UnderModel) -> list[int]:
    assert problem.levels is not None
    levels, sample = problem.levels, problem.sample
    if sample.units.codes is not None:
        return _distinct(levels, sample.units.codes).tolist()
    return np.bincount(levels + 1, sample.row_counts)[1:].astype(int).tolist()


def _clusters_in_levels(problem: UnderModel, choice: CovarianceChoice) -> list[Array]:
    """For each way of clustering that a covariance has beyond the units."""
    rows, options = problem.sample.rows, choice.options(problem.sample)
    estimator = choice.estimator(problem.sample)
    if problem.levels is not None and choice.follows_design(problem.sample):
        assert problem.sample.survey is not None
        psus = problem.sample.survey.psus
        return [_distinct(problem.levels, psus)] if len(psus) else []
    given = options.get({cluster.cluster: "groups", hac.hac_groupsum: "time"}.get(estimator, ""))  # type: ignore[arg-type]
    if problem.levels is None or given is None or given is OWN_UNITS:
        return []
    ways = (factorize(rows.labels(way, "cov_kwds"))[0] for way in split_ways(given, rows))
    return [_distinct(problem.levels, codes) for codes in ways]


def under(problem: UnderModel, estimate: Estimate, choice: CovarianceChoice) -> Estimate:
    """The estimate with what a covariance cannot give withheld, and the notes that go with it."""
    details, notes, withheld = estimate.details, [], []
    if choice.estimator(problem.sample) is basic.nonrobust:
        notes.append("These model-based errors treat the covariates as fixed.")
    elif "units in levels" in details:
        names = np.array(list(details["units in levels"]))
        own = np.array(list(details["units in levels"].values()))
        counts = np.min([own, *_clusters_in_levels(problem, choice)], axis=0)
        if (alone := counts < 2).any():
            k, m = len(problem.centre), len(estimate.params) - len(problem.centre)
            withheld = (k + np.flatnonzero(np.resize(alone, m))).tolist()
            notes.append(
                f"The rows of {listing(names[alone], 4)} are a single unit or cluster, which "
                "cannot show how much such an average varies, so its standard error is NaN. Pool "
                "levels of by, or set the column with at=."
            )
            warn(notes[-1])
        if (few := ~alone & (counts < _FEW)).any() and not choice.cov_kwds.get("df"):
            notes.append(
                f"The rows of {listing(names[few], 4)} are fewer than {_FEW} units or clusters, so "
                "their intervals tend to be too short."
                + f" Use {RECOMMENDED}."
                * (problem.sample.survey is None)
            )
    notes = with_workable_advice(notes, problem, len(estimate.params))
    kept = [note for note in estimate.notes if note not in details.get("covariance notes", ())]
    # As for a parameter on its boundary, whatever holds one of these has no error.
    details = {**details, "covariance notes": notes, "on_boundary": withheld}
    return replace(estimate, details=details, notes=notes + kept)
