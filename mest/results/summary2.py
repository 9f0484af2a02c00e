"""statsmodels' second kind of summary, whose tables are DataFrames. It is imported on use."""

import pandas as pd
from statsmodels.iolib import summary2

from mest.results.summary import Summary, Table


class FrameSummary(summary2.Summary):
    """The parent would write names into HTML and LaTeX as they are, so mest's own layout does."""

    def _laid_out(self) -> Summary:
        tables = list(map(_table, self.tables, self.settings))
        return Summary(self.title or "", [], tables, self.extra_txt)

    def as_html(self) -> str:
        return self._laid_out().as_html()

    def as_latex(self, label: str = "") -> str:
        return self._laid_out().as_latex() + f"\n\\label{{{label}}}" * bool(label)


def _table(frame: pd.DataFrame, settings: dict) -> Table:
    def text(cell: object) -> str:
        return settings["float_format"] % cell if isinstance(cell, float) else str(cell)

    rows = [list(map(text, row)) for row in frame.itertuples(index=settings["index"])]
    header = [""] * settings["index"] + list(map(str, frame.columns))
    return Table(header if settings["header"] else [], rows)
