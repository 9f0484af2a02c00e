"""The tests and intervals of results."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mest._typing import Raw
from mest.exceptions import check_option
from mest.inference import hypotheses, intervals
from mest.inference.inference import Inference
from mest.inference.named import positions
from mest.inference.score.reporting import ScoreTest, score_bounds, score_test
from mest.results.replicated import bootstrap_bounds

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults


class Testing:
    _inference: Inference

    def conf_int(
        self, alpha: float = 0.05, method: str = "wald", names: Raw = None
    ) -> pd.DataFrame:
        """Intervals of coverage 1 − alpha, in columns 0 and 1.

        Args:
            alpha: 0.05 for 95%.
            method: "wald", or "score" for the values that `score_test` accepts. If those are not
                a bounded interval, their outermost ends are given, and a warning describes them.
                After a bootstrap, also "percentile" and "studentized".
            names: The parameters to give rows for; by default all.
        """
        check_option("method", method, ("wald", "score", "percentile", "studentized"))
        inference = self._inference
        chosen = positions(inference.names, names)
        if method == "score":
            with np.errstate(all="ignore"):
                bounds = score_bounds(inference, alpha, chosen)
        elif method == "wald":
            bounds = inference.bounds(alpha)[chosen]
        else:
            bounds = bootstrap_bounds(inference, alpha, method, chosen)
        return pd.DataFrame(bounds, index=[inference.names[j] for j in chosen])

    def conf_band(self, names: Raw = None, alpha: float = 0.05, seed: Raw = None) -> pd.DataFrame:
        """Sup-t intervals that cover all the named parameters at once, in columns 0 and 1.

        The critical value is simulated, so pass `seed` to reproduce it exactly.
        """
        inference = self._inference
        chosen = positions(inference.names, names)
        random = [j for j in chosen if inference.bse[j] > 0]
        level = intervals.pointwise_alpha(inference.cov[np.ix_(random, random)], alpha, seed)
        return self.conf_int(level).iloc[chosen]

    def t_test(self, r_matrix: Raw, *, use_t: bool | None = None) -> ContrastResults:
        """Test each row of a hypothesis: `"x1 = x2, x3 = 1"`, a matrix R or a pair (R, q)."""
        return hypotheses.t_test(self._inference, r_matrix, use_t)

    def wald_test(
        self, r_matrix: Raw, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test the rows of a hypothesis jointly. The statistic is a number whatever `scalar` says.

        Under a chosen `df`, the F test is Pustejovsky and Tipton's HTZ, which scales the statistic
        too, and under a survey design the adjusted F. It is NaN, with a warning, if a row has no
        standard error.

        Raises:
            IdentificationError: If there are more constraints than their covariance has rank.
        """
        return hypotheses.wald_test(self._inference, r_matrix, use_f)

    def score_test(self, hypothesis: Raw) -> ScoreTest:
        """Boos' generalised score test of a hypothesis that is written as for `wald_test`.

        The model is fitted again under the hypothesis, and the results' own kind of covariance is
        worked out there. The test has `statistic`, `pvalue` and `df`. It is chi-squared, or under
        a survey design the adjusted F.

        Raises:
            ConvergenceError: If no fit under the hypothesis is found.
        """
        with np.errstate(all="ignore"):
            return score_test(self._inference, hypothesis)

    def f_test(self, r_matrix: Raw) -> ContrastResults:
        """`wald_test` with an F distribution."""
        return hypotheses.wald_test(self._inference, r_matrix, True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Raw = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """A joint test for each term of the formula, and for each other parameter."""
        return hypotheses.wald_test_terms(
            self._inference, skip_single, extra_constraints, combine_terms
        )

    def jtest(self) -> hypotheses.JTest:
        """Hansen's test of over-identification, with `statistic`, `df` and `pvalue`."""
        return hypotheses.jtest(self._inference)
