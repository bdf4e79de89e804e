"""Layouts that invite a silent misreading, or a refusal with the wrong cause."""

import numpy as np
import pytest

import ssm_dcc
from ssm_dcc._cli.main import main
from ssm_dcc._runtime.memory import Room
from ssm_dcc._tables import size_limit
from tests.helpers import ROOT

Y = [3.5, 5.25, 2.0, 8.5, 6.0, 1.5, 9.25, 4.0]


def rows(form):
    return "".join(
        form.format(k=k, y=y, n=k + 1, year=2020 + k // 4, q=k % 4 + 1) + "\n"
        for k, y in enumerate(Y)
    )


@pytest.fixture
def read(tmp_path):
    def reader(text, *columns, **options):
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return ssm_dcc.read_table(tmp_path / "table.csv", *columns, **options)

    return reader


def notes_of(table):
    return " ".join(table.attrs["notes"])


FOOTERS = [
    "\nNotes:\n1 Provisional figures\n2 Revised\n",
    "\nNotes\n1,Includes estimates\n",
    "Source: the survey, 2020\n",
    ",\nLatest update:,\n20240101 08:00,\n",
]


@pytest.mark.parametrize(
    ("text", "column", "note"),
    [
        ("#YY DD y\n#yr dy m/s\n" + rows("2021 {n} {y}"), "y", ""),
        ("% Made up.\n%\n% Year, Month, Value\n" + rows(" 1950 {n} {y}"), "3", ""),
        ("% Made up.\n%\n% Year, Month, Value\n" + rows(" 1950 {n} {y}"), "value", ""),
        ("% cover,n\n%,birds\n" + rows("{y},{q}"), "% cover", "header"),
        ("% cover,n\n" + rows("{y},{q}"), "% cover", ""),
        ("mm y\n" + rows("{n} {y}").rstrip() + " Provisional\n", "y", "'Provisional'"),
        ("a,y\n(1),(2)\n" + rows("{q},{y}"), "y", "header"),
        ("year,quarter,y\n" + rows("{year},Quarter {q},{y}"), "y", ""),
        *(("year,y\n" + rows("200{k},{y}") + footer, "y", "left out") for footer in FOOTERS),
        *(("a,y\n" + rows("{q},{y}") + footer, "y", "left out") for footer in FOOTERS),
    ],
)
def test_the_values_are_read(read, text, column, note):
    table = read(text, column)
    assert table[column].tolist() == Y
    assert note in notes_of(table)


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("year,period,y\n" + rows("{year},Quarter {q},{y}"), ["year", "period"]),
        ("period,y\n" + rows("{year} Quarter {q},{y}"), "period"),
        ("period,y\n" + rows("Qtr {q} {year},{y}"), "period"),
    ],
)
def test_a_quarter_may_be_spelt_out(read, text, time):
    assert np.allclose(read(text, time=time).index, 2020 + np.arange(8) / 4, atol=0.01)


@pytest.mark.parametrize(("cell", "code"), [("-", "-"), ("-200", -200), ("-32768", -32768)])
def test_a_doubtful_gap_gets_a_note_whose_advice_works(read, cell, code):
    text = "t,y\n" + rows("{k},{y}") + f"8,{cell}\n9,1\n10,{cell}\n"
    assert f"missing={code!r}".replace("'", '"') in notes_of(read(text))
    table = read(text, missing=code)
    assert table.y.isna().sum() == 2 and not notes_of(table)


def test_data_after_a_blank_line_or_a_remark_are_no_footer(read):
    panel = "id,t,y\n" + rows("1,{k},{y}") + "\n" + rows("control,{k},{y}")
    assert len(read(panel, by="id", time="t")) == 16
    assert len(read("id,y\n" + rows("1,{y}") + "\n" + rows("control,{y}"), by="id")) == 16
    with pytest.raises(ValueError, match="row 10"):
        read("year,a,b\n" + rows("200{k},{y},{q}") + "Note: b ends,,\n" + rows("201{k},{y},NA"))


def test_inf_may_be_a_name(read):
    assert read("day,inf,rec\n" + rows("{k},{y},{q}")).inf.tolist() == Y


def test_an_ordinary_extreme_gets_no_note(read):
    assert not notes_of(read("t,y\n" + rows("{k},{n}00") + "8,800\n9,-200\n"))


@pytest.mark.parametrize("cell", ["(12.5)", "$12.5", "[12]"])
def test_a_decorated_number_is_never_taken_for_a_header(read, cell):
    with pytest.raises(ValueError, match="row 2"):
        read(f"y\n{cell}\n" + rows("{y}"))


def test_a_week_that_the_year_lacks_is_named(read):
    text = "YEAR,WEEK,y\n1997,51,3\n1997,52,9\n1997,53,4\n1998,1,7\n1998,2,1\n"
    with pytest.raises(ValueError, match="1997 has no week 53"):
        read(text, time=["YEAR", "WEEK"])
    assert not notes_of(read(text, "y"))
    assert (
        len(read(text.replace("1998", "1999").replace("1997", "1998"), time=["YEAR", "WEEK"])) == 5
    )


def test_newest_first_is_not_blamed_on_another_column(read):
    text = "Date,y,Volume\n" + "".join(f"2020-01-{20 - k},{y},{k % 2}\n" for k, y in enumerate(Y))
    with pytest.raises(ValueError, match="oldest row first"):
        read(text, time="Date")


def test_numbers_with_no_name_get_a_note(read):
    assert "decimal commas" in notes_of(read("a,b,,\n" + rows("{q},5,{n},2"), "b"))


def test_na_is_a_series_only_among_codes(read):
    text = "country,y\nNA,1\nNA,5\nZA,3\nZA,2\n"
    assert read(text, by="country").country.tolist() == ["NA", "NA", "ZA", "ZA"]
    with pytest.raises(ValueError, match="blank"):
        read(text.replace("ZA", "Zambia"), by="country")


def test_times_across_the_columns_are_pointed_out(read, tmp_path, capsys):
    table = read(
        "land,2001,2002,2003,2004\nNorth,1,5,3,2\nSouth,4,1,9,3\nEast,2,2,7,8\n", by="land"
    )
    assert "across the columns" in notes_of(table)
    assert main(["validate", str(ROOT / "models" / "poisson.py"), str(tmp_path / "table.csv")]) == 2
    assert "across the columns" in capsys.readouterr().err


def test_a_table_too_large_for_the_memory_is_refused(read, monkeypatch):
    monkeypatch.setattr(size_limit, "tightest_room", lambda: Room(1e6, "on this machine"))
    assert len(read("y\n" + "1\n2\n" * 100)) == 200
    with pytest.raises(ValueError, match="1 MB are free on this machine"):
        read("y\n" + "1\n2\n" * 10_000)
