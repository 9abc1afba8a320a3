"""Tables as the bytes of a spreadsheet or a Word file, and writing a file whole or not at all."""

from __future__ import annotations

import contextlib
import csv
import importlib
import io
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from didinfer.errors import DiDError
from didinfer.reporting.escape import one_line
from didinfer.reporting.numerals import Marked, Numeral
from didinfer.reporting.table import SIDES, Table, runs


def _library(module: str, package: str, suffix: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DiDError(
            f"Saving as {suffix} needs the package {package}. Run: pip install {package}"
        ) from error


def _clean(text: str) -> str:
    """Without the characters that XML forbids."""
    return re.sub("[\ud800-\udfff\ufffe\uffff]", "\ufffd", one_line(text))


def _lines(table: Table) -> Iterator[tuple[list[tuple[str, int, int]], bool, bool, bool]]:
    """Each row's cells as `runs` gives them, and whether it is ruled above, below, or indented."""
    head = [list(runs(span)) for span in table.spans]
    plain = [*([table.headers] if table.headers else []), *table.rows]
    rows = head + [[(text, column, 1) for column, text in enumerate(row)] for row in plain]
    first = len(rows) - len(table.rows)
    for n, row in enumerate(rows):
        above = n == 0 or n - first in (0, *table.breaks)
        yield row, above, n < len(head) or n == len(rows) - 1, n - first in table.indented


def _as_number(text: str) -> tuple[float, str] | None:
    """A number that we formatted, and the spreadsheet format that shows it as it was written."""
    found = re.fullmatch(r"(\(?)(-?[\d,]+(\.\d+)?(e[-+]\d+)?)(%?)(\)?\**)", text)
    if not found or not isinstance(text, Numeral):
        return None
    opening, digits, decimals, exponent, percent, closing = found.groups("")
    shape = ("#,##0" if "," in digits else "0") + re.sub(r"\d", "0", decimals)
    shape += "E+00" if exponent else percent
    before, after = (f'"{part}"' if part else "" for part in (opening, closing))
    return float(digits.replace(",", "")) / (100 if percent else 1), before + shape + after


def _looks_like_formula(text: str) -> bool:
    return text.lstrip().startswith(tuple("=+-@"))


def as_csv(title: str, tables: Sequence[Table], notes: Sequence[str]) -> bytes:
    """The headers come first, for programs, and the title and notes last."""

    def cell(text: str) -> str:
        # A spreadsheet would run such text as a formula; an apostrophe tells it not to.
        body = text.body if isinstance(text, Marked) else text
        risky = not isinstance(body, Numeral) and _looks_like_formula(_clean(text))
        return f"'{_clean(text)}" if risky else _clean(text)

    rows = [row for table in tables for row in (table.headers, *table.spans, *table.rows) if row]
    rows += [[text] for text in (title, *notes) if text]
    width, text = max(map(len, rows)), io.StringIO()
    csv.writer(text).writerows([*map(cell, row), *[""] * (width - len(row))] for row in rows)
    return text.getvalue().encode()


def as_xlsx(title: str, tables: Sequence[Table], notes: Sequence[str]) -> bytes:
    openpyxl = _library("openpyxl", "openpyxl", ".xlsx")
    book, styles = openpyxl.Workbook(), openpyxl.styles
    sheet, rule = book.active, styles.Side(style="thin")
    widths: dict[str, int] = {}

    def write(row: int, column: int, text: str) -> Any:
        cell = sheet.cell(row, column)
        if number := _as_number(text):
            cell.value, cell.number_format = number
        elif text:
            cell.value = _clean(text)
            # Otherwise text that starts with = is a formula, now or when the cell is edited.
            cell.data_type, cell.quotePrefix = "s", _looks_like_formula(text)
        return cell

    line = 1
    if title:
        write(1, 1, title).font, line = styles.Font(bold=True), 2
    for table in tables:
        for row, above, below, indented in _lines(table):
            for text, column, count in row:
                cell, indent = write(line, column + 1, text), int(indented and not column)
                side = SIDES[table.align[column]]
                cell.alignment = styles.Alignment(horizontal=side, indent=indent)
                cell.border = styles.Border(
                    top=rule if above else None, bottom=rule if below else None
                )
                letter = cell.column_letter
                widths[letter] = max(widths.get(letter, 0), len(text) // count)
                if count > 1:
                    sheet.merge_cells(None, line, column + 1, line, column + count)
            line += 1
        line += 1
    for offset, note in enumerate(notes):
        write(line + offset, 1, note)
    for letter, width in widths.items():
        sheet.column_dimensions[letter].width = min(width + 3, 50)
    data = io.BytesIO()
    book.save(data)
    return data.getvalue()


def as_docx(title: str, tables: Sequence[Table], notes: Sequence[str]) -> bytes:
    docx = _library("docx", "python-docx", ".docx")
    document, sides = docx.Document(), docx.enum.text.WD_ALIGN_PARAGRAPH

    def rule(cell: Any, edges: list[str]) -> None:
        lines = "".join(f'<w:{edge} w:val="single" w:sz="6"/>' for edge in edges)
        borders = f"<w:tcBorders {docx.oxml.ns.nsdecls('w')}>{lines}</w:tcBorders>"
        cell._tc.get_or_add_tcPr().append(docx.oxml.parse_xml(borders))

    def write(paragraph: Any, text: str, size: float) -> None:
        parts = [(text, False)]
        if isinstance(text, Marked) and text.marks:
            parts = [(text.body, False), (text.marks, True)][:: -1 if text.leading else 1]
        for part, raised in parts:
            font = paragraph.add_run(_clean(part)).font
            font.size, font.superscript = docx.shared.Pt(size), raised

    document.styles["Normal"].font.name = "Times New Roman"
    document.styles["Normal"].font.size = docx.shared.Pt(10)
    document.styles["Normal"].paragraph_format.space_after = docx.shared.Pt(2)
    page = document.sections[0]
    page.left_margin = page.right_margin = docx.shared.Inches(1)
    if title:
        document.add_paragraph().add_run(_clean(title)).bold = True
    for table in tables:
        made = document.add_table(0, len(table.align))
        made.autofit = False
        size, widths = _word_layout(table)
        for column, width in zip(made.columns, widths):
            column.width = docx.shared.Pt(width)
        for row, above, below, indented in _lines(table):
            cells = made.add_row().cells
            for text, column, count in row:
                cell = cells[column]
                if count > 1:
                    cell = cell.merge(cells[column + count - 1])
                paragraph = cell.paragraphs[0]
                write(paragraph, text, size)
                paragraph.alignment = getattr(sides, SIDES[table.align[column]].upper())
                if indented and not column:
                    paragraph.paragraph_format.left_indent = docx.shared.Pt(size)
                rule(cell, [edge for edge, on in (("top", above), ("bottom", below)) if on])
        document.add_paragraph()
    for note in notes:
        write(document.add_paragraph(), note, 8)
    data = io.BytesIO()
    document.save(data)
    return data.getvalue()


def _word_layout(table: Table) -> tuple[float, list[float]]:
    """The font size and the column widths, in points, at which the table fills the text width."""
    longest = [
        min(max(map(len, column)), 48 if side == "p" else 30) + 1
        for side, column in zip(table.align, zip(*filter(None, (table.headers, *table.rows))))
    ]
    # The text is 468 points wide, and each cell has 11 of margin. A character is half its size.
    character = max(468 - 11 * len(longest), 100) / sum(longest)
    return max(6, min(10, int(4 * character) / 2)), [11 + character * n for n in longest]


def write_whole(path: Path, data: bytes) -> None:
    """A failure leaves no part of a file, and any earlier one as it was."""
    path = path.expanduser().resolve()
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        draft.write_bytes(data)
        if path.is_file():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
