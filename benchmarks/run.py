"""mest beside its peers, in one run on the same data: python benchmarks/run.py [section ...]"""

import sys
from functools import partial

import everyday as e
import numpy as np
import statsmodels.api as sm
import workloads as w
from measuring import in_turns, machine, peak_megabytes, seconds

import mest

LOOPS = 50
PEER_COLUMNS = [
    "Work",
    "Peer",
    "mest",
    "Peer's time",
    "Ratio",
    "Target",
    "mest's memory",
    "Peer's memory",
]
GROWTH_COLUMNS = "Work", "Rows", "Time", "Memory", "Time, 10 × rows", "Memory, 10 × rows"


def verdict(is_met):
    return "met" if is_met else "MISSED"


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def duration(time):
    return f"{time:.3g} s" if time >= 0.1 else f"{1000 * time:.3g} ms"


def check_agreement(ours, theirs, peer, rtol=1e-3):
    """Estimates within 1% of a standard error, and standard errors within `rtol`."""
    (params, bse), (other_params, other_bse) = ours, map(np.asarray, theirs)
    if (
        np.abs((params - other_params) / bse).max() > 1e-2
        or np.abs(bse / other_bse - 1).max() > rtol
    ):
        raise SystemExit(f"The answers of mest and {peer} differ: {ours} and {theirs}")


def compare(work, ours, peers, calls=1, rtol=1e-3):
    """Each peer takes turns with mest, so that both meet the same load on the machine."""
    memory = f"{peak_megabytes(ours):,.3g} MB"
    for peer, target, func in peers:
        if peer.endswith(("geepack", "svyglm", "coxph")):
            (time, answer), measured, peer_memory = seconds(ours, most=25), func(), ""
            if measured is None:
                row(work, peer, "", "not installed", "", "", "", "")
                continue
        else:
            (time, answer), measured = in_turns([ours, func], calls)
            peer_memory = f"{float(f'{peak_megabytes(func):.3g}'):,g} MB"
        check_agreement(answer, measured[1], peer, rtol)
        ratio = measured[0] / time
        times = duration(time), duration(measured[0])
        row(
            work,
            peer,
            *times,
            f"{ratio:.3g}×",
            f"{target}× {verdict(ratio >= target)}",
            memory,
            peer_memory,
        )


def peers():
    header(*PEER_COLUMNS)
    y, x, _ = w.logistic_data(1_000_000, 20)
    logit = partial(w.statsmodels_logit, y, x)
    others = [
        ("delicatessen", 30, partial(w.delicatessen_logistic, y, x)),
        ("statsmodels Logit", 1, logit),
    ]
    compare("User's logistic `psi`, 1,000,000 × 20", partial(w.user_logistic, y, x), others)
    others = [
        ("statsmodels GLM", 10, partial(w.statsmodels_glm, y, x)),
        ("statsmodels Logit", 2.5, logit),
    ]
    compare("`GLM`, the same data", partial(w.mest_glm, y, x), others)
    data = w.logistic_data(100_000, 10, 5)
    others = [
        ("statsmodels GEE", 50, partial(w.gee, sm, *data)),
        ("geepack", 25, partial(w.geepack, *data)),
    ]
    compare("`GEE`, 20,000 × 5 × 10", partial(w.gee, mest, *data), others)
    data, x = w.causal_data(200_000, 10)
    others = [("delicatessen", 50, partial(w.delicatessen_doubly_robust, data, x))]
    compare("`DoublyRobust`, 200,000 × 10", partial(w.doubly_robust, data), others)
    y, x, _ = w.logistic_data(500, 4)
    others = [("delicatessen", 1, partial(w.delicatessen_logistic, y, x))]
    compare("User's logistic `psi`, 500 × 4", partial(w.user_logistic, y, x), others, LOOPS)


def everyday():
    header(*PEER_COLUMNS)
    data = e.probit_data(150_000, 14)
    others = [("statsmodels Probit", 1, partial(e.statsmodels_probit, *data))]
    work = "Probit `psi` with `.dot` and `scipy.stats`, 150,000 × 14"
    compare(work, partial(e.user_probit, *data), others)
    data = w.logistic_data(100_000, 8)[:2]
    others = [("delicatessen", 1.5, partial(e.delicatessen_itself, *data))]
    work = "Logistic `ee_regression` in `FunctionModel`, 100,000 × 8"
    compare(work, partial(e.wrapped_delicatessen, *data), others)
    table = e.regression_table(800_000, 13)
    others = [("pyfixest", 1.2, partial(e.pyfixest_hc3, table))]
    work = "Least squares with HC3 from a formula, 800,000 × 13"
    compare(work, partial(e.least_squares_hc3, table), others)
    ours, theirs = e.fitted_logits(e.regression_table(200_000, 12))
    others = [("statsmodels", 1, partial(e.statsmodels_marginal_effects, theirs))]
    # mest's errors also count the covariates as sampled.
    work = "`get_margeff` of a logit, 200,000 × 12"
    compare(work, partial(e.marginal_effects, ours), others, rtol=0.02)
    data = e.unequal_clusters(100_000, 8, 20_000)
    others = [("statsmodels GEE", 80, partial(e.poisson_gee, sm, *data))]
    work = "Poisson `GEE`, 100,000 × 8 in 20,000 unequal clusters, unsorted"
    compare(work, partial(e.poisson_gee, mest, *data), others)


def surveys():
    header(*PEER_COLUMNS)
    data = w.survey_data(1_000_000, 20)
    alone, with_design = w.svyglm(data)
    fit = partial(w.survey_logit, data, w.survey_design(data))
    compare("Survey logit, 1,000,000 × 20", fit, [("svyglm", 20, lambda: alone)])
    others = [("svydesign and svyglm", 20, lambda: with_design)]
    compare("The same with making the design", partial(w.survey_logit, data), others)


def resampling():
    header("Work", "mest", "A loop over `from_formula(...).fit()`", "Ratio", "Target")
    data = w.nhefs()
    funcs = [partial(func, data, 999) for func in (w.bootstrap, w.bootstrap_by_hand)]
    (ours, answer), (loop, by_hand) = in_turns(funcs, most=1)
    check_agreement(answer, by_hand, "the loop")
    row(
        "999 bootstrap replicates, doubly robust, NHEFS",
        duration(ours),
        duration(loop),
        f"{loop / ours:.3g}×",
        f"4× {verdict(loop / ours >= 4)}",
    )


def on_logistic(func, k, **options):
    return lambda n: partial(func, *w.logistic_data(n, k)[:2], **options)


def on_clusters(size, **options):
    return lambda n: partial(w.gee, mest, *w.logistic_data(n, 10, size or n // 2), **options)


def on_survival(is_tied, n):
    return partial(w.cox, *w.survival_data(n, 10, is_tied))


def grow(work, n, make, target):
    sizes = [make(n), make(10 * n)]
    small, large = (
        (time, peak_megabytes(func)) for (time, _), func in zip(in_turns(sizes, budget=8), sizes)
    )
    growth = np.divide(large, small)
    row(
        work,
        f"{n:,}",
        duration(small[0]),
        f"{small[1]:.3g} MB",
        *(f"{g:.1f}×" for g in growth),
        verdict(growth.max() <= target),
    )


def scaling():
    header(*GROWTH_COLUMNS, "Target 12×")
    andrews = {"bandwidth": "andrews", "kernel": "quadratic-spectral"}
    autoregressive = partial(sm.cov_struct.Autoregressive, grid=True)
    for work, n, make in [
        ("User's logistic `psi`, 20 columns", 100_000, on_logistic(w.user_logistic, 20)),
        ("`GLM`, 20 columns", 100_000, on_logistic(w.mest_glm, 20)),
        ("`GEE`, clusters of 5", 100_000, on_clusters(5)),
        ("`GEE`, clusters of 5", 500_000, on_clusters(5)),
        ("`GEE`, two autoregressive clusters", 20_000, on_clusters(None, structure=autoregressive)),
        ("`DoublyRobust`", 200_000, lambda n: partial(w.doubly_robust, w.causal_data(n, 10)[0])),
        ("`DoublyRobust`", 500_000, lambda n: partial(w.doubly_robust, w.causal_data(n, 10)[0])),
        ("HC3, 10 columns", 100_000, on_logistic(w.mest_glm, 10, cov_type="HC3")),
        (
            "HAC, quadratic-spectral",
            10_000,
            on_logistic(w.mest_glm, 10, cov_type="HAC", cov_kwds=andrews),
        ),
        (
            "HC2 with Satterthwaite df",
            10_000,
            on_logistic(w.mest_glm, 10, cov_type="HC2", cov_kwds={"df": "satterthwaite"}),
        ),
        *[
            (
                f"Fay–Graubard, df {df}",
                10_000,
                on_logistic(w.mest_glm, 10, cov_type="fay-graubard", cov_kwds={"df": df}),
            )
            for df in ("hat", "tilde")
        ],
    ]:
        grow(work, n, make, 12)


def survival():
    kinds = {"no ties": False, "whole days": True}
    header(*PEER_COLUMNS)
    for label, is_tied in kinds.items():
        data = w.survival_data(100_000, 10, is_tied)
        others = [("coxph", 0.5, partial(w.coxph, *data))]
        compare(f"`CoxPH`, 100,000 × 10, {label}", partial(w.cox, *data), others)
    header(*GROWTH_COLUMNS, "Target 15×")
    for label, is_tied in kinds.items():
        grow(f"`CoxPH`, 10 columns, {label}", 100_000, partial(on_survival, is_tied), 15)


def memory():
    header("Work", "Time", "Memory", "Against", "Target")

    def measure(work, func, limit, what):
        peak = peak_megabytes(func)
        row(
            work,
            duration(seconds(func, most=2)[0]),
            f"{peak:,.0f} MB",
            f"{what}: {limit / 1e6:,.0f} MB",
            verdict(peak < limit / 1e6),
        )

    y, x, _ = w.logistic_data(1_000_000, 20)
    measure("`GLM`, 1,000,000 × 20", partial(w.mest_glm, y, x), 1.5 * x.nbytes, "1.5 designs")
    for cov_type in ("HC2", "HC3"):
        measure(
            f"The same with {cov_type}",
            partial(w.mest_glm, y, x, cov_type=cov_type),
            20 * x.nbytes,
            "n × k × k",
        )
    y, x, _ = w.logistic_data(100_000, 200)
    measure(
        "User's logistic `psi`, 100,000 × 200",
        partial(w.user_logistic, y, x),
        200 * x.nbytes,
        "n × k × k",
    )
    y, x, _ = w.logistic_data(1_000_000, 30)
    measure(
        "30 scalar parameters, 1,000,000 rows",
        partial(w.scalar_logistic, y, list(x.T.copy())),
        30 * x.nbytes,
        "n × k × k",
    )


if __name__ == "__main__":
    print(machine("numpy", "scipy", "pandas", "statsmodels", "delicatessen", "pyfixest"))
    sections = {
        section.__name__: section
        for section in (peers, everyday, surveys, resampling, survival, scaling, memory)
    }
    for name in sys.argv[1:] or sections:
        sections[name]()
