"""Whatever is written, in any dialect, is read back exactly."""

import csv
import datetime
import gzip
import io

import numpy as np
import pandas as pd
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from mcengine.report.spreadsheet import write_csv
from tests.tables.files import table_of

NAMES = st.sampled_from(
    ["000651", "NA", "Total", "=1+1", "-1", "F", "A, B; C", 'The "Big" One', "平安银行", "Nestlé", "1E5"]
)
DAYS = st.dates(datetime.date(1950, 1, 1), datetime.date(2049, 12, 31))
CENTS = st.integers(-(10**13), 10**13)
ROWS = st.lists(st.tuples(NAMES, DAYS, CENTS | st.none()), min_size=1, max_size=30).filter(lambda rows: rows[0][2])
NUMBER_STYLES = [
    lambda x: f"{x:.2f}",
    lambda x: f"{x:,.2f}",
    lambda x: f"{x:.2f}".replace(".", ","),
    lambda x: f"{x:,.2f}".translate(str.maketrans(",.", ".,")),
    lambda x: f"{x:,.2f} €".translate(str.maketrans(",.", "\xa0,")),
    lambda x: f"(${-x:,.2f})" if x < 0 else f"${x:,.2f}",
    lambda x: f"{x:.16e}",
]
DIALECTS = st.fixed_dictionaries(
    {
        "delimiter": st.sampled_from(",;\t|"),
        "lineterminator": st.sampled_from(["\n", "\r\n"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    }
)
SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=200, phases=[Phase.generate])


def assert_same(table, rows):
    names, days, cents = zip(*rows, strict=True)
    assert table.text(table.require("firm")).tolist() == list(names)
    assert table.dates(table.require("date")).tolist() == list(days)
    np.testing.assert_array_equal(table.numbers(table.require("equity")), np.array(cents, float) / 100)


@SEEDED
@given(
    rows=ROWS,
    dialect=DIALECTS,
    number=st.sampled_from(NUMBER_STYLES),
    date=st.sampled_from(["%Y-%m-%d", "%Y%m%d", "%d.%m.%Y", "%d-%b-%y", "%B %d, %Y", "%Y-%m-%dT00:00:00+08:00"]),
    missing=st.sampled_from(["", ".", "--", "N/A"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    order=st.permutations(range(3)),
    extras=st.sets(st.sampled_from(["title", "footer", "gzip"])),
)
def test_text_files(tmp_path_factory, rows, dialect, number, date, missing, encoding, order, extras):
    cells = [(name, day.strftime(date), missing if cents is None else number(cents / 100)) for name, day, cents in rows]
    lines = [[row[place] for place in order] for row in [("Firm", "Date", "Market cap"), *cells]]
    lines = [["Market values"], []] * ("title" in extras) + lines + [[], ["Source: a vendor"]] * ("footer" in extras)
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(lines)
    content = text.getvalue().encode(encoding)
    assert_same(table_of(tmp_path_factory.getbasetemp(), gzip.compress(content) if "gzip" in extras else content), rows)


@settings(SEEDED, max_examples=60)
@given(rows=ROWS, form=st.sampled_from(["xlsx", "parquet", "our own csv"]))
def test_typed_files(tmp_path_factory, rows, form):
    rows = [row for row in rows if form != "xlsx" or row[0] != "=1+1"] or [("A", *rows[0][1:])]
    frame = pd.DataFrame(rows, columns=["firm", "date", "equity"]).astype({"date": "datetime64[s]", "equity": float})
    frame["equity"] /= 100
    buffer = io.StringIO() if form == "our own csv" else io.BytesIO()
    if form == "our own csv":
        write_csv(frame, buffer)
    else:
        (frame.to_excel if form == "xlsx" else frame.to_parquet)(buffer, index=False)
    assert_same(table_of(tmp_path_factory.getbasetemp(), buffer.getvalue()), rows)
