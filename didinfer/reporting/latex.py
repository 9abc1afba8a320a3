"""A table as LaTeX that needs only the booktabs package."""

from __future__ import annotations

import functools
import operator
import re
from collections import Counter

from didinfer.reporting import escape
from didinfer.reporting.numerals import Numeral
from didinfer.reporting.table import Table, runs

# A table of up to this many characters fits the text width of the standard classes.
_NARROW = 64
# LaTeX measures a wider table, and sets it smaller until it fits. If the document has loaded
# graphicx, the last step scales it exactly. What is still too wide spreads into both margins.
_FIT = r"""\sbox0{\small\tablebody}
\ifdim\wd0>\linewidth\setlength{\tabcolsep}{4pt}\sbox0{\footnotesize\tablebody}\fi
\ifdim\wd0>\linewidth\setlength{\tabcolsep}{3pt}\sbox0{\scriptsize\tablebody}\fi
\ifdim\wd0>\linewidth\ifdefined\resizebox\sbox0{\resizebox{\linewidth}{!}{\usebox0}}%
\else\setlength{\tabcolsep}{2pt}\sbox0{\tiny\tablebody}\fi\fi
\makebox[\linewidth]{\usebox0}"""


def tabular(table: Table) -> str:
    """The ``tabular`` environment, with what makes it fit the page."""
    lines = [r"\toprule"]
    for span in table.spans:
        merged = [
            rf"\multicolumn{{{count}}}{{c}}{{{escape.latex(text)}}}"
            if count > 1
            else escape.latex(text)
            for text, _, count in runs(span)
        ]
        rules = [rf"\cmidrule(lr){{{n + 1}-{n + k}}}" for text, n, k in runs(span) if n and text]
        lines += [_row(merged), *rules]
    if table.headers:
        lines += [_row([escape.latex(text) for text in table.headers]), r"\midrule"]
    for number, cells in enumerate(zip(*(_column(table, n) for n in range(len(table.align))))):
        if number in table.breaks:
            lines.append(r"\midrule")
        lines.append((r"\quad " if number in table.indented else "") + _row(list(cells)))
    columns = table.align.replace("p", r"p{0.65\linewidth}" if len(table.align) == 2 else "l")
    body = "\n".join([rf"\begin{{tabular}}{{{columns}}}", *lines, r"\bottomrule", r"\end{tabular}"])
    if max(map(len, table.as_text().split("\n"))) <= _NARROW:
        return rf"\makebox[\linewidth]{{\small{body}}}\par\medskip"
    return f"{{\\def\\tablebody{{{body}}}\n{_FIT}}}\\par\\medskip"


def _row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _column(table: Table, column: int) -> list[str]:
    """The cells of a column, with invisible characters that align the decimal points.

    All digits are equally wide. So if each number is padded with the digits, signs, brackets and
    stars that it lacks on each side of its point, the centred numbers line up.
    """
    cells = [escape.latex(row[column]) for row in table.rows]
    has = {
        row: [Counter(re.sub(r"\d", "0", half)) for half in halves]
        for row, halves in table.decimal_parts(column).items()
    }
    most = [functools.reduce(operator.or_, side) for side in zip(*has.values())]
    for row, own in has.items():
        lacking = ("".join((whole - mine).elements()) for whole, mine in zip(most, own))
        left, right = (rf"\phantom{{{escape.latex(Numeral(x))}}}" if x else "" for x in lacking)
        cells[row] = left + cells[row] + right
    return cells
