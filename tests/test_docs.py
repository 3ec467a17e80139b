"""The code in the README and the docs runs, and the README prints what it says."""

import re
from pathlib import Path

import pytest

import gbfilter as gb
from tests import pairings

ROOT = Path(__file__).parents[1]


def code_of(page):
    return "\n".join(
        re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    )


@pytest.mark.parametrize(
    "page",
    [
        ROOT / "README.md",
        *(
            pytest.param(p, marks=pytest.mark.slow)
            for p in sorted(ROOT.glob("docs/**/*.md"))
            if code_of(p)
        ),
    ],
    ids=lambda page: str(page.relative_to(ROOT)),
)
def test_page_runs_and_prints_what_it_says(page, capsys):
    code = code_of(page)
    exec(compile(code, str(page), "exec"), {"__name__": "docs"})
    printed = capsys.readouterr().out
    assert printed
    for claim in re.findall(r"print\(.*\)  # (.*)", code):
        assert claim in printed


def test_the_table_of_what_combines_is_true():
    assert pairings.PAGE.read_text(encoding="utf-8") == pairings.page_with(pairings.table())


def test_the_reference_has_every_public_name():
    overview = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [name for name in gb.__all__ if f"`{name}`" not in overview] == []
    pages = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/reference/*.md"))
    modules = (gb, gb.models, gb.distributions, gb.extend)
    names = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    assert names - set(re.findall(r"::: (.*)", pages)) == {
        "gbfilter.distributions",
        "gbfilter.extend",
    }
