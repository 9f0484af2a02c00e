"""Habits from R and other formula languages that patsy would misread or not explain."""

import ast
import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from mest._typing import Raw
from mest.data.columns import column_advice
from mest.exceptions import DataError, did_you_mean, warn

_TOKEN = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`|%in%|\*\*|!=|==|[\w.]+|\S""")
_INSTRUMENTS = "For instruments write mest.IV.from_formula('y ~ x + w', data, instruments='z + w')"
_QUOTE = "Write a column name with spaces or symbols as Q('the name')."
_FROM_R = {
    **{name: f"np.{name}(x)" for name in ("log", "log2", "log10", "log1p", "exp", "sqrt")},
    **dict.fromkeys(("factor", "ordered", "strata"), "C(x)"),
    **dict.fromkeys(("ns", "rcs", "s"), "cr(x, df=4, constraints='center')"),
    **dict.fromkeys(("cluster", "Error"), "groups='column' as an argument"),
    "asinh": "np.arcsinh(x)",
    "c": "a list, [1, 2]",
    "cbind": "'successes + failures ~ x'",
    "cut": "pd.cut(x, [0, 10, 20])",
    "ifelse": "np.where(test, yes, no)",
    "interaction": "C(a):C(b)",
    "offset": "offset='column' or exposure='column' as an argument",
    "pmax": "np.maximum(a, b)",
    "pmin": "np.minimum(a, b)",
    "poly": "x + I(x**2)",
    "relevel": "C(x, Treatment('level'))",
    "TRUE": "True",
    "FALSE": "False",
}


def _tokens(formula: str) -> Iterator[tuple[str, str, bool]]:
    """Each token, the one before it, and whether it is inside a call, where Python's rules hold."""
    calls: list[bool] = []
    before = ""
    for token in _TOKEN.findall(formula):
        if token in (")", "]", "}") and calls:
            # A call's closing bracket is told from one that groups terms.
            token = "call" if calls.pop() else token
        yield token, before, any(calls)
        if token in ("(", "[", "{"):
            calls.append(bool(re.match(r"\w", before[-1:])))
        before = token


def _crossed_with_itself(tokens: list[tuple[str, str, bool]]) -> str | None:
    """A factor that comes twice in one product, as in `x*x` or `x:z:x`."""
    product = [""]
    for token, before, in_call in [*tokens, ("+", "", False)]:
        opens_call = token == "(" and re.match(r"\w", before[-1:])
        if in_call or opens_call or token not in ("*", ":", "+", "-", "~", "/", "**", "(", ")"):
            product[-1] += ")" if token == "call" else token
        elif product[-1] and product[-1] in product[:-1]:
            return product[-1]
        else:
            product = [*product, ""] if token in ("*", ":") else [""]
    return None


def check_syntax(formula: str) -> None:
    tokens = list(_tokens(formula))
    outer = [token for token, _, in_call in tokens if not in_call]
    for token, before, in_call in tokens:
        if token.startswith("`") and len(token) > 1:
            raise DataError(f"Write {token} in the formula as Q({token[1:-1]!r}).")
        if token == "%in%":
            raise DataError("Write a %in% b as b:a for nesting, or as a.isin(b) for membership.")
        if token == "^" and before == ")" and not in_call:
            raise DataError("Write (a + b)^2, the interactions up to an order, as (a + b)**2.")
        if token == "**" and before not in (")", "]") and not in_call:
            warn(
                f"In {formula!r}, ** outside I() crosses a term with itself, which changes "
                "nothing. For a power write I(x**2)."
            )
        if token == "$":
            raise DataError(f"Name a column alone, without data$. {_QUOTE}")
        if token == "!":
            raise DataError(f"Write !x in the formula as I(x == 0). {_QUOTE}")
        if token == "%" and before in ("", "~", "+", "-", "*", ":", "/", "("):
            raise DataError(f"A term of {formula!r} starts with '%'. {_QUOTE}")
    if (repeated := _crossed_with_itself(tokens)) is not None:
        warn(
            f"In {formula!r}, {repeated} is crossed with itself, which changes nothing. For its "
            f"square write I({repeated}**2)."
        )
    if outer.count("~") > 1 or "=" in outer and not {"<", ">"} & set(outer) and "~" in outer:
        raise DataError(
            f"{formula!r} holds a second equation, as in [x ~ z]. {_INSTRUMENTS}, with the "
            "exogenous regressors in both."
        )
    if "|" in outer:
        raise DataError(
            f"{formula!r} has a | between terms. For clusters, in place of (1 | g), pass "
            f"groups='g'; for fixed effects write + C(g). {_INSTRUMENTS}, and for a logical or, "
            "I(a | b)."
        )
    if "~" in outer and "-" in outer[: outer.index("~")]:
        raise DataError(
            f"On the left of {formula!r}, - removes a term and does not subtract. Write the "
            "outcome in I(), as in I(after - before)."
        )


def not_an_expression(code: str, columns: pd.Index) -> DataError:
    if re.fullmatch(r"\.\s*(\^.*)?", code):
        names = [c if c.isidentifier() else f"Q({c!r})" for c in map(str, list(columns)[:6])]
        return DataError(
            f"'.' does not stand for the other columns. Name them, from {' + '.join(names)}"
            f"{' + …' * (len(columns) > 6)}, or build the formula: "
            "'y ~ ' + ' + '.join(data.columns.drop('y'))."
        )
    if code in columns:
        return DataError(f"Write the column {code!r} in the formula as Q({code!r}).")
    advice = _QUOTE
    if cast := re.search(r"\bas ?\. ?(\w+)", code):
        advice = "Write C(x)." if cast[1] in ("factor", "character") else "Write x.astype(float)."
    return DataError(f"{code!r} in the formula is not an expression. {advice}")


def unknown_name(
    name: str, code: str, kind: str, known: pd.Index | Mapping[str, object]
) -> DataError:
    """The error for a name in the expression `code` that is no known column or function."""
    advice = column_advice(name, known) if kind == "column" else did_you_mean(name, known)
    # R's names hold dots, which Python reads as attributes.
    dotted = [c for c in known if isinstance(c, str) and c.startswith(f"{name}.") and c in code]
    if dotted:
        advice = f" Write the column {dotted[0]!r} as Q({dotted[0]!r})."
    elif name in _FROM_R and (kind == "function" or name.isupper()):
        advice = f" Write {_FROM_R[name]}."
    return DataError(f"The formula uses {name!r}, but there is no such {kind}.{advice}")


def doubt_about_brackets(code: str) -> str | None:
    """A warning for `a > 1 & b`, which Python reads as `a > (1 & b)`."""
    if "&" not in code and "|" not in code:
        return None
    for node in ast.walk(ast.parse(code, mode="eval")):
        for side in node.comparators if isinstance(node, ast.Compare) else ():
            is_logic = isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr)
            if is_logic and not code.encode()[: side.col_offset].rstrip().endswith(b"("):
                return (
                    f"In {code!r}, & and | are applied before the comparisons. Put each comparison "
                    "in parentheses, as in I((age > 20) & (smoke == 1))."
                )
    return None


def doubt_about_bits(symbol: str, operands: tuple[Raw, ...], code: str) -> str | None:
    """A warning if a logical operator meets integers, on whose bits it works."""
    arrays = [np.asarray(operand) for operand in operands]
    whole = [array for array in arrays if array.dtype.kind in "iu"]
    if not whole:
        return None
    if symbol == "^":
        return f"In {code!r}, ^ is not a power but a bitwise XOR of integers. Write I(x**2)."
    if symbol == "~":
        return f"In {code!r}, ~ turns 0 and 1 into -1 and -2. For 'not' write I(x == 0)."
    # A constant is a mask that was meant, and on 0 and 1 the bits are the logic.
    if all(array.ndim for array in arrays) and any(((a < 0) | (a > 1)).any() for a in whole):
        return (
            f"In {code!r}, {symbol} works on the bits of integers. For logic compare first, as in "
            f"I((a > 0) {symbol} (b > 0)); for an interaction write a:b."
        )
    return None
