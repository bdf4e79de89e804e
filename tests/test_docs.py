import doctest
import inspect
import re
import subprocess
import sys

import pytest

import ssm_dcc
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
OUTPUT = re.compile(r"print\([^`]*```\n\n```text\n(.*?)```", re.S)
PUBLIC = {
    **{
        f"ssm_dcc.{name}": getattr(ssm_dcc, name)
        for name in ssm_dcc.__all__
        if name != "distributions"
    },
    **{
        f"ssm_dcc.distributions.{name}": getattr(ssm_dcc.distributions, name)
        for name in ssm_dcc.distributions.__all__
    },
}


def text_of(page):
    return page.read_text(encoding="utf-8")


def without_numbers(text):
    """Those differ between processors, and so does the layout around them."""
    return "".join(re.sub(r"-?\d[\d.,]*(e-?\d+)?", "#", text).split())


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(text_of(p))], ids=lambda p: p.name
)
def test_the_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    (tmp_path / "data").symlink_to(ROOT / "data")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for example in EXAMPLE.findall(text_of(page)):
        exec(compile(example, page.name, "exec"), names)
    assert "ssm_dcc" in names
    printed = without_numbers(capsys.readouterr().out)
    for output in OUTPUT.findall(text_of(page)):
        for passage in output.split("..."):
            assert without_numbers(passage) in printed
    shown = set(re.findall(r"\]\(figures/(.*?)\)", text_of(page)))
    assert shown <= {path.name for path in tmp_path.glob("*.png")}


def test_the_links_lead_somewhere():
    links = [
        (page, link) for page in PAGES for link in re.findall(r"\]\(([^)#:]+)[)#]", text_of(page))
    ]
    assert links
    assert not [link for page, link in links if not (page.parent / link).exists()]


def test_the_reference_lists_every_public_name():
    assert set(re.findall(r"^::: (.*)", text_of(ROOT / "docs" / "reference.md"), re.M)) == set(
        PUBLIC
    )


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isfunction(PUBLIC[name])])
def test_a_function_describes_each_parameter_and_its_result(name):
    described, returned = inspect.getdoc(PUBLIC[name]).split("\nReturns\n")
    listed = ", ".join(re.findall(r"^\*?(\w.*)", described.split("\nParameters\n")[1], re.M))
    assert set(listed.split(", ")) == set(inspect.signature(PUBLIC[name]).parameters)
    assert "\nExamples\n" in returned


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_in_each_docstring_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(PUBLIC[name]), {"__name__": "__main__"}, name, None, 0
    )
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.slow
def test_a_type_checker_catches_a_misspelt_name(tmp_path):
    pytest.importorskip("mypy")
    script = tmp_path / "script.py"
    script.write_text("import ssm_dcc\nssm_dcc.validate\nssm_dcc.validat\n")
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", script]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    assert re.findall(r"script.py:(\d): error", printed) == ["3"]


def test_the_route_that_keeps_numpy_installs_every_other_dependency():
    declared = text_of(ROOT / "pyproject.toml").split("dependencies = [")[1].split("]")[0]
    names = set(re.findall(r'^ +"(\w+)', declared, re.M))
    line = re.search(r"--no-deps SOURCE .* && pip install (.*)", text_of(ROOT / "docs/install.md"))
    assert set(line[1].split()) == names - {"llvmlite", "numpy", "particles"}  # Numba brings two.
