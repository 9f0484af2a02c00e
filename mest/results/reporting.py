"""The tables of results."""

import pandas as pd

from mest._typing import Raw
from mest.exceptions import DataError
from mest.inference.inference import Inference
from mest.results.summary import Summary, Table, p_value


class Reporting:
    _inference: Inference

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficient table."""
        inference = self._inference
        letter, df = "t" if inference.use_t else "z", inference.df
        columns = {"coef": inference.params, "std err": inference.bse, letter: inference.tvalues}
        if inference.use_t and (inference.covariance.degrees or (df != inference.df_resid).any()):
            columns["df"] = df
        columns[f"P>|{letter}|"], (low, high) = inference.pvalues, inference.bounds(alpha).T
        columns[f"[{alpha / 2:g}"], columns[f"{1 - alpha / 2:g}]"] = low, high
        return pd.DataFrame(columns, index=inference.names)

    def summary(
        self,
        yname: str | None = None,
        xname: Raw = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """The table of estimates, under the facts of the fit and above any notes on it."""
        inference, estimate = self._inference, self._inference.estimate
        frame, details = self.summary_frame(alpha), estimate.details
        if xname is not None:
            if len(xname) != len(frame):
                raise DataError(f"xname must have {len(frame)} names, not {len(xname)}.")
            frame.index = list(xname)
        t = "t" if "df" in frame else f"t({inference.df_resid:,.0f})"
        outcome = yname or details.get("outcome")
        facts = [("Dep. Variable", outcome)] if outcome else []
        facts += [
            *details.get("facts", {}).items(),
            ("Covariance", inference.covariance.description),
            ("Derivative", estimate.derivative),
            ("Inference", t if inference.use_t else "normal"),
            ("Rows used", f"{estimate.components.nobs:,}"),
            ("Rows dropped", f"{estimate.n_dropped:,}"),
            ("Units", f"{estimate.components.n_units:,}"),
        ]
        if "jtest" in details:
            statistic, df, p = details["jtest"]
            facts.append((f"Hansen's J ({df} df)", f"{statistic:.3f} (p {p_value(p)})"))
        notes = [*estimate.notes, *inference.remarks, *inference.covariance.notes]
        if details.get("transformed"):
            notes.insert(0, "These are functions of the fitted parameters, by the delta method.")
        title = title or details["title"]
        return Summary(title, [(a, str(b)) for a, b in facts], self._summary_tables(frame), notes)

    def _summary_tables(self, frame: pd.DataFrame) -> list[Table]:
        return [Table.of_coefficients(frame)]

    def _repr_html_(self) -> str:
        return self.summary().as_html()
