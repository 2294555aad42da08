import csv
import io

import numpy as np
import pytest

from problems.adhd.phenotypes import StudyError, read_phenotypes

TABLE = (
    '"ScanDir ID","Gender","Age","Handedness","DX","Secondary Dx ","ADHD Index","Verbal IQ",'
    '"Performance IQ","Full4 IQ","Med Status","QC_Rest_1","QC_Rest_2"\n'
    '1000804,1,7.29,-0.83,0,"Anxiété; phobia, simple",40,112,103,109,1,1,N/A\n'
    "10001,0,11.175,0.5,3,,-999,106,,99,2,0,1\n"
)
EXPECTED = [
    [np.nan, 0, 11.175, 0.5, 3, 2, 106, np.nan, 99, 0, 1],
    [40, 1, 7.29, -0.83, 0, 1, 112, 103, 109, 1, np.nan],
]


def saved_with(delimiter, decimal="."):
    text = io.StringIO()
    rows = [[cell.replace(".", decimal) for cell in row] for row in csv.reader(io.StringIO(TABLE))]
    csv.writer(text, delimiter=delimiter).writerows(rows)
    return text.getvalue()


SAVED = {
    "as downloaded": TABLE.encode(),
    **{
        name: TABLE.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac_roman")
    },
    "semicolons and decimal commas": saved_with(";", ",").encode(),
    "quoted decimal commas": saved_with(",", ",").encode(),
    "unicode text": saved_with("\t").encode("utf-16"),
    "upper case": TABLE.upper().encode(),
    "lower case": TABLE.lower().encode(),
    "blank rows": TABLE.replace("\n", "\n\n,,,,\n").encode(),
    "title row": ("NYU, phenotypes;;\n;;\n" + saved_with(";", ",")).encode(),
    "carriage returns": TABLE.replace("\n", "\r").encode(),
    "formatted ids": TABLE.replace("1000804", '"1,000,804"').replace("10001", "10001.00").encode(),
    "padded ids": TABLE.replace("10001", "0010001").replace("-999", "-999.0").encode(),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_saved_forms_read_alike(tmp_path, content):
    (tmp_path / "p.csv").write_bytes(content)
    table = read_phenotypes(tmp_path / "p.csv")
    assert table.index.tolist() == [10001, 1000804]
    np.testing.assert_array_equal(table, EXPECTED)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TABLE.replace("7.29", "29-Jul"), "line 2: Age is '29-Jul', which is not a number"),
        (TABLE.replace("7.29", "47300"), "line 2: Age is '47300', which is too large"),
        (TABLE.replace("7.29", "7,29"), "line 2: it has 14 cells and the header has 13"),
        (TABLE[:-6], "line 3: it has 11 cells"),
        (TABLE.replace("1000804", "1.00E+06"), "line 2: ScanDir ID is '1.00E.06'"),
        (TABLE.replace("1000804", "10001"), "line 3: subject 10001 is listed twice"),
        (TABLE.replace("0.5,3", "0.5,7"), "line 3: DX is '7', which is not one of its codes"),
        (TABLE.replace("Verbal IQ", "VIQ"), "no column 'Verbal IQ'"),
        (TABLE.replace("Secondary Dx ", "age"), "more than one column 'Age'"),
        (TABLE.splitlines()[0], "no subjects"),
        ("", "no header row"),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_errors_name_the_cause(tmp_path, text, message):
    (tmp_path / "p.csv").write_text(text, encoding="utf-8")
    with pytest.raises(StudyError, match=message):
        read_phenotypes(tmp_path / "p.csv")
