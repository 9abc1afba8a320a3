"""Run the Python blocks of the manual, and update the outputs and figures that the pages show.

Usage: python docs/refresh.py [PAGE ...]

The blocks of one page run in order and share their variables. What a block prints goes into the
``text`` block that follows it. If an image follows, it is the figure that the block drew.
"""

import contextlib
import io
import os
import re
import sys
import tempfile
import warnings
from pathlib import Path

import pandas as pd
from matplotlib import pyplot

from didinfer import DiDWarning

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = re.compile(
    r"(?P<block>^```python\n(?P<code>.*?)^```\n)"
    r"(?:\n```text\n.*?^```\n)?"
    r"(?P<image>\n!\[[^\]]*\]\((?P<figure>[^)]+)\)\n)?",
    re.DOTALL | re.MULTILINE,
)


def all_pages():
    return [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@contextlib.contextmanager
def scratch_folder():
    """Work in an empty folder, so that the files that examples save are thrown away."""
    start = Path.cwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            yield
        finally:
            os.chdir(start)


def run(page, save_figures=False):
    """Run the code of a page, and return the text of the page with the current outputs."""
    scope = {"__name__": "__main__"}

    def run_example(example):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example["code"], f"a block of {page.name}", "exec"), scope)
        if example["figure"] and not pyplot.get_fignums():
            raise ValueError(f"The block above {example['figure']} in {page.name} draws nothing.")
        if example["figure"] and save_figures:
            path = page.parent / example["figure"]
            path.parent.mkdir(exist_ok=True)
            pyplot.savefig(path, dpi=100, bbox_inches="tight")
        pyplot.close("all")
        output = "\n".join(line.rstrip() for line in printed.getvalue().rstrip().splitlines())
        shown = f"\n```text\n{output}\n```\n" if output else ""
        return example["block"] + shown + (example["image"] or "")

    display = pd.option_context("display.width", 100, "display.max_columns", 20)
    with scratch_folder(), display, warnings.catch_warnings():
        warnings.simplefilter("ignore", DiDWarning)
        return EXAMPLE.sub(run_example, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    pyplot.switch_backend("Agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or all_pages():
        text = run(page, save_figures=True)
        if text != page.read_text(encoding="utf-8"):
            page.write_text(text, encoding="utf-8")
            print(f"Updated {page.relative_to(ROOT)}")
