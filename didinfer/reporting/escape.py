"""Keep text as text in LaTeX, HTML and Markdown."""

from __future__ import annotations

import html
import re
import unicodedata

from didinfer.reporting.numerals import Numeral

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': "''",
    # After the \\ that ends a row, these would be read as its arguments.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\u2212": "$-$",
    "\u2264": r"$\leq$",
    "\u2265": r"$\geq$",
}
_GREEK_CAPITALS = {"Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Phi", "Psi", "Omega"}


def one_line(text: str) -> str:
    """Line breaks and control characters would break any table."""
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]+", " ", text)


def _latex_character(character: str) -> str:
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
    if greek:
        name = greek[2].lower().replace("lamda", "lambda")
        if greek[1] == "SMALL" and name != "omicron":
            return f"$\\{name}$"
        if greek[1] == "CAPITAL" and name.capitalize() in _GREEK_CAPITALS:
            return f"$\\{name.capitalize()}$"
    return _LATEX.get(character, character)


def latex(text: str) -> str:
    if not isinstance(text, Numeral):
        escaped = "".join(map(_latex_character, unicodedata.normalize("NFC", one_line(text))))
        escaped = re.sub(r"(?<![\w'])'(?=[^' ]+'(?![\w']))", "{`}", escaped)
        return re.sub(r"-(?=-)", "-{}", escaped)
    figure = re.sub(r"\*+", lambda stars: f"$^{{{stars[0]}}}$", text)
    for plain, typeset in (
        ("-", "$-$"),
        ("inf", r"$\infty$"),
        ("<", "$<$"),
        ("%", r"\%"),
        ("[", "{[}"),
    ):
        figure = figure.replace(plain, typeset)
    return figure.replace("$$", "")


def hypertext(text: str) -> str:
    # Notebooks would read a pair of dollar signs as mathematics.
    return html.escape(one_line(text)).replace("$", "<span>$</span>")


def markdown(text: str) -> str:
    escaped = re.sub(r"([\\`*_\[\]|#$~])", r"\\\1", one_line(text))
    return html.escape(escaped, quote=False)
