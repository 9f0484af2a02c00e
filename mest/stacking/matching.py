"""Find a model's rows among those of its weight models, and prove the match from the values."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.data.columns import as_floats, as_labels, holds_numbers, to_pandas
from mest.data.formula import used_frame
from mest.data.inputs import make_units
from mest.data.rows import Rows
from mest.data.sample import Sample
from mest.data.survey import Placement, SurveyDesign
from mest.exceptions import DataError, listing, warn
from mest.stacking import alignment, surveyed
from mest.stacking.fitted import array_columns
from mest.stacking.moved_rows import Pair, refuse_moved_rows
from mest.stacking.recipes import mentions
from mest.stacking.union import Part, joint_sample, labelled_like, places_in, positions_of
from mest.stacking.weight_fits import WeightFit, product_among, with_sources
from mest.stacking.weighted import Joining
from mest.surveys import attaching

Columns = list[tuple[Hashable, pd.Series]]
Numbers = list[tuple[Hashable, Array]]

_KEYWORDS = ("groups", "freq_weights")
_ADVICE = (
    "Either the data were edited since it was fitted, or an index was reset. Build both models on "
    "one table, or on rows selected from it that keep their labels."
)


class MatchedWeights:
    """A product of weights on the `rows` that a model was asked to use, before it drops any."""

    def __init__(
        self, fits: Sequence[WeightFit], known: Sequence[Raw], rows: Rows, given: Mapping[str, Raw]
    ) -> None:
        self._factors, self._fits, self._given = tuple(fits), with_sources(fits), given
        self._has_known, self._asked = bool(known), rows
        self._design: SurveyDesign | None = None
        sources = [fit.problem.sample.rows for fit in (*fits, *self._fits)]
        self._rows = labelled_like(rows, next((r for r in sources if r.is_labelled), sources[0]))
        self._sources = [labelled_like(fit.problem.sample.rows, self._rows) for fit in self._fits]
        columns = _model_columns(rows, given)
        for fit, source in zip(self._fits, self._sources):
            _verify(fit, places_in(source, self._rows), self._rows, columns)
        # The rows that each factor never had, as opposed to those that it dropped.
        self._foreign: list[tuple[Array, str]] = []
        self._parts = [(f"model {fit.name!r}", self._estimated(fit)) for fit in fits]
        self._parts += [("a known factor", self._known(factor, sources[0])) for factor in known]
        parts = np.array([values for _, values in self._parts])
        _refuse_known_copies(fits, parts)
        # They get a stand-in until `on`, since the model may drop them for gaps of its own.
        parts[np.array([rows for rows, _ in self._foreign])] = 1.0
        self.values = np.where((parts == 0).any(axis=0), 0.0, parts.prod(axis=0))
        if "freq_weights" in given:  # a model of a formula has no rows that count zero times
            counts = as_floats(rows.select(given["freq_weights"], "freq_weights"), "freq_weights")
            self.values[(counts.ravel() == 0) & np.isnan(self.values)] = 0.0

    def plain_values(self) -> Array:
        """With NaN in the rows that a factor never had."""
        is_foreign = np.any([rows for rows, _ in self._foreign], axis=0)
        return np.where(is_foreign & (self.values != 0), np.nan, self.values)

    def _estimated(self, fit: WeightFit) -> Array:
        own = fit.problem.sample.rows
        asked = replace(own, positions=own.subset)
        why = (
            f"the weight model {fit.name!r} never had them. Leave them out with subset=. To carry "
            "a baseline weight to all the rows of a unit, fit the weight model to all those rows, "
            "with groups=, time= and at_risk= True at baseline only."
        )
        self._foreign.append((places_in(labelled_like(asked, self._rows), self._rows) < 0, why))
        places = places_in(labelled_like(own, self._rows), self._rows)
        return np.where(places >= 0, fit.values[places], np.nan)

    def _known(self, factor: Raw, first: Rows) -> Array:
        """A Series goes by its labels, and an array by the rows of the model's data."""
        rows, what = self._asked, "A known factor of weights"
        if isinstance(factor, str):
            factor = rows.select(factor, what) if rows.frame is not None else _column(first, factor)
        elif not np.ndim(factor):
            self._foreign.append((np.zeros(len(rows), dtype=bool), ""))
            return np.full(len(rows), float(factor))
        elif not isinstance(factor, pd.Series):
            is_theirs = len(factor) == len(first.source) and first.is_labelled
            if is_theirs and not first.source.equals(self._rows.source):
                raise DataError(
                    f"{what} is an array, but the model and its weight model have their rows in "
                    "different tables, and it may belong to either. Give it as a Series."
                )
            factor = pd.Series(rows.select(factor, what), self._rows.index)
        places = places_in(Rows(factor.index), self._rows)
        if (places < 0).any() and factor.index.equals(pd.RangeIndex(len(factor))):
            raise DataError(
                f"{what} lacks rows {listing(self._rows.index[places < 0])}, and its labels run "
                "from 0 as if reset. Take it from the table that the models were built on."
            )
        why = "a known factor lacks them. Leave them out with subset=, or give it values there."
        self._foreign.append((places < 0, why))
        values = np.where(places >= 0, as_floats(factor, what)[places], np.nan)
        if (values < 0).any():
            raise DataError(f"{what} is negative in rows {listing(rows.index[values < 0])}.")
        return values

    def refuse_gaps(self) -> None:
        for who, values in self._parts:
            if (gaps := np.isnan(values) & np.isnan(self.values)).any():
                raise DataError(
                    f"Rows {listing(self._asked.index[gaps])} have no weight, because {who} "
                    "dropped them or never had them. Leave them out of the data, as a model does "
                    "under missing='drop'."
                )

    def under(self, placement: Placement | None) -> Placement | None:
        if placement is None:
            if (design := surveyed.inherited_design(fit.problem for fit in self._fits)) is None:
                return None
            placement = attaching.placement_of(design, self._rows, {})
        known = [values for _, values in self._parts[len(self._factors) :]]
        factor = surveyed.design_factor(known, placement)
        self.values = np.where(placement.weights == 0, 0.0, self.values * factor)
        self._design = placement.design
        return placement

    def on(self, sample: Sample, kept: Array | None) -> Sample:
        kept = np.arange(len(self._rows)) if kept is None else kept
        values, held = self.values[kept], sample.weights
        for foreign, why in self._foreign:
            if len(lost := kept[foreign[kept] & (values > 0)]):
                raise DataError(f"Rows {listing(self._asked.index[lost])} have no weight: {why}")
        is_held = held is not None and len(held) == len(values)
        if not (is_held and (not values.any() or alignment.proportional(values, held))):  # type: ignore[arg-type]
            raise DataError(
                "The model changed its estimated weights or the order of its rows, so the standard "
                "errors could not allow for them. Its __init__ must pass weights on as they are; "
                "multiply them by any known weights beforehand."
            )
        own = replace(self._rows, positions=positions_of(self._rows)[kept])
        parts = [
            Part(f"model {fit.name!r}", rows, _groups(fit), fit.problem.sample.freq_weights)
            for fit, rows in zip(self._fits, self._sources)
        ]
        labels = None if sample.groups is None else as_labels(sample.groups, "groups")
        parts.append(Part("the weighted model", own, labels, sample.freq_weights))
        joint, places = joint_sample(parts, self._groups_of_all_rows())
        if joint.groups is not None and not sample.is_grouped:
            groups = joint.groups[places[-1]]
            units = make_units(pd.Series(groups), sample.freq_weights, sample.rows.index)
            sample = replace(sample, groups=groups, units=units)
        if self._design is not None:
            rows = replace(joint.rows, is_labelled=self._rows.is_labelled)
            placement = attaching.placement_of(self._design, rows, {})
            surveyed.check_weight_models(self._fits, places, placement)
            joint = attaching.under(joint, placement)
        joining = Joining(self._factors, self._fits, joint, places, self._has_known)
        return replace(sample, estimated=joining)

    def _groups_of_all_rows(self) -> Part:
        """With those that the model drops, which a weight model may need."""
        groups = self._given.get("groups")
        labels = (
            None if groups is None else as_labels(self._asked.select(groups, "groups"), "groups")
        )
        return Part("", self._rows, labels, None)


def _refuse_known_copies(fits: Sequence[WeightFit], parts: Array) -> None:
    """`parts` has the values of the fits, and then those of the known factors."""
    for known in parts[len(fits) :]:
        if found := product_among(known, list(parts[: len(fits)])):
            raise DataError(
                f"A known factor holds the weights of {listing([fits[j].name for j in found])}, "
                "which the product has already, so they would count twice. Leave that factor out."
            )


def _column(rows: Rows, name: str) -> pd.Series:
    return Rows(rows.source, frame=rows.frame).select(name, "A known factor of weights")


def _groups(fit: WeightFit) -> pd.Series | None:
    """Its own groups, or the clusters that its covariance allowed for."""
    sample = fit.problem.sample
    if fit.clusters is None:
        return None
    is_own = sample.groups is not None and np.array_equal(sample.units.codes, fit.clusters)  # type: ignore[arg-type]
    return pd.Series(sample.groups if is_own else fit.clusters)


def _frame_columns(frame: pd.DataFrame) -> Columns:
    return list(frame.loc[:, ~frame.columns.duplicated(keep=False)].items())


def _model_columns(rows: Rows, given: Mapping[str, Raw]) -> Columns:
    if rows.frame is not None:
        return _frame_columns(used_frame(rows))
    columns: Columns = []
    for values in (to_pandas(v) for name, v in given.items() if name not in _KEYWORDS):
        if isinstance(values, pd.DataFrame):
            columns += _frame_columns(values)
        elif isinstance(values, pd.Series):
            columns.append((values.name, values))
        elif isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
            columns += [(None, pd.Series(c)) for c in values.reshape(len(values), -1).T]
    return columns


def _fit_columns(fit: WeightFit) -> tuple[Columns, set[Hashable]]:
    """The columns that came with a weight model, and the names of those that it reads."""
    problem = fit.problem
    rows, source = problem.sample.rows, problem.source
    if rows.frame is None:
        columns = [(name, pd.Series(c)) for name, c in array_columns(problem, source.names)]
        return columns, {name for name, _ in columns}
    left = (source.formula or "").partition("~")[0]
    read = {name for name in rows.frame.columns if mentions(left, name)}
    read |= {*source.keyword_columns.values(), *(source.design.variables if source.design else ())}
    return _frame_columns(used_frame(rows)), read


def _verify(fit: WeightFit, places: Array, rows: Rows, own: Columns) -> None:
    """The columns that the weight model reads must agree. Failing those, any other will do."""
    who, shared = f"The weight model {fit.name!r}", np.flatnonzero(places >= 0)
    if not len(shared):
        raise DataError(f"{who} has none of the model's rows. {_ADVICE}")
    columns, read = _fit_columns(fit)
    named = {name: column for name, column in own if isinstance(name, str)}

    def look_further() -> None:
        """Columns with few values also agree between tables that are sorted by them."""
        frame = fit.problem.sample.rows.frame
        whole = dict(columns if frame is None else _frame_columns(frame))
        pairs = [
            Pair(
                name,
                column.iloc[places[shared]],
                named[name].iloc[shared],
                whole[name],
                named[name],
            )
            for name, column in columns
            if isinstance(name, str) and name in named
        ]
        unnamed: Columns = [(name, column) for name, column in own if name is None]
        if unnamed:
            alike = _with_equal_sums(_varying(columns, places[shared]), _varying(unnamed, shared))
            pairs += [Pair(name, *[pd.Series(a), pd.Series(b)] * 2) for name, a, b in alike]
        labels = fit.problem.sample.rows.source, rows.source
        may_be_reset = bool(unnamed) or any(i.equals(pd.RangeIndex(len(i))) for i in labels)
        if may_be_reset:
            refuse_moved_rows(pairs, who, _ADVICE)

    def agree(names: Collection[Hashable]) -> bool:
        """Whether any of these columns that varies is in both. Raises if one differs."""
        is_telling = False
        for name, column in columns:
            if name in names and name in named:
                theirs, mine = column.iloc[places[shared]], named[str(name)].iloc[shared]
                # A gap in a row that it kept gave it no value, so that may have been filled since.
                if (
                    bad := alignment.columns_differ(theirs, mine) & theirs.notna().to_numpy()
                ).any():
                    raise DataError(
                        f"{who} does not match the data: {name!r} differs in rows "
                        f"{listing(rows.index[shared[bad]])}. {_ADVICE}"
                        + _about_indicator(fit, name)
                    )
                is_telling = is_telling or theirs.nunique() > 1
        return is_telling

    if not own:
        return
    if agree(read):
        return look_further()
    alike = _with_equal_sums(_varying(columns, places[shared]), _varying(own, shared))
    if any(not alignment.differs(theirs, mine).any() for _, theirs, mine in alike) or agree(named):
        return look_further()
    for name, theirs, mine in alike:
        if not alignment.differs(np.sort(theirs), np.sort(mine)).any():
            what = "a column" if name is None else repr(name)
            message = f"{who} holds the values of {what} in another order than the model. {_ADVICE}"
            if len(np.unique(mine)) > 10:
                raise DataError(message)
            warn(f"{message} If that is chance, give the model a named column of the same table.")
            return
    shorter, longer = sorted((fit.problem.sample.rows.source, rows.source), key=len)
    if len(shorter) < len(longer) and shorter.equals(pd.RangeIndex(len(shorter))):
        raise DataError(
            f"{who} cannot be matched to the model's rows: the labels of one run from 0 as if "
            "reset, and they have no column in common. Build both on one table."
        )


def _about_indicator(fit: WeightFit, name: Hashable) -> str:
    left = (fit.problem.source.formula or "").partition("~")[0].strip()
    if left == name or not mentions(left, name):
        return ""
    return f" To be free to edit {name!r}, put {left} in a column of its own, and model that."


def _varying(columns: Columns, rows: Array) -> Numbers:
    numbers = ((name, as_floats(c, "data")[rows]) for name, c in columns if holds_numbers(c))
    return [(name, c) for name, c in numbers if np.fmax.reduce(c) > np.fmin.reduce(c)]


def _with_equal_sums(theirs: Numbers, own: Numbers) -> list[tuple[Hashable, Array, Array]]:
    """The pairs of columns that may hold the same values, in some order."""
    sums, found = np.array([np.nansum(column) for _, column in theirs]), []
    for _, mine in own:
        is_close = np.abs(sums - np.nansum(mine)) <= 1e-6 * np.nansum(np.abs(mine))
        found += [(*theirs[j], mine) for j in np.flatnonzero(is_close)]
    return found
