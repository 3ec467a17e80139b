"""The code in the README and the docs runs, and the README prints what it says."""

import doctest
import re
from contextlib import nullcontext
from pathlib import Path

import pytest

import gbfilter as gb
from gbfilter.diagnostics.backtest import Backtest
from gbfilter.parameters.estimate import Estimate
from tests.support import allowed_by_the_docs, options_of, walk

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
            for p in sorted(ROOT.glob("docs/*.md"))
            if code_of(p)
        ),
    ],
    ids=lambda page: page.name,
)
def test_page_runs_and_prints_what_it_says(page, capsys):
    code = code_of(page)
    exec(compile(code, str(page), "exec"), {"__name__": "docs"})
    printed = capsys.readouterr().out
    assert printed
    for claim in re.findall(r"print\(.*\)  # (.*)", code):
        assert claim in printed


@pytest.mark.slow
def test_the_examples_in_public_docstrings_run():
    finder, runner = doctest.DocTestFinder(), doctest.DocTestRunner()
    public = {name: getattr(x, name) for x in (gb, gb.models) for name in x.__all__}
    public |= {"Estimate": Estimate, "Backtest": Backtest}
    for name, value in public.items():
        for test in finder.find(value, name) if callable(value) else ():
            runner.run(test)
    assert runner.tries
    assert not runner.failures


def test_the_table_of_what_combines_is_true():
    cases = list(allowed_by_the_docs())
    assert cases
    for solver, choice, allowed in cases:
        with nullcontext() if allowed else pytest.raises(gb.ModelError):
            gb.Filter(walk, solver=getattr(gb, solver)(), **options_of(choice)).explain([1.0])


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    members = [name for kind in (gb.Filter, gb.Result) for name in vars(kind) if name[0] != "_"]
    assert [name for name in gb.__all__ + members if not re.search(rf"`\.?{name}\b", text)] == []
