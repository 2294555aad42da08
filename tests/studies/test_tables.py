import csv

import numpy as np

from problems.tables import format_table, write_csv


def test_table_aligns_text_left_and_numbers_right():
    rows = [{"name": "a|b\nc", "gap": 1.5e-7, "n": np.int64(12000)}, {"name": "d", "gap": np.nan}]
    assert format_table(rows, formats={"gap": ".1e"}).splitlines() == [
        "| name   |     gap |     n |",
        "| ------ | ------: | ----: |",
        "| a\\|b c | 1.5e-07 | 12000 |",
        "| d      |         |       |",
    ]


def test_csv_disarms_formulas_and_leaves_numbers(tmp_path):
    texts = ["=1+1", "+a", "-a", "@a", " =1", "\t=1", "a\r=1", 'plain, "é"']
    path = write_csv(tmp_path / "new" / "t.csv", [{"=text": text, "x": np.float64(-0.1)} for text in texts])
    with path.open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["'=text", "x"]
    assert [row[0] for row in rows] == ["'" + text for text in texts[:6]] + ["a\n=1", texts[7]]
    assert {row[1] for row in rows} == {"-0.1"}
    assert list(path.parent.iterdir()) == [path]
