"""Run the manual's code. `python -m tests.manual [PAGE.md ...]` refreshes the pages' pictures and output."""

import io
import os
import re
import shutil
import sys
import textwrap
from contextlib import chdir, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
ILLUSTRATED = [page for page in PAGES if page.parent.name == "tutorials" or page.name == "gallery.md"]

_BLOCK = re.compile(
    r"^(?P<indent> *)```python\b[^\n]*\n(?P<code>.*?)^(?P=indent)```$"
    r'(?:\n+```text title="Output"\n(?P<output>.*?)^```$)?',
    re.MULTILINE | re.DOTALL,
)


def blocks(page):
    return list(_BLOCK.finditer(page.read_text(encoding="utf-8")))


def pictures(page):
    """The local files that the page shows."""
    links = re.findall(r"!\[[^\]]*\]\(([^)\s]+)\)", page.read_text(encoding="utf-8"))
    return [page.parent / link for link in links if "://" not in link]


def run(page, folder):
    """Run the blocks in order, in one namespace, inside `folder`. Returns what each printed."""
    import matplotlib.pyplot as plt

    namespace, printed = {"__name__": "__main__"}, []
    try:
        with chdir(folder), plt.rc_context({"savefig.dpi": 130}):
            for block in blocks(page):
                padding = "\n" * block.string.count(
                    "\n", 0, block.start("code")
                )  # tracebacks name the page's line
                with redirect_stdout(io.StringIO()) as stream:
                    exec(compile(padding + textwrap.dedent(block["code"]), str(page), "exec"), namespace)
                printed.append(stream.getvalue())
    finally:
        plt.close("all")
    return printed


def refresh(page):
    text, found = page.read_text(encoding="utf-8"), blocks(page)
    with TemporaryDirectory() as folder:
        printed = run(page, folder)
        for picture in pictures(page):
            if (made := Path(folder) / picture.name).exists():
                shutil.copyfile(made, picture)
    for block, output in reversed(list(zip(found, printed, strict=True))):
        if block["output"] is not None:
            text = text[: block.start("output")] + output + text[block.end("output") :]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    os.environ.setdefault("MPLBACKEND", "Agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or ILLUSTRATED:
        refresh(page)
        print("refreshed", page.name)
