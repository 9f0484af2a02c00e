"""Call a statsmodels model's own methods, after finding out how they must be called."""

import contextlib
import copy
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from mest._typing import Array, Raw
from mest.stacking.adapters.likelihoods import ScoreObs, differenced_scores


def informative(values: Raw, neutral: float) -> Array | None:
    if values is None or np.all(np.asarray(values) == neutral):
        return None
    return np.asarray(values, dtype=float)


def shifts(model: Raw, is_logged: bool = True) -> dict[str, Raw]:
    """The offset and the exposure. statsmodels' own models keep the exposure's logarithm."""
    ones = np.ones(len(model.endog))
    offset = informative(getattr(model, "offset", None), 0)
    exposure = informative(getattr(model, "exposure", None), 0 if is_logged else 1)
    if exposure is not None:
        with np.errstate(over="ignore"):
            exposure = ones * (np.exp(exposure) if is_logged else exposure)
    return {"offset": None if offset is None else ones * offset, "exposure": exposure}


def attempt(call: Callable[[], Raw]) -> Array | None:
    """The numbers that foreign code gives, or None if it gives none."""
    with contextlib.suppress(Exception), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        values = np.asarray(call(), dtype=float)
        return values if values.ndim else None
    return None


def agree(found: Array | None, expected: Array, tolerance: float = 1e-7) -> bool:
    if found is None or found.size != expected.size:
        return False
    slack = tolerance * np.abs(expected).mean(axis=0)
    return bool(np.allclose(found.reshape(expected.shape), expected, tolerance, slack))


def predicts_new_rows(adapted: ScoreObs, params: Array, expected: Array) -> bool:
    """Whether the fit's rows, passed as new ones in another order, get the fit's predictions."""
    rows = np.roll(np.arange(adapted.nobs), 1)[:1000]
    arrays = {
        name: values[rows]
        for name in ("offset", "exposure", "exog_infl")
        if (values := getattr(adapted, name, None)) is not None
    }
    found = attempt(lambda: adapted.predict(params, adapted.exog[rows], **arrays))
    return agree(found, expected[rows])


def _readings(model: Raw) -> Iterator[ScoreObs]:
    """The ways to read a model's exposure and to pass it to `predict`, the likeliest first."""
    from statsmodels.base.model import GenericLikelihoodModel

    source = copy.copy(model)
    for name, value in vars(model).items():
        if isinstance(value, np.ndarray) or hasattr(value, "iloc"):
            vars(source)[name] = value.copy()  # it may be a view of the user's DataFrame
    likely = not isinstance(model, GenericLikelihoodModel)
    for is_logged in (likely, not likely):
        for folds in (is_logged, not is_logged):
            arrays = shifts(model, is_logged)
            if arrays["exposure"] is None or np.isfinite(arrays["exposure"]).all():
                adapted = ScoreObs(model.endog, model.exog, missing="none", **arrays)
                adapted.source, adapted.folds_exposure = source, folds
                yield adapted


def with_own_predictions(fit: Raw) -> ScoreObs:
    """The reading under which `predict` gives what the fit does, if there is one."""
    params, expected = np.asarray(fit.params, dtype=float), attempt(lambda: fit.predict())
    first = None
    for adapted in _readings(fit.model):
        first = first or adapted
        if expected is None or predicts_new_rows(adapted, params, expected):
            return adapted
    assert first is not None
    return first


def adapt(fit: Raw) -> ScoreObs:
    adapted = with_own_predictions(fit)
    adapted.steps = _accurate_steps(adapted.source, np.asarray(fit.params, dtype=float))
    return adapted


def _accurate_steps(source: Raw, params: Array) -> Array | None:
    """Steps for differencing `loglikeobs`, unless `score_obs` is as accurate as that.

    statsmodels' default scores are differences over tiny steps, whose rounding noise would swamp
    the second difference that gives the bread.
    """
    own = attempt(lambda: source.score_obs(params))
    if own is None or own.ndim != 2 or not np.isfinite(own).all() or not own.any(axis=0).all():
        return None
    steps = 0.02 / np.abs(own).max(axis=0)
    for _ in range(8):
        wide, narrow = (
            attempt(lambda h=h: differenced_scores(source.loglikeobs, params, h))  # type: ignore[misc]
            for h in (steps, steps / 2)
        )
        if wide is None or narrow is None or wide.shape != own.shape:
            return None
        is_settled = np.abs(wide - narrow).max(axis=0) <= 1e-8 * np.abs(narrow).max(axis=0)
        if is_settled.all():
            # Scores that were written to differ from the likelihood's have a root of their own.
            sizes = np.linalg.norm(narrow, axis=0)
            has_same_root = np.abs(narrow.sum(axis=0)) <= 0.05 * sizes
            is_accurate = np.abs(own - narrow) <= 1e-11 * np.abs(narrow).max(axis=0)
            is_rescaled = not agree(np.linalg.norm(own, axis=0), sizes, 1e-3)
            if is_accurate.all() or (is_rescaled and not has_same_root.all()):
                return None
            return steps / 2
        steps = np.where(is_settled, steps, steps / 4)
    return None
