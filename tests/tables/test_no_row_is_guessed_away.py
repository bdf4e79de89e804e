import numpy as np
import openpyxl
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import ssm_dcc

VALUES = [12.5, 13.25, 11.75, 14.5, 15.25, 13.5, 16.75, 17.5]


@pytest.fixture
def read(tmp_path):
    def read_text(text, *columns, saved_as="utf-8", **options):
        (tmp_path / "table").write_bytes(text if isinstance(text, bytes) else text.encode(saved_as))
        return ssm_dcc.read_table(tmp_path / "table", *columns, **options)

    return read_text


def lines(form, start=2001):
    return "".join(form.format(start + k, value) + "\n" for k, value in enumerate(VALUES))


def has_note(table, text):
    return any(text in note for note in table.attrs["notes"])


@pytest.mark.parametrize("cell", ["#VALUE!", "#DIV/0!", "(9)", "<0.5", "$3"])
@pytest.mark.parametrize(
    ("header", "first", "form"),
    [
        ("y", "{}", "{1}"),
        ("y,z", "{0},{0}", "{1},{1}"),
        ("year,y", "2000,{}", "{},{}"),
        ("year,y", ",{}", "{},{}"),
        ("step,y", "{0},{0}", "{},{}"),
    ],
)
def test_a_faulty_first_row_is_refused(read, cell, header, first, form):
    with pytest.raises(ValueError, match="row 2"):
        read(f"{header}\n{first.format(cell)}\n{lines(form)}", "y")


def test_a_first_row_with_a_number_and_no_time_is_kept_or_refused(read):
    assert len(read("year,y\n,4.5\n" + lines("{},{}"), "y")) == len(VALUES) + 1
    with pytest.raises(ValueError, match="row 2"):
        read("day,y\nbaseline,4.5\n" + lines("{},{}", 1), "y")


@given(
    name=st.sampled_from(["north", "T", "total"]),
    start=st.sampled_from([20, 1600, 2100, 3000]),
    steps=st.lists(st.integers(2, 9), min_size=8, max_size=16),
    sign=st.sampled_from([-1, 1]),
    place=st.integers(1, 7),
)
def test_an_empty_row_among_counts_is_a_gap(tmp_path_factory, name, start, steps, sign, place):
    assume(name != "T" or not 1500 < start < 2200)  # Those would be years.
    steps[::2] = [11 + k for k in range(len(steps[::2]))]
    rows = [f"{count},{k % 5}\n" for k, count in enumerate(start + sign * np.cumsum(steps))]
    path = tmp_path_factory.mktemp("gap") / "table"
    path.write_text(f"{name},south\n" + "".join([*rows[:place], ",\n", *rows[place:]]))
    table = ssm_dcc.read_table(path)
    assert np.flatnonzero(table[name].isna()).tolist() == [place]
    assert has_note(table, "Blank rows") and not has_note(table, "backwards")


@pytest.mark.parametrize(
    ("name", "row"), [("year", "{},{}"), ("census", "{}0,{}"), ("s", "{}.5,{}")]
)
def test_an_empty_row_among_times_is_spacing(read, name, row):
    for text in (lines(row).replace("2005", ",\n2005"), lines(row + "\n,")):
        assert read(f"{name},y\n{text}", "y").y.tolist() == VALUES


@pytest.mark.parametrize("name", ["north", "T", "mm", "year", ""])
@pytest.mark.parametrize("row", ["{},{}", "{}0,{}"])
def test_only_sure_times_let_an_empty_row_go_without_a_note(read, name, row):
    text = f"{name},y\n" + lines(row, 11).replace("\n15", "\n,\n15")
    table = read(text, "y")
    assert table.y.tolist() == VALUES
    assert has_note(table, "from row 6 on") == (name not in ("year", ""))
    assert read(text.replace("\n,\n", "\nNA,NA\n"), "y").y.isna().sum() == 1


def test_the_order_of_short_years_with_a_time_of_day_is_checked(read):
    rows = [f"{day}/01/99 10:30,{day % 3}\n" for day in range(13, 20)]
    assert not read("date,y\n" + "".join(rows), "y").attrs["notes"]
    with pytest.raises(ValueError, match="oldest row first"):
        read("date,y\n" + "".join(rows[::-1]), "y")


def test_a_row_that_is_filled_only_past_the_last_name_is_refused(read):
    with pytest.raises(ValueError, match="row 10 has 3 cells"):
        read("a,y\n" + lines("{1},{1}") + ",,7\n")


@pytest.mark.parametrize("label", ["c.2000", "baseline", "Latitude"])
def test_a_number_beside_a_word_in_the_place_of_a_date_is_refused(read, label):
    with pytest.raises(ValueError, match="row 2"):
        read(f"date,y\n{label},4.5\n" + lines("{}-01-01,{}"), "y")


def test_a_row_of_dashes_under_a_panels_header_is_its_units(read):
    table = read("plot,y\n,-\n" + lines("a,{1}") + lines("b,{1}"), "y", by="plot")
    assert table.y.tolist() == VALUES * 2 and has_note(table, "units")


def test_a_legend_may_stand_above_a_header_in_a_comment(read):
    legend = "OUR OFFICE\nday = Day (year, month, day)\n\n# site,day,  y, a, b\n\n"
    table = read(legend + lines(" 7,{},{},1,2", 20010301), "y", time="day")
    assert table.y.tolist() == VALUES and has_note(table, "OUR OFFICE")


def test_a_legend_may_stand_below_the_table(read):
    legend = "\ny: Warmth (degrees)\n\nOur service, 2001-2021\n"
    text = "Latitude:\t12.0\n\ntime,a,y,b\n" + lines("2019030{}:0010,1.5,{},2", 1) + legend
    assert read(text, "y", time="time", time_format="%Y%m%d:%H%M").y.tolist() == VALUES


def test_a_preamble_of_short_rows_is_named_and_the_advice_works(read):
    preamble, data = ["Catch of our fish", "1 2", "2001 2008", "1"], lines("{1} 3.5 4 5 6 7")
    with pytest.raises(ValueError, match=r"rows 1 to 4 .* preamble, start each with #"):
        read("\n".join([*preamble, data]), "1")
    for first in (0, 1):
        remarks = [*preamble[:first], *(f"# {row}" for row in preamble[first:])]
        assert read("\n".join([*remarks, data]), "1")["1"].tolist() == VALUES


def test_flags_and_years_across_the_columns_are_named(read):
    text = "unit,geo\\TIME\t2019 \t2020 \t2021 \t2022 \nPC,AA\t4.8 \t6.0 \t6.2 b\t4.8 \n"
    with pytest.raises(ValueError, match=r"'6\.2 b'.*flag.*across the columns"):
        read(text + "PC,BB\t5.5 \t5.8 \t6.3 \t5.6 \n")


@pytest.mark.parametrize(
    ("separator", "extra", "is_blamed"),
    [(",", "1,250", True), (" ", "1 250", True), (",", "a,7", False), (";", "1;250", False)],
)
def test_a_thousands_separator_is_blamed_only_if_it_explains_the_row(
    read, separator, extra, is_blamed
):
    text = ("y,site,n\n" + lines("{1},x,3")).replace(",", separator)
    with pytest.raises(ValueError, match="row 10 has 4 cells") as refusal:
        read(text + separator.join(["1.5", "x", extra]))
    assert ("thousands separator" in str(refusal.value)) == is_blamed


def test_quotes_that_r_escapes_and_paths_that_end_in_a_backslash(read):
    text = '"note" "n"\n"1" "said \\"hi\\" twice" 12\n"2" "ok" 13\n"3" "ok" 15\n'
    assert read(text, "n").n.tolist() == [12, 13, 15]
    assert read('a,b,n\n"C:\\a\\","C:\\b\\",12\n"x","y",13\n', "n").n.tolist() == [12, 13]


def test_text_cells_of_a_workbook_may_hold_thousands(tmp_path):
    book = openpyxl.Workbook()
    for row in [("n", "heat"), ("1.824", "-3,15"), ("1.646", "3,58"), ("1.818", "3,72")]:
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(ValueError, match="thousands"):
        ssm_dcc.read_table(tmp_path / "book.xlsx")
    assert ssm_dcc.read_table(tmp_path / "book.xlsx", decimal=",").n[0] == 1824


@pytest.mark.parametrize(("name", "encoding"), [("Омск", "cp1251"), ("東京", "cp932")])
def test_another_encoding_is_named_and_can_be_given(read, name, encoding):
    text = "site;y\n" + lines(name + ";{1}")
    assert has_note(read(text, by="site", saved_as=encoding), "encoding=")
    table = read(text, by="site", saved_as=encoding, encoding=encoding)
    assert set(table.site) == {name} and not table.attrs["notes"]
    assert read(f"{name}\n" + lines("{1}"), name, saved_as=encoding)[name].tolist() == VALUES


def test_a_stray_byte_is_noted_and_then_located(read):
    content = "y,z\n\N{MINUS SIGN}5,a\n\N{MINUS SIGN}6,b\n".encode() + b"7,\xe9\n"
    assert has_note(read(content), "not in UTF-8")
    with pytest.raises(ValueError, match="row 4 is not in that encoding"):
        read(content, encoding="utf-8")
    with pytest.raises(ValueError, match="`encoding` must be"):
        read(content, encoding="klingon")
