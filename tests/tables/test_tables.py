import datetime
import os

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ssm_dcc
from tests.helpers import COUNTS, ROOT, YEARS

CLEAN = (ROOT / "data" / "kangaroo.csv").read_text()
HEADER, *ROWS = CLEAN.splitlines()
NAMES = ["count_1", "count_2"]
CONTINENTAL = CLEAN.replace(",", ";").replace(".", ",")


def lines(*items):
    return "\n".join(items) + "\n"


@pytest.fixture
def read(tmp_path):
    def read_content(content, *args, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return ssm_dcc.read_table(path, *args, **options)

    return read_content


FORMS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", " "),
    "aligned": lines(*("".join(f"{c:>12}" for c in row.split(",")) for row in [HEADER, *ROWS])),
    "spaces after commas": CLEAN.replace(",", ", "),
    "decimal commas": CONTINENTAL,
    "decimal commas and spaces": CONTINENTAL.replace(";", " "),
    "quoted decimal commas": lines(
        *('"' + row.replace(";", '","') + '"' for row in CONTINENTAL.splitlines())
    ),
    "a BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a BOM": CLEAN.encode("utf-16-be"),
    "Windows": ("Zählung \N{EN DASH} Kängurus\n" + CONTINENTAL)
    .replace("\n", "\r\n")
    .encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "a title": "Red kangaroos, NSW, 1973 to 1984\n\n" + CLEAN,
    "a title above spaces": "Surveys from 1973\n" + CLEAN.replace(",", " "),
    "a padded title": "Kangaroos,,\n,,\n" + CLEAN,
    "a separator hint": "sep=;\n" + CONTINENTAL,
    "comments": '# A "remark\n' + lines(HEADER, "# another, one", *ROWS, "# the end"),
    "NumPy's header": "# " + CLEAN.replace(",", " "),
    "blank rows": lines("", HEADER, "", *ROWS[:5], "", ",,", *ROWS[5:], ",,", ""),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "R's write.csv": lines('"",' + HEADER, *(f'"{k}",{row}' for k, row in enumerate(ROWS, 1))),
    "R's write.table": lines(HEADER, *(f'"{k}",{row}' for k, row in enumerate(ROWS, 1))).replace(
        ",", " "
    ),
    "pandas' index": lines("," + HEADER, *(f"{k},{row}" for k, row in enumerate(ROWS))),
    "other spelling": lines(" Year ,COUNT_1, Count 2\N{NO-BREAK SPACE}", *ROWS),
    "a column of text": lines(HEADER + ",site", *(row + ',"North, upper"' for row in ROWS)),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_table(form, read):
    table = read(FORMS[form], NAMES, time="year")
    np.testing.assert_array_equal(table.to_numpy(), COUNTS)
    np.testing.assert_array_equal(table.index, YEARS)
    whole = read(FORMS[form]).select_dtypes("number")
    np.testing.assert_array_equal(whole.to_numpy(), np.column_stack([YEARS, COUNTS]))


def with_row(text, clean=CLEAN):
    rows = clean.splitlines()
    return lines(*rows[:3], text, *rows[4:])


REFUSED = {
    "a typo": (with_row("1974.163,15x,145"), "row 4, column 'count_1'.*'15x' is not a number"),
    "a typo in the first row": (lines(HEADER, "1973.497,26x,326", *ROWS[1:]), "row 2.*'26x'"),
    "a quoted thousand": (with_row('1974.163,"1,159",145'), "row 4.*thousands"),
    "a bare thousand": (with_row("1974.163,1,159,145"), "row 4.*thousands"),
    "a continental thousand": (with_row("1974,163;1.159;145", CONTINENTAL), "row 4.*thousands"),
    "a spaced thousand": (with_row("1974.163,1 159,145"), "row 4.*thousands"),
    "every row split": (lines(HEADER, "2001,1,138,5", "2002,2,500,6"), "row 2 has 4 cells"),
    "a label with a hash": (with_row("#3,159,145"), "row 4 starts with #"),
    "a short row": (with_row("1974.163,159"), "row 4 has 2 cells"),
    "a repeated time": (with_row("1973.75,159,145"), "row 4.*repeats"),
    "a time too early": (with_row("1973.6,159,145"), "row 4.*backwards"),
    "no time": (with_row(",159,145"), "row 4.*time is missing"),
    "an open quote": (with_row('1974.163,"159,145'), "row 4.*quote"),
    "a spreadsheet's error": (with_row("#REF!,159,145"), "row 4.*#REF!"),
    "a total": (CLEAN + "Total,1,2\n", "row 43 is a summary"),
    "a second header": (CLEAN + CLEAN, "row 43"),
    "a name twice": (lines("year,count_1,count_1,count_2", "1,2,3,4"), "2 columns are named"),
    "another name": (CLEAN.replace("count_2", "cuont_2"), "no column 'count_2'.*cuont_2"),
    "day or month": (lines(HEADER, "01/01/2020,1,2", "01/02/2020,1,2"), "row 3.*day or the month"),
    "a short year": (lines(HEADER, "13/01/20,1,2"), "row 2.*two digits"),
    "no such date": (lines(HEADER, "2021-02-28,1,2", "2021-02-30,1,2"), "row 3.*not a date"),
    "empty": ("", "no numbers"),
    "only a header": (HEADER, "no numbers"),
    "binary": (bytes(range(256)), "not a text table"),
    "a broken workbook": (b"PK\x03\x04 and no more", "damaged"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_the_message_names_the_row_and_the_cause(form, read):
    content, message = REFUSED[form]
    with pytest.raises(ValueError, match=message):
        read(content, NAMES, time="year")


def test_a_stated_decimal_mark_settles_the_thousands(read):
    assert read('y\n"1,159"\n"2,000.5"\n', decimal=".")["y"].tolist() == [1159, 2000.5]
    assert read("y\n1,159\n2.000\n", decimal=",")["y"].tolist() == [1.159, 2000]


def test_missing_values_and_the_unicode_minus(read):
    table = read("a,b\nNA,\N{MINUS SIGN}1.5\n#N/A,nan\n,2e\N{MINUS SIGN}1\n3,\n")
    np.testing.assert_array_equal(table, [[np.nan, -1.5], [np.nan] * 2, [np.nan, 0.2], [3, np.nan]])


@pytest.mark.parametrize("gap", ["", '""', "NA", " "])
def test_one_column_keeps_its_missing_values(gap, read):
    table = read(lines("y", gap, "1,5", gap, gap, "4,25", "7"))
    np.testing.assert_array_equal(table["y"], [np.nan, 1.5, np.nan, np.nan, 4.25, 7])
    assert bool(table.attrs["notes"]) == (gap != "NA")


def test_a_first_blank_row_without_a_header_is_not_dropped_in_silence(read):
    assert any("lank" in note for note in read("\n4\n2\n7\n").attrs["notes"])


def test_an_empty_row_is_a_missing_time_if_nothing_else_marks_the_times(read):
    assert np.isnan(read("a,b\n5,2\n,\n3,1\n4,1\n").to_numpy()[1]).all()


def test_a_name_picks_its_code_page(read):
    name = "\N{CYRILLIC SMALL LETTER CHE}\N{CYRILLIC SMALL LETTER I}"
    assert read(f"t;{name}\n1;5\n2;6\n".encode("cp1251"), name)[name].tolist() == [5, 6]


DAYS = pd.to_datetime(["2020-01-05", "2020-02-13", "2021-03-01"])


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%Y%m%d",
        "%d.%m.%Y",
        "%m/%d/%Y",
        "%d %b %Y",
        "%Y-%m-%dT%H:%M:%SZ",
        "%d/%m/%Y %H:%M",
    ],
)
def test_dates_reach_the_model_in_a_stated_unit(form, read):
    content = lines("date,y", *(f"{day.strftime(form)},7" for day in DAYS))
    assert read(content, time="date", time_unit="days").index.tolist() == [0, 39, 421]
    table = read(content, time="date")
    np.testing.assert_allclose(table.index, [2020.011, 2020.118, 2021.162], atol=0.003)
    assert "decimal years" in table.attrs["notes"][0]


def test_the_order_of_day_and_month_can_be_stated(read):
    content = lines("date,y", "01/01/2020,1", "01/02/2020,1")
    ends = [
        read(content, time="date", time_unit="days", day_first=f).index[1] for f in (True, False)
    ]
    assert ends == [31, 1]


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    book.active.append(["Read me"])
    sheet = book.create_sheet("counts")
    for row in [["A title"], [], ["Year", *NAMES, "day"]]:
        sheet.append(row)
    for k, row in enumerate(np.column_stack([YEARS, COUNTS]).tolist()):
        sheet.append([*row, datetime.date(2020, 1, 1) + datetime.timedelta(k)])
    book.save(path)
    table = ssm_dcc.read_table(path, NAMES, time="year")
    np.testing.assert_array_equal(table.reset_index(), np.column_stack([YEARS, COUNTS]))
    assert ssm_dcc.read_table(path, time="day", time_unit="days").index.tolist() == list(range(41))
    book.copy_worksheet(sheet)
    sheet["B5"] = "=1+1"
    book.save(path)
    with pytest.raises(ValueError, match="Choose one with sheet"):
        ssm_dcc.read_table(path)
    with pytest.raises(ValueError, match="row 5 has a formula"):
        ssm_dcc.read_table(path, sheet="counts")


def test_stans_comments_and_warm_up_are_left_out(read):
    content = lines(
        "# model = a", "lp__,p.1", "-9,0.9", "# Adaptation terminated", "# 1, 2", "-1,0.25", "# "
    )
    assert read(content)["p.1"].tolist() == [0.25]


def test_a_file_past_the_limit_is_refused(tmp_path):
    path = tmp_path / "huge.csv"
    path.touch()
    os.truncate(path, 10**10)
    with pytest.raises(ValueError, match="200 MB"):
        ssm_dcc.read_table(path)


@given(
    st.integers(0, 10**6),
    st.integers(1, 3),
    st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " ."]),
    st.sampled_from(["utf-8", "utf-16", "utf-8-sig"]),
    st.booleans(),
    st.sampled_from(["NA", "NaN"]),
)
def test_what_pandas_writes_is_read_back(
    tmp_path_factory, seed, width, marks, encoding, index, gap
):
    rng = np.random.default_rng(seed)
    values = np.where(
        rng.random((8, width)) < 0.2,
        np.nan,
        rng.normal(size=(8, width)) * 10.0 ** rng.integers(-6, 6),
    )
    frame, path = (
        pd.DataFrame(values, columns=list("abc"[:width])),
        tmp_path_factory.mktemp("t") / "t",
    )
    frame.to_csv(path, sep=marks[0], decimal=marks[1], encoding=encoding, index=index, na_rep=gap)
    pd.testing.assert_frame_equal(ssm_dcc.read_table(path), frame)


@given(st.text('0123456789,;. \t\n"#-/aNA', max_size=60))
def test_any_text_gives_a_table_or_a_message(tmp_path_factory, text):
    path = tmp_path_factory.mktemp("t") / "t"
    path.write_text(text)
    try:
        assert len(ssm_dcc.read_table(path)) <= text.count("\n") + 1
    except ValueError as error:
        assert str(error).startswith(str(path))
