"""Tables as offices, loggers and spreadsheets write them."""

import datetime as dt
import re

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ssm_dcc
from ssm_dcc._cli.main import main
from tests.helpers import ROOT

Y = [12.5, 7.25, 19.0, 23.75, 8.5, 15.25, 31.5, 4.75]
YEARS = list(range(2001, 2009))
MONTHS = [dt.datetime(1990 + (8 + k) // 12, (8 + k) % 12 + 1, 1) for k in range(8)]
QUARTERS = [dt.datetime(1990 + (2 + k) // 4, 3 * ((2 + k) % 4) + 1, 1) for k in range(8)]
WEEKS = [dt.datetime(2020, 12, 7) + dt.timedelta(weeks=k) for k in range(8)]
DAYS = [dt.datetime(2021, 1, 27) + dt.timedelta(days=k) for k in range(8)]
HOURS = [dt.datetime(2021, 3, 14, 1) + dt.timedelta(hours=4 * k - 1) for k in range(8)]
OLD = [dt.datetime(1665, 12, 20) + dt.timedelta(weeks=k) for k in range(8)]


def spell(moment, form):
    return moment.strftime(form.replace("%q", str((moment.month + 2) // 3)))


def days_since_first(moments):
    return [(moment - moments[0]) / dt.timedelta(days=1) for moment in moments]


def write(folder, rows, separator=","):
    """The separator "xlsx" makes a workbook."""
    path = folder / "table"
    if separator == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([None if cell == "" else cell for cell in row])
        book.save(path)
        return path

    def text(cell):
        own = (
            str(cell).replace(".", ",")
            if separator == ";" and isinstance(cell, float)
            else str(cell)
        )
        return f'"{own}"' if separator in own else own

    path.write_text("".join(separator.join(map(text, row)) + "\n" for row in rows), "utf-8")
    return path


@pytest.fixture
def read(tmp_path):
    return lambda rows, *args, **options: ssm_dcc.read_table(
        write(tmp_path, rows), *args, **options
    )


def timed(times, name="when"):
    return [[name, "y"], *map(list, zip(times, Y, strict=True))]


def notes(table):
    return " ".join(table.attrs["notes"])


SPELLINGS = [
    *((QUARTERS, form) for form in ("%YQ%q", "%Y-q%q", "%Y Q%q", "Q%q %Y", "%qQ%Y", "%Y:Q%q")),
    *((MONTHS, form) for form in ("%YM%m", "%Y-M%m", "%Y %b", "%B %Y", "%b-%Y", "%m/%Y", "%Y-%m")),
    *((WEEKS, form) for form in ("%G-W%V", "%Gw%V", "%G-W%V-%u")),
    *((DAYS, form) for form in ("%d%b%Y", "%b %d, %Y", "%d.%m.%Y", "%Y.%m.%d", "%Y%m%d")),
    *((HOURS, form) for form in ("%m/%d/%Y %I:%M:%S %p", "%Y-%m-%d %I:%M%p", "%d %b %Y, %H:%M")),
    *((OLD, form) for form in ("%Y-%m-%d", "%d/%m/%Y", "%d %B %Y", "%Y%m%d", "%Y-%m-%dT%H:%M:%SZ")),
]


@pytest.mark.parametrize(("moments", "form"), SPELLINGS)
def test_each_spelling_is_read_and_its_order_is_checked(moments, form, read):
    texts = [spell(moment, form) for moment in moments]
    for case in (str.upper, str.lower):
        table = read(timed(map(case, texts)), time="when", time_unit="days")
        assert (table.index.tolist(), table.y.tolist()) == (days_since_first(moments), Y)
    assert read(timed(texts), time="when").index[0] // 1 == moments[0].year
    assert not notes(read(timed(texts), "y"))
    with pytest.raises(ValueError, match=r"row 3.*backwards"):
        read(timed(texts[::-1]), "y")


CODES = [
    (MONTHS, "%Y%m"),
    (QUARTERS, "%Y.%q"),
    (QUARTERS, "%Y%q"),
    (WEEKS, "%G%V"),
    (HOURS, "%Y%m%d%H"),
]


@pytest.mark.parametrize("separator", [",", "xlsx"])
@pytest.mark.parametrize(("moments", "form"), [*CODES, (WEEKS, "%G-%V"), (DAYS, "%d/%m/%y")])
def test_the_advised_format_reads_a_code(moments, form, separator, tmp_path):
    texts = [spell(moment, form) for moment in moments]
    is_code = (moments, form) in CODES
    as_cell = (float if "." in form else int) if is_code else str
    path = write(tmp_path, timed(map(as_cell, texts)), separator)
    if is_code:
        unchanged = ssm_dcc.read_table(path, time="when")
        assert unchanged.index.tolist() == list(map(float, texts))
        advice = notes(unchanged)
    else:
        with pytest.raises(ValueError, match="time_format") as refusal:
            ssm_dcc.read_table(path, time="when")
        advice = str(refusal.value)
    advised = re.search('time_format="(.*?)"', advice)[1]
    table = ssm_dcc.read_table(path, time="when", time_format=advised, time_unit="days")
    assert table.index.tolist() == days_since_first(moments)


def test_seasons_are_read_only_if_they_cannot_be_months(read):
    def seasons(first):
        return timed(f"{year}/{(year + 1) % 100:02}" for year in range(first, first + 8))

    assert read(seasons(1995), time="when").index.tolist() == list(range(1995, 2003))
    with pytest.raises(ValueError, match="season or a month"):
        read(seasons(2001), time="when")
    assert read(seasons(2001), time="when", time_format="%Y/%y").index.tolist() == YEARS


@pytest.mark.parametrize(
    ("moments", "parts"),
    [
        (MONTHS, {"Year": "%Y", "Month": "%m"}),
        (MONTHS, {"month": "%B", "yr": "%Y"}),
        (QUARTERS, {"year": "%Y", "quarter": "Q%q"}),
        (WEEKS, {"YEAR": "%G", "WEEK": "%V"}),
        (OLD, {"year": "%Y", "doy": "%j"}),
        (HOURS, {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H"}),
        (HOURS, {"Date": "%d/%m/%Y", "Time": "%H:%M"}),
    ],
)
def test_a_time_in_several_columns(moments, parts, read):
    rows = [
        [*(spell(m, form) for form in parts.values()), y] for m, y in zip(moments, Y, strict=True)
    ]
    table = read([[*parts, "y"], *rows], time=list(parts), time_unit="days")
    assert (table.index.tolist(), table.y.tolist()) == (days_since_first(moments), Y)
    assert not notes(read([[*parts, "y"], *rows], "y"))
    with pytest.raises(ValueError, match="backwards"):
        read([[*parts, "y"], *rows[::-1]], "y")


def test_parts_are_pointed_to_and_never_guessed(read):
    rows = [[m.year, m.month, y] for m, y in zip(MONTHS, Y, strict=True)]
    with pytest.raises(ValueError, match=r'time=\["year", "month"\]'):
        read([["year", "month", "y"], *rows], time="year")
    with pytest.raises(ValueError, match="time_format"):
        read([["Jahr", "Periode", "y"], *rows], time=["Jahr", "Periode"])
    table = read([["Jahr", "Periode", "y"], *rows], time=["Jahr", "Periode"], time_format="%Y %m")
    assert table.index[4] == 1991


@pytest.mark.parametrize("times", [YEARS[:4], [f"{day:%Y-%m-%d}" for day in DAYS[:4]]])
def test_times_that_start_again_point_to_the_column_of_the_series(times, read):
    rows = [["year", "bird", "y"], *zip(2 * times, "AAAABBBB", Y, strict=True)]
    with pytest.raises(ValueError, match=r'row 6.*several series.*by="bird"'):
        read(rows, time="year")
    assert 'by="bird"' in notes(read(rows))
    assert not notes(read(rows, by="bird"))


@pytest.mark.parametrize("code", [-999, -99.99, -9, 9999])
def test_a_code_for_a_gap_is_kept_with_a_note_until_it_is_named(code, read):
    rows = timed(YEARS)
    rows[3][1] = code
    table = read(rows)
    assert (
        table.y[2] == code
        and "row 4, column 'y'" in notes(table)
        and f"missing={code}" in notes(table)
    )
    table = read(rows, missing=[code])
    assert np.isnan(table.y[2]) and not notes(table)


def test_nines_among_their_like_get_no_note(read):
    assert not notes(read([["y"], [-12], [-9], [4], [99], [70]]))


@pytest.mark.parametrize(
    "head", [["conc", "<0.5"], ["<0.5"], ["<0.5", "< 1"], ["conc", "ND", "ND"], ["conc", "3.5*"]]
)
def test_leading_values_are_no_title(head, read):
    rows = [[cell] for cell in (*head, *Y)]
    with pytest.raises(ValueError, match=r"row [12]\b.*'(<|ND|3\.5\*)"):
        read(rows)
    if head[0] == "conc":
        assert read(rows, missing=head[1]).conc.isna().sum() == len(head) - 1


def test_a_header_of_groups_and_names(read):
    rows = [["", "adults", "", "young", ""], ["year", "m", "f", "m", "f"]]
    table = read(
        [*rows, *([year, 1, 2, 3, y] for year, y in zip(YEARS, Y, strict=True))], time="year"
    )
    assert list(table) == ["adults m", "adults f", "young m", "young f"]
    assert table["young f"].tolist() == Y


def test_the_names_above_a_row_of_tickers_and_one_for_the_index(read):
    rows = [["Price", "Close", "Close"], ["Ticker", "AB", "CD"], ["Date", "", ""]]
    rows += [[f"{day:%Y-%m-%d}", 1, y] for day, y in zip(DAYS, Y, strict=True)]
    assert read(rows, "Close CD", time="date").iloc[:, 0].tolist() == Y
    with pytest.raises(ValueError, match="'Close AB' or 'Close CD'"):
        read(rows, "Close")


def test_subtotals_in_a_panel_are_left_out(read):
    rows = [["site", "year", "y"]]
    for site, values in (("A", Y[:4]), ("B", Y[4:])):
        rows += [
            *([site, *own] for own in zip(YEARS, values, strict=False)),
            [f"{site} all", "", sum(values)],
        ]
    table = read([*rows, ["Both", "", sum(Y)]], by="site", time="year")
    assert table.y.tolist() == Y and "row 6" in notes(table)


def test_a_sum_with_no_times_is_refused_if_clear_and_noted_if_not(read):
    with pytest.raises(ValueError, match="row 10 is a summary"):
        read([["y"], *([y] for y in Y), [sum(Y)]])
    with pytest.raises(ValueError, match="row 10 is a summary"):
        read([["plot", "y"], *zip("abcdefgh", Y, strict=True), ["Zusammen", sum(Y)]])
    doubling = read([["y"], [1], [1], [2], [4], [8]])
    assert len(doubling) == 5 and "sum of the rows above" in notes(doubling)


def test_a_label_that_no_sum_explains_is_refused(read):
    rows = timed(YEARS, "year")
    for place in (4, 9):
        with pytest.raises(ValueError, match=f"row {place + 1} is a summary or a remark"):
            read([*rows[:place], ["Forecast", 3], *rows[place:]], "y")


def test_a_cell_that_is_only_formatted_is_no_part_of_a_workbook(tmp_path):
    path = write(tmp_path, [["y"], *([y] for y in Y)], "xlsx").rename(tmp_path / "book.xlsx")
    book = openpyxl.load_workbook(path)
    book.active["XFD20000"].number_format = "0.00"
    book.save(path)
    assert ssm_dcc.read_table(path).y.tolist() == Y


TITLES = [
    [],
    [["Counts of birds"]],
    [["Birds, 2001 to 2008"], []],
    [["Table 3"], ["Source: a survey"], []],
]
UNITS = [None, ("UTC", "kg"), ("", "(per m2)"), ("Transform:", 5), ("[-]", "%")]
FOOTERS = [
    [],
    [("Gesamt", sum(Y))],
    [("", sum(Y))],
    [("Moyenne", round(np.mean(Y), 2).item()), ("SD", 9.1)],
    [(), ("Source: made up in 2020",)],
    [("\N{GREEK CAPITAL LETTER SIGMA}", sum(Y)), (), ("* provisional",)],
]


@settings(max_examples=300)
@given(
    st.sampled_from([",", ";", "\t", "|", "xlsx"]),
    st.sampled_from([None, *SPELLINGS]),
    st.sampled_from(TITLES),
    st.sampled_from(UNITS),
    st.sampled_from(FOOTERS),
    st.sampled_from([str, str.upper]),
    st.lists(st.booleans(), min_size=3, max_size=3),
)
def test_any_mixture_gives_the_observations_and_names_each_row_left_out(
    tmp_path_factory, separator, spelling, title, units, footer, case, switches
):
    is_panel, has_blanks, names_time = switches
    times = [spell(moment, spelling[1]) for moment in spelling[0]] if spelling else YEARS
    extra = [*([units] if units else []), *footer]
    header, body = [case("when"), case("y")], list(map(list, zip(times, Y, strict=True)))
    if is_panel:
        header, body = [*header, case("id")], [[*row, name] for name in "AB" for row in body]
        extra = [row for row in extra if row is units or len(row) < 2]
    pad = [""] * is_panel
    below = [[*row, *pad] if len(row) > 1 else row for row in extra]
    blank = [[], [""] * len(header)] * has_blanks
    rows = [
        *title,
        header,
        *below[: bool(units)],
        *body[:3],
        *blank,
        *body[3:],
        *below[bool(units) :],
    ]
    options = {"by": "id"} if is_panel else {}
    path = write(tmp_path_factory.mktemp("t"), rows, separator)
    table = ssm_dcc.read_table(path, "y", time="when" if names_time else None, **options)
    assert table.y.tolist() == Y * (1 + is_panel)
    for row in filter(None, below):
        assert f"row {rows.index(row) + 1} " in notes(table)


def test_the_command_line_has_the_same_options_and_spells_its_advice_as_flags(tmp_path, capsys):
    rows = [[m.year, m.month, y] for m, y in zip(MONTHS, [*Y[:-1], -999], strict=True)]
    path = write(tmp_path, [["year", "month", "y"], *rows])
    command = [
        "validate",
        str(ROOT / "models" / "ar1_noise.py"),
        str(path),
        "--draws",
        "mle",
        "--n-draws",
        "auto",
    ]
    assert main([*command, "--time", "year"]) == 2
    assert "--time year,month" in capsys.readouterr().err
    assert main([*command, "--time", "year,month"]) == 0
    assert "--missing -999" in " ".join(capsys.readouterr().out.split())
    options = ["--time", "year,month", "--time-format", "%Y %m", "--missing", "-999"]
    assert main([*command, *options]) == 0
    assert "-999" not in capsys.readouterr().out
