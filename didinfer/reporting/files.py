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
from typing import Any, Protocol

from didinfer.errors import DiDError
from didinfer.reporting.escape import one_line
from didinfer.reporting.numerals import Numeral


class Grid(Protocol):
    @property
    def rows(self) -> Sequence[Sequence[str]]: ...
    @property
    def headers(self) -> Sequence[str]: ...
    @property
    def align(self) -> str: ...
    @property
    def breaks(self) -> Sequence[int]: ...


SIDES = {"l": "left", "p": "left", "r": "right", "c": "center"}


def _library(module: str, package: str, suffix: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DiDError(f"Saving as {suffix} needs {package}: pip install {package}") from error


def _clean(text: str) -> str:
    """Without the characters that XML forbids."""
    return re.sub("[\ud800-\udfff\ufffe\uffff]", "\ufffd", one_line(text))


def _lines(table: Grid) -> Iterator[tuple[Sequence[str], bool, bool]]:
    """Each row, and whether a rule lies above it and below."""
    rows = [*([table.headers] if table.headers else []), *table.rows]
    ruled = {0, *(row + bool(table.headers) for row in (0, *table.breaks))}
    return ((row, n in ruled, n == len(rows) - 1) for n, row in enumerate(rows))


def _looks_like_formula(text: str) -> bool:
    return text.lstrip().startswith(tuple("=+-@"))


def as_csv(title: str, tables: Sequence[Grid], notes: Sequence[str]) -> bytes:
    """The headers come first, for programs, and the title and notes last."""

    def cell(text: str) -> str:
        # A spreadsheet would run such text as a formula; an apostrophe tells it not to.
        risky = not isinstance(text, Numeral) and _looks_like_formula(_clean(text))
        return f"'{_clean(text)}" if risky else _clean(text)

    rows = [row for table in tables for row, _, _ in _lines(table)]
    rows += [[text] for text in (title, *notes) if text]
    width, text = max(map(len, rows)), io.StringIO()
    csv.writer(text).writerows([*map(cell, row), *[""] * (width - len(row))] for row in rows)
    return text.getvalue().encode()


def as_xlsx(title: str, tables: Sequence[Grid], notes: Sequence[str]) -> bytes:
    openpyxl = _library("openpyxl", "openpyxl", ".xlsx")
    book, styles = openpyxl.Workbook(), openpyxl.styles
    sheet, rule = book.active, styles.Side(style="thin")
    widths: dict[str, int] = {}

    def write(row: int, column: int, text: str) -> Any:
        cell = sheet.cell(row, column)
        if isinstance(text, Numeral) and (found := re.fullmatch(r"-?[\d,]+(\.\d+)?", text)):
            cell.value = float(text.replace(",", ""))
            cell.number_format = ("#,##0" if "," in text else "0") + re.sub(
                r"\d", "0", found[1] or ""
            )
        elif text:
            cell.value = _clean(text)
            # Otherwise text that starts with = is a formula, now or when the cell is edited.
            cell.data_type, cell.quotePrefix = "s", _looks_like_formula(text)
        return cell

    line = 1
    if title:
        write(1, 1, title).font, line = styles.Font(bold=True), 2
    for table in tables:
        for row, above, below in _lines(table):
            for column, (text, side) in enumerate(zip(row, table.align), 1):
                cell = write(line, column, text)
                cell.alignment = styles.Alignment(horizontal=SIDES[side])
                cell.border = styles.Border(
                    top=rule if above else None, bottom=rule if below else None
                )
                widths[cell.column_letter] = max(widths.get(cell.column_letter, 0), len(text))
            line += 1
        line += 1
    for offset, note in enumerate(notes):
        write(line + offset, 1, note)
    for letter, width in widths.items():
        sheet.column_dimensions[letter].width = min(width + 3, 50)
    data = io.BytesIO()
    book.save(data)
    return data.getvalue()


def as_docx(title: str, tables: Sequence[Grid], notes: Sequence[str]) -> bytes:
    docx = _library("docx", "python-docx", ".docx")
    document, sides = docx.Document(), docx.enum.text.WD_ALIGN_PARAGRAPH

    def rule(cell: Any, edges: list[str]) -> None:
        lines = "".join(f'<w:{edge} w:val="single" w:sz="6"/>' for edge in edges)
        borders = f"<w:tcBorders {docx.oxml.ns.nsdecls('w')}>{lines}</w:tcBorders>"
        cell._tc.get_or_add_tcPr().append(docx.oxml.parse_xml(borders))

    document.styles["Normal"].font.size = docx.shared.Pt(10)
    document.styles["Normal"].paragraph_format.space_after = docx.shared.Pt(2)
    if title:
        document.add_paragraph().add_run(_clean(title)).bold = True
    for table in tables:
        made = document.add_table(0, len(table.align))
        for row, above, below in _lines(table):
            for cell, text, side in zip(made.add_row().cells, row, table.align):
                cell.text = _clean(text)
                cell.paragraphs[0].alignment = getattr(sides, SIDES[side].upper())
                rule(cell, [edge for edge, on in (("top", above), ("bottom", below)) if on])
        document.add_paragraph()
    for note in notes:
        document.add_paragraph().add_run(_clean(note)).font.size = docx.shared.Pt(8)
    data = io.BytesIO()
    document.save(data)
    return data.getvalue()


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
