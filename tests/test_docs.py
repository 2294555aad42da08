"""The code in the README and the manual prints what they show, and the manual covers the public names."""

import re

import pytest

import qsocp as qs
from qsocp.model import atoms
from tests import manual, outputs

WITH_CODE = [page for page in manual.PAGES if manual.blocks(page)]


def stale_lines(page, printed):
    return [
        pair
        for block, output in zip(manual.blocks(page), printed, strict=True)
        if block["output"] is not None
        for pair in outputs.differences(block["output"], output)
    ]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.relative_to(manual.ROOT).as_posix())
def test_the_code_of_a_page_prints_what_the_page_shows(page, tmp_path):
    printed = manual.run(page, tmp_path)
    assert stale_lines(page, printed) == [], "pairs of (shown, printed); see python -m tests.manual"
    if page in manual.ILLUSTRATED:
        shown = {picture.name for picture in manual.pictures(page)}
        assert shown and shown == {made.name for made in tmp_path.glob("*.png")}


def test_every_picture_exists():
    assert [
        picture for page in manual.PAGES for picture in manual.pictures(page) if not picture.exists()
    ] == []


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: \S*?(\w+)$", (manual.ROOT / "docs/api.md").read_text(encoding="utf-8"), re.M)
    assert "atoms" in listed  # which shows all that it exports
    assert {*qs.__all__, *qs._LAZY_NAMES, *qs._LAZY_MODULES} - {*listed, *atoms.__all__} == set()


def test_blocks_share_a_namespace_and_a_broken_one_names_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nx = 0\n```\n\n- item\n\n    ```python\n    1 / x\n    ```\n")
    with pytest.raises(ZeroDivisionError) as caught:
        manual.run(page, tmp_path)
    assert caught.traceback[-1].lineno + 1 == 8


SHOWN = """\
solver  status   objective    gap      nonzeros  iterations  seconds
ipm     optimal  19.70801645  1.2e-08  118       11          0.016
The solvers agree.
quantile 0.5, slope 0.5602, gap 2.3e-08, [0. 2.] of 1000000
"""


@pytest.mark.parametrize(
    ("old", "new", "is_caught"),
    [
        ("optimal", "inaccurate", True),
        ("agree", "do not agree", True),
        ("The solvers agree.\n", "", True),
        ("1000000\n", "1000000\nmore\n", True),
        (SHOWN, "", True),
        ("19.70801645", "19.70901645", True),
        ("118", "119", True),
        ("1000000", "1000001", True),
        ("0.5,", "0.6,", True),
        ("0.5602", "0.5604", True),
        ("0.5602", "-0.5602", True),
        ("[0. 2.]", "[0. 3.]", True),
        ("[0. 2.]", "[1e-09 2.]", True),
        ("1.2e-08", "1.2e-04", True),
        ("2.3e-08", "2.3e-04", True),
        ("0.016", "nan", True),
        ("19.70801645", "19.7080171", False),
        ("0.5602", "0.5603", False),
        ("[0. 2.]", "[-0.  2.]", False),
        ("1.2e-08", "0.0e+00", False),
        ("2.3e-08", "9.1e-07", False),
        ("11          0.016", "140  12.500", False),
    ],
)
def test_a_changed_word_or_number_is_caught_unless_it_truly_varies(tmp_path, old, new, is_caught):
    page, code = tmp_path / "page.md", f"print({SHOWN.replace(old, new)!r})"
    page.write_text(f'```python\n{code}\n```\n\n```text title="Output"\n{SHOWN}```\n')
    assert old in SHOWN
    assert bool(stale_lines(page, manual.run(page, tmp_path))) == is_caught
