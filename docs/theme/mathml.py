"""A MkDocs hook that turns formulas into MathML, so that the site needs no script to show them."""

import html
import logging
import re

from latex2mathml.converter import convert

FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)


def on_page_content(content, page, **_):
    def render(formula):
        tag, latex = formula[1], html.unescape(formula[2])
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        if "\\" in mathml:  # The converter copies a command that it does not know.
            logging.getLogger("mkdocs.mathml").warning(
                "%s has a formula that cannot be shown: %s", page.file.src_uri, latex
            )
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return FORMULA.sub(render, content)
