"""A titled set of tables with notes, in several formats."""

from __future__ import annotations

import html
import os
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from tabulate import tabulate

from didinfer.errors import DiDError
from didinfer.reporting import escape, files

_PADDING = "padding: 0.15em 0.7em;"


@dataclass(frozen=True)
class Table:
    """Rows of text. `align` has a letter a column: l, r, c, or p for prose that may wrap.

    `breaks` are the rows that have a rule above them.
    """

    rows: Sequence[Sequence[str]]
    align: str
    headers: Sequence[str] = ()
    breaks: Sequence[int] = ()

    def lines(self, style: str, clean: Callable[[str], str], wrap: int | None = None) -> list[str]:
        def cell(text: str, align: str) -> str:
            return textwrap.fill(clean(text), wrap) if wrap and align == "p" else clean(text)

        headers = self.headers or ([""] * len(self.align) if style == "pipe" else [])
        return tabulate(
            [[cell(text, align) for text, align in zip(row, self.align)] for row in self.rows],
            [clean(text) for text in headers],
            tablefmt=style,
            colalign=[files.SIDES[letter] for letter in self.align],
            disable_numparse=True,
        ).split("\n")

    def as_text(self) -> str:
        wrap = 48 if len(self.align) > 2 else 68
        lines = self.lines("simple" if self.headers else "plain", escape.one_line, wrap)
        for row in sorted(self.breaks, reverse=True):
            lines.insert(row + 2, lines[1])
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        lines = self.lines("unsafehtml", escape.hypertext)
        rules = "border-top: 2px solid; border-bottom: 2px solid"
        lines[0] = f'<table style="border-collapse: collapse; {rules}; margin-bottom: 0.8em">'
        body = lines.index("<tbody>") + 1
        for row in {*self.breaks, 0}:
            lines[body + row] = lines[body + row].replace(
                "<tr>", '<tr style="border-top: 1px solid">'
            )
        text = "\n".join(lines)
        for tag in ("td", "th"):
            # tabulate styles the cells that are not left-aligned: the numbers.
            text = text.replace(
                f'<{tag} style="', f'<{tag} style="{_PADDING} white-space: nowrap; '
            )
            text = text.replace(f"<{tag}>", f'<{tag} style="{_PADDING} text-align: left;">')
        return text

    def as_latex(self) -> str:
        rows = [line for line in self.lines("latex_raw", escape.latex)[1:-1] if line != r"\hline"]
        for row in sorted({*self.breaks, 0} if self.headers else self.breaks, reverse=True):
            rows.insert(row + bool(self.headers), r"\midrule")
        columns = self.align.replace("p", r"p{0.65\linewidth}" if len(self.align) == 2 else "l")
        width = max(map(len, self.as_text().split("\n")))
        size = r"\small" if width < 80 else r"\footnotesize" if width < 100 else r"\scriptsize"
        # A table that is still too wide spreads into both margins alike.
        opening = rf"\makebox[\linewidth]{{{size}\begin{{tabular}}{{{columns}}}"
        return "\n".join(
            [opening, r"\toprule", *rows, r"\bottomrule", r"\end{tabular}}\par\medskip"]
        )


@dataclass(frozen=True, repr=False)
class Summary:
    """What every ``summary()`` returns. It prints as text, and shows as HTML in a notebook."""

    title: str
    tables: Sequence[Table]
    notes: Sequence[str] = ()
    label: str | None = None

    def as_text(self) -> str:
        blocks = [table.as_text() for table in self.tables]
        width = max(len(line) for block in blocks for line in block.split("\n"))
        if self.title:
            title = escape.one_line(self.title)
            blocks[0] = f"{title}\n{'=' * max(width, len(title))}\n{blocks[0]}"
        notes = [
            textwrap.fill(escape.one_line(n), max(width, 72), subsequent_indent="  ")
            for n in self.notes
        ]
        return "\n\n".join([*blocks, *(["\n".join(notes)] if notes else [])])

    def as_markdown(self) -> str:
        blocks = [f"**{escape.markdown(self.title.strip())}**"] if self.title else []
        blocks += ["\n".join(table.lines("pipe", escape.markdown)) for table in self.tables]
        if self.notes:
            blocks.append("\n".join(f"- {escape.markdown(note)}" for note in self.notes))
        return "\n\n".join(blocks)

    def as_html(self) -> str:
        parts = [f"<p><strong>{escape.hypertext(self.title)}</strong></p>"] if self.title else []
        parts += [table.as_html() for table in self.tables]
        style = "font-size: smaller; margin: 0.2em 0; max-width: 60em"
        parts += [f'<p style="{style}">{escape.hypertext(note)}</p>' for note in self.notes]
        return "\n".join(['<div class="didinfer">', *parts, "</div>"])

    def as_latex(self) -> str:
        """A ``table`` environment. It needs the booktabs package."""
        parts = [r"\begin{table}[htbp]", r"\centering"]
        if self.title:
            parts.append(rf"\caption{{{escape.latex(self.title)}}}")
        if self.label:
            parts.append(rf"\label{{{self.label}}}")
        parts += [r"\smallskip", *(table.as_latex() for table in self.tables)]
        if self.notes:
            notes = [escape.latex(note) + r"\par" for note in self.notes]
            parts += [r"\begin{minipage}{0.9\linewidth}\footnotesize", *notes, r"\end{minipage}"]
        return "\n".join([*parts, r"\end{table}"])

    def to_frame(self) -> pd.DataFrame:
        """The cells as text, indexed by the first column. Several tables are stacked."""
        frames = []
        for table in self.tables:
            headers = list(map(str, table.headers or ["", "Value"]))
            frame = pd.DataFrame([list(map(str, row)) for row in table.rows], columns=headers)
            frames.append(
                frame.iloc[:, 1:].set_axis(pd.Index(frame.iloc[:, 0]).rename(headers[0] or None))
            )
        return frames[0] if len(frames) == 1 else pd.concat(frames).fillna("")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write .tex, .md, .html, .txt or .csv; or with the ``office`` extra, .docx or .xlsx."""
        page = '<!DOCTYPE html>\n<meta charset="utf-8">\n<title>{}</title>\n{}'
        texts: dict[str, Callable[[], str]] = {
            ".tex": self.as_latex,
            ".md": self.as_markdown,
            ".html": lambda: page.format(html.escape(self.title or "Table"), self.as_html()),
            ".txt": self.as_text,
        }
        others = {".csv": files.as_csv, ".docx": files.as_docx, ".xlsx": files.as_xlsx}
        if not isinstance(path, (str, os.PathLike)):
            raise DiDError(f"path must be the name of a file; got a {type(path).__name__}.")
        suffix = Path(path).suffix.lower()
        if suffix in texts:
            data = f"{texts[suffix]()}\n".encode(errors="replace")
        elif suffix in others:
            data = others[suffix](self.title, self.tables, self.notes)
        else:
            raise DiDError(
                f"The suffix of {Path(path).name!r} must be one of {', '.join([*texts, *others])}."
            )
        files.write_whole(Path(path), data)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


class Footnotes:
    """Numbers each distinct note once, so that several cells can point to it."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}

    def mark(self, notes: Sequence[str]) -> str:
        numbers = [self._numbers.setdefault(note, len(self._numbers) + 1) for note in notes]
        return "".join(f"[{number}]" for number in sorted(set(numbers)))

    @property
    def lines(self) -> list[str]:
        return [f"[{number}] {note}" for note, number in self._numbers.items()]
