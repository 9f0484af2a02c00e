"""The printed summary, as text, HTML, LaTeX and CSV."""

from __future__ import annotations

import csv
import html
import io
import math
import textwrap
import unicodedata
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from statsmodels.iolib.table import SimpleTable

_CELL = "padding: 0.15em 0.6em; white-space: nowrap"
_LATEX = {
    **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a row's \\, a bracket or a star would be read as part of that command.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
}


def number(value: float) -> str:
    """At least four significant digits, at any magnitude."""
    if not math.isfinite(value):
        return str(value)
    if value == 0:
        return "0"
    if not 1e-3 <= abs(value) < 1e7:
        return f"{value:.3e}"
    return f"{value:.{max(4 if abs(value) < 1000 else 1, 3 - math.floor(math.log10(abs(value))))}f}"


def with_precision(value: float, error: float) -> str:
    """Like `number`, with as many more digits as it takes to show two of the standard error."""
    if not (math.isfinite(value) and math.isfinite(error) and value and error > 0):
        return number(value)
    leading = math.floor(math.log10(abs(value)))
    digits = leading - math.floor(math.log10(error)) + 2
    if digits <= 4 or digits > 15:
        return number(value)
    if 1e-3 <= abs(value) < 1e12:
        return max(
            number(value),
            f"{value:.{max(digits - leading - 1, 0)}f}",
            key=lambda t: ("e" not in t, len(t)),
        )
    return f"{value:.{digits - 1}e}"


def p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def _printable(text: str) -> str:
    return "".join(
        repr(c)[1:-1] if unicodedata.category(c) in ("Cc", "Zl", "Zp") else c for c in text
    )


def _width(text: str) -> int:
    return sum(
        0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1
        for c in text
    )


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in _printable(text))


@dataclass
class Table:
    """Rows of text, each led by its label."""

    header: list[str]
    rows: list[list[str]]
    title: str = ""

    @classmethod
    def of_coefficients(cls, frame: pd.DataFrame, title: str = "") -> Table:
        rows = []
        for name, (coef, error, statistic, *df, p, low, high) in zip(frame.index, frame.to_numpy()):
            shown = f"{statistic:.3f}" if abs(statistic) < 1e5 else number(statistic)
            estimate, *bounds = (with_precision(value, error) for value in (coef, low, high))
            dfs = [f"{value:.1f}" for value in df]
            rows.append([str(name), estimate, number(error), shown, *dfs, p_value(p), *bounds])
        return cls(["", *frame.columns], rows, title)

    @classmethod
    def of_numbers(cls, frame: pd.DataFrame, title: str) -> Table:
        rows = [[str(name), *map(number, row)] for name, row in zip(frame.index, frame.to_numpy())]
        return cls(["", *map(str, frame.columns)], rows, title)


@dataclass(repr=False)
class Summary:
    """A printable summary. `tables` holds it as statsmodels' `SimpleTable`s."""

    title: str
    _facts: list[tuple[str, str]]
    _tables: list[Table]
    notes: list[str] = field(default_factory=list)

    @property
    def tables(self) -> list[SimpleTable]:
        from statsmodels.iolib.table import SimpleTable

        facts = SimpleTable(
            [[f"{label}:", value] for label, value in self._facts], title=self.title
        )
        return [facts] + [
            SimpleTable([row[1:] for row in t.rows], t.header[1:], [row[0] for row in t.rows])
            for t in self._tables
        ]

    def add_extra_txt(self, lines: list[str]) -> None:
        """Append notes."""
        self.notes.extend(lines)

    def as_text(self) -> str:
        grids = [
            [[_printable(c) for c in row] for row in (t.header, *t.rows)] for t in self._tables
        ]
        widths = [[max(map(_width, column)) for column in zip(*grid)] for grid in grids]
        total = max(78, *(sum(w) + 2 * (len(w) - 1) for w in widths))
        lines = [
            _printable(self.title).center(total).rstrip(),
            "=" * total,
            *self._fact_lines(total),
        ]
        for table, grid, sizes in zip(self._tables, grids, widths):
            lines += ["=" * total, *[_printable(table.title)] * bool(table.title)]
            spare = (total - sum(sizes)) // (len(sizes) - 1)
            sizes = [total - sum(s + spare for s in sizes[1:]), *(s + spare for s in sizes[1:])]
            for i, (label, *cells) in enumerate(grid):
                padded = (
                    " " * (size - _width(cell)) + cell for cell, size in zip(cells, sizes[1:])
                )
                lines.append(label + " " * (sizes[0] - _width(label)) + "".join(padded))
                lines += ["-" * total] * (i == 0)
        lines.append("=" * total)
        for i, note in enumerate(self.notes, start=1):
            lines += textwrap.wrap(
                f"[{i}] {_printable(note)}", total, subsequent_indent="    ", break_on_hyphens=False
            )
        return "\n".join(lines)

    def _fact_lines(self, total: int) -> list[str]:
        half = (total - 4) // 2
        facts = [(f"{label}:", _printable(value)) for label, value in self._facts]

        def spread(label: str, value: str, size: int) -> str:
            return label + " " * max(size - len(label) - _width(value), 1) + value

        short = [spread(*fact, half) for fact in facts if len(fact[0]) + _width(fact[1]) < half]
        long = [spread(*fact, total) for fact in facts if len(fact[0]) + _width(fact[1]) >= half]
        left, right = short[: (len(short) + 1) // 2], [*short[(len(short) + 1) // 2 :], ""]
        return [(a + " " * (total - 2 * half) + b).rstrip() for a, b in zip(left, right)] + long

    def as_html(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            label, *rest = map(html.escape, cells)
            body = "".join(
                f'<{tag} style="{_CELL}; text-align: right">{cell}</{tag}>' for cell in rest
            )
            return f'<tr><th style="{_CELL}; text-align: left">{label}</th>{body}</tr>'

        def table(title: str, rows: list[str]) -> str:
            caption = f"<caption>{html.escape(title)}</caption>" if title else ""
            # The classes keep a notebook's MathJax from reading dollar signs in names.
            classes = "simpletable tex2jax_ignore mathjax_ignore"
            opening = f'<table class="{classes}" style="margin-bottom: 1em">'
            return "\n".join([opening + caption, *rows, "</table>"])

        parts = [
            table(self.title, [row([f"{label}:", value], "td") for label, value in self._facts])
        ]
        for t in self._tables:
            head = [row(t.header, "th")] if t.header else []
            parts.append(table(t.title, [*head, *(row(r, "td") for r in t.rows)]))
        parts += [
            f'<p class="tex2jax_ignore mathjax_ignore">{html.escape(n)}</p>' for n in self.notes
        ]
        return "\n".join(parts)

    def as_latex(self) -> str:
        """Tables that need no package. Long ones are cut into parts, so that pages can break."""

        def tabular(title: str, header: list[str] | None, rows: list[list[str]]) -> list[str]:
            def line(cells: list[str]) -> str:
                return " & ".join(map(_latex, cells)) + r" \\"

            head = [] if not header else [line(header), r"\hline"]
            return [
                *[rf"\textbf{{{_latex(title)}}}", ""] * bool(title),
                rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1 if rows else 0)}}}",
                r"\hline",
                *head,
                *map(line, rows),
                r"\hline",
                r"\end{tabular}",
                "",
                r"\medskip",
            ]

        lines = [
            r"\begin{center}",
            *tabular(self.title, None, [list(fact) for fact in self._facts]),
        ]
        for t in self._tables:
            for start in range(0, len(t.rows), 30):
                lines += tabular("" if start else t.title, t.header, t.rows[start : start + 30])
        return "\n".join([*lines, r"\end{center}", *(f"\n{_latex(note)}" for note in self.notes)])

    def as_csv(self) -> str:
        def label(text: str) -> str:
            # A spreadsheet would run a name that starts like a formula.
            return "'" + text if text[:1] in tuple("=+-@\t\r") else text

        out = io.StringIO()
        writer = csv.writer(out, lineterminator="\n")
        writer.writerows(
            [[label(self.title)], *([name, label(value)] for name, value in self._facts)]
        )
        for t in self._tables:
            writer.writerows([label(row[0]), *row[1:]] for row in (t.header, *t.rows))
        writer.writerows([label(note)] for note in self.notes)
        return out.getvalue()

    __str__ = __repr__ = as_text
    _repr_html_ = as_html
