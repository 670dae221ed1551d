"""Messages agree in number with their counts."""

import pytest

import mcengine as mc
from tests.tables.files import column_of, table_of


@pytest.mark.parametrize(
    ("cells", "warning"),
    [
        (["#REF!"], "1 cell of column 'x' is a remark or a spreadsheet error, and counts as missing"),
        (["#REF!"] * 2, "2 cells of column 'x' are remarks or spreadsheet errors, and count as missing"),
    ],
)
def test_remarks(tmp_path, cells, warning):
    table = column_of(tmp_path, [*range(9), *cells])
    table.numbers("x")
    assert warning in "\n".join(table.warnings)


def test_a_header_that_is_repeated_once(tmp_path):
    table = table_of(tmp_path, "firm,debt\nA,1\nB,2\nfirm,debt\nC,3\nD,4\n")
    assert "the header is repeated once, in row 4" in "\n".join(table.reading)


@pytest.mark.parametrize(("bad", "words"), [(2, "1 more row has this fault"), (3, "2 more rows have this fault")])
def test_further_bad_rows(tmp_path, bad, words):
    rows = [f"F{row},100,{-0.1 if row < bad else 0.01},0.5\n" for row in range(5)]
    (tmp_path / "book.csv").write_text("firm,exposure,pd,lgd\n" + "".join(rows))
    with pytest.raises(mc.InputError, match=words):
        mc.run({"study": "portfolio", "holdings": str(tmp_path / "book.csv"), "asset_correlation": 0.2}, threads=1)
