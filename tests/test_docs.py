"""The code in the README and the docs runs, and the README prints what it says."""

import re
from contextlib import nullcontext
from itertools import product
from pathlib import Path

import pytest

import gbfilter as gb
from tests.support import rule, walk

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


def test_the_table_of_what_combines_is_true():
    text = (ROOT / "docs/choosing.md").read_text(encoding="utf-8").split("## What combines")[1]
    header, _, *rows = (line.split("|")[1:-1] for line in text.splitlines() if line[:1] == "|")
    assert rows
    for label, *answers in rows:
        for cell, answer in zip(header[1:], answers, strict=True):
            for choice, solver in product(*(re.findall("`(.*?)`", x) for x in (label, cell))):
                options = {"solver": getattr(gb, solver)()}
                for part in choice.split("+"):
                    options |= {"divergence": part} if part.islower() else {"noise": rule(part)}
                refusal = nullcontext() if "yes" in answer else pytest.raises(gb.ModelError)
                with refusal:
                    gb.Filter(walk, **options).explain([1.0])


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    members = [name for kind in (gb.Filter, gb.Result) for name in vars(kind) if name[0] != "_"]
    assert [name for name in gb.__all__ + members if not re.search(rf"`\.?{name}\b", text)] == []
