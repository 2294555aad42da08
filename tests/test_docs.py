"""The code in the README and the manual runs, and the manual covers the public names."""

import re

import pytest

import qsocp as qs
from tests import manual

WITH_CODE = [page for page in manual.PAGES if manual.blocks(page)]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.relative_to(manual.ROOT).as_posix())
def test_the_code_of_a_page_runs(page, tmp_path):
    printed = manual.run(page, tmp_path)
    for block, output in zip(manual.blocks(page), printed, strict=True):
        assert block["output"] is None or output, (
            f"the page shows output, but this prints none:\n{block['code']}"
        )
    if page in manual.TUTORIALS:
        shown = {picture.name for picture in manual.pictures(page)}
        assert shown and shown == {made.name for made in tmp_path.glob("*.png")}


def test_every_picture_exists():
    assert [
        picture for page in manual.PAGES for picture in manual.pictures(page) if not picture.exists()
    ] == []


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: \S*?(\w+)$", (manual.ROOT / "docs/api.md").read_text(encoding="utf-8"), re.M)
    assert {*qs.__all__, *qs._LAZY_NAMES, *qs._LAZY_MODULES} - set(listed) == set()


def test_blocks_share_a_namespace_and_a_broken_one_names_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nx = 0\n```\n\n- item\n\n    ```python\n    1 / x\n    ```\n")
    with pytest.raises(ZeroDivisionError) as caught:
        manual.run(page, tmp_path)
    assert caught.traceback[-1].lineno + 1 == 8
