"""The tables of results."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mest._typing import Raw
from mest.exceptions import DataError
from mest.inference.delta import is_exponentiated
from mest.inference.design_effects import design_effects
from mest.inference.hypotheses import jtest
from mest.inference.inference import Inference
from mest.results.summary import Summary, Table, p_value

if TYPE_CHECKING:
    from mest.results.summary2 import FrameSummary

_EXPONENTIATED = "Estimates and intervals are exponentiated. The tests are of a ratio of one."
_AGAINST_ZERO = (
    "The tests are against zero, and the intervals symmetric. For odds, risk or hazard ratios, use "
    "summary(exp=True) on the results of the fit."
)


class Reporting:
    _inference: Inference

    def summary_frame(self, alpha: float = 0.05, *, exp: bool = False) -> pd.DataFrame:
        """The coefficient table.

        With `exp`, it holds odds, risk or hazard ratios: estimates and intervals exponentiated,
        with the ratios' standard errors by the delta method, and the same tests.
        """
        inference = self._inference
        letter, df = "t" if inference.use_t else "z", inference.df
        params, errors, bounds = inference.params, inference.bse, inference.bounds(alpha)
        if exp:
            with np.errstate(over="ignore", invalid="ignore"):
                params, errors, bounds = np.exp(params), np.exp(params) * errors, np.exp(bounds)
        columns = {"coef": params, "std err": errors, letter: inference.tvalues}
        is_chosen = inference.covariance.degrees and inference.covariance.design is None
        if inference.use_t and (is_chosen or (df != inference.df_resid).any()):
            columns["df"] = df
        columns[f"P>|{letter}|"] = inference.pvalues
        columns[f"[{alpha / 2:g}"], columns[f"{1 - alpha / 2:g}]"] = bounds.T
        return pd.DataFrame(columns, index=inference.names)

    def summary(
        self,
        yname: str | None = None,
        xname: Raw = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        exp: bool = False,
    ) -> Summary:
        """The table of estimates, under the facts of the fit and above any notes on it.

        `exp` is as in `summary_frame`.
        """
        frame = _labelled(self.summary_frame(alpha, exp=exp), xname, exp)
        title = title or self._inference.estimate.details["title"]
        facts = _facts(self._inference, yname, "df" in frame)
        return Summary(title, facts, self._summary_tables(frame), _notes(self._inference, exp))

    def summary2(
        self,
        yname: str | None = None,
        xname: Raw = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
        *,
        exp: bool = False,
    ) -> FrameSummary:
        """The summary as statsmodels' `summary2` has it, with DataFrames in `tables`."""
        from mest.results.summary2 import FrameSummary

        frame = _labelled(self.summary_frame(alpha, exp=exp), xname, exp)
        summary = FrameSummary()
        facts = _facts(self._inference, yname, "df" in frame)
        summary.add_dict({f"{label}:": value for label, value in facts}, float_format=float_format)
        frame = frame.rename(columns={"coef": "Coef.", "std err": "Std.Err."})
        # statsmodels' programs take the columns by position, so the degrees of freedom go last.
        summary.add_df(frame[sorted(frame, key="df".__eq__)], float_format=float_format)
        summary.add_title(title or self._inference.estimate.details["title"])
        summary.extra_txt += _notes(self._inference, exp)
        return summary

    def design_effects(self, replace: bool = False) -> pd.Series:
        """Each variance under a survey design, over that in a simple random sample as large.

        That sample is drawn without replacement from the population that the weights add up to,
        as for R's `deff=TRUE` and Stata's DEFF. With `replace`, their scale does not matter.
        """
        inference = self._inference
        return pd.Series(design_effects(inference, replace), inference.names, name="deff")

    def _summary_tables(self, frame: pd.DataFrame) -> list[Table]:
        return [Table.of_coefficients(frame)]

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _labelled(frame: pd.DataFrame, xname: Raw, exp: bool) -> pd.DataFrame:
    if xname is not None:
        if len(xname) != len(frame):
            raise DataError(f"xname must have {len(frame)} names, not {len(xname)}.")
        frame.index = list(xname)
    return frame.rename(columns={"coef": "exp(coef)"}) if exp else frame


def _facts(inference: Inference, yname: str | None, has_df_column: bool) -> list[tuple[str, str]]:
    estimate, details = inference.estimate, inference.estimate.details
    t = "t" if has_df_column or not inference.use_t else f"t({inference.df_resid:,.0f})"
    outcome = yname or details.get("outcome")
    facts = [("Dep. Variable", outcome)] if outcome else []
    facts += [
        *details.get("facts", {}).items(),
        ("Covariance", inference.covariance.description),
        *(design.facts.items() if (design := inference.covariance.design) else ()),
        ("Derivative", estimate.derivative),
        ("Inference", t if inference.use_t else "normal"),
        ("Rows used", f"{estimate.components.nobs:,}"),
        ("Rows dropped", f"{estimate.n_dropped:,}"),
        ("Units", f"{estimate.components.n_units:,}"),
    ]
    if "jtest" in details:
        statistic, df, pvalue = jtest(inference)
        facts.append((f"Hansen's J ({df} df)", f"{statistic:.3f} (p {p_value(pvalue)})"))
    return [(label, str(value)) for label, value in facts]


def _notes(inference: Inference, exp: bool) -> list[str]:
    notes = [_EXPONENTIATED] * exp
    if inference.estimate.details.get("transformed"):
        notes.append("These are functions of the fitted parameters, by the delta method.")
        notes += [_AGAINST_ZERO] * is_exponentiated(inference)
    notes += [] if inference.replicates is None else inference.replicates.notes
    return [*notes, *inference.estimate.notes, *inference.remarks, *inference.covariance.notes]
