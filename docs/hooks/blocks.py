"""Find and run the Python blocks of a page, for the manual's build and for the tests."""

import ast
import contextlib
import io
import re
import warnings
from dataclasses import dataclass

import mest

# Wider than what is accepted, so that a misspelt fence is refused and not passed over.
FENCE = re.compile(r"^(?P<opening> *```+ *py.*)\n(?P<code>(?s:.*?))^ *```+$", re.M | re.I)
RUNS, WARNS, NO_RUN = OPENINGS = ("```python", "```python warns", "```python no-run")


@dataclass
class Output:
    """What a notebook would show under a block, apart from figures."""

    printed: str
    warnings: list[Warning]
    value: object


@dataclass
class Block:
    """A fenced block, whose opening is on `line` of `page` and which fills `span` of its text."""

    page: str
    line: int
    span: tuple[int, int]
    opening: str
    code: str

    def run(self, namespace):
        if self.opening == NO_RUN:
            return Output("", [], None)
        # The padding makes tracebacks give the page's own line numbers.
        tree = ast.parse("\n" * self.line + self.code, self.page)
        ends_in_value = tree.body and isinstance(tree.body[-1], ast.Expr)
        last = ast.Expression(tree.body.pop().value) if ends_in_value else "None"
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed), warnings.catch_warnings(record=True) as caught:
            if self.opening == WARNS:
                warnings.simplefilter("always", mest.MestWarning)
            exec(compile(tree, self.page, "exec"), namespace)
            value = eval(compile(last, self.page, "eval"), namespace)
        issued = [warning.message for warning in caught]
        if self.opening == WARNS and not any(isinstance(w, mest.MestWarning) for w in issued):
            raise ValueError(f"{self.page}:{self.line}: this block is marked to warn, but did not.")
        return Output(printed.getvalue(), issued, value)


def find_blocks(text, page):
    blocks = []
    for fence in FENCE.finditer(text):
        line = text.count("\n", 0, fence.start()) + 1
        if fence["opening"] not in OPENINGS:
            raise ValueError(f"{page}:{line}: open a block, unindented, with one of {OPENINGS}.")
        blocks.append(Block(page, line, fence.span(), fence["opening"], fence["code"]))
    return blocks


def find_entries(text, page):
    """A gallery page's entries by heading, each as the page's opening blocks and then its own."""
    blocks, opening, entries = find_blocks(text, page), [], {}
    headings = list(re.finditer(r"^## (.*)", text, re.M))
    for block in blocks:
        above = [heading[1] for heading in headings if heading.start() < block.span[0]]
        (entries.setdefault(above[-1], [*opening]) if above else opening).append(block)
    return entries


def new_namespace():
    return {"__name__": "manual"}
