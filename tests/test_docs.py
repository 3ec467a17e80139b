"""The code in the README and the docs runs, and the README prints what it says."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def code_of(page):
    return "\n".join(
        re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    )


@pytest.mark.parametrize(
    "page",
    [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if code_of(page)],
    ids=lambda page: page.name,
)
def test_page_runs_and_prints_what_it_says(page, capsys):
    code = code_of(page)
    exec(compile(code, str(page), "exec"), {"__name__": "docs"})
    printed = capsys.readouterr().out
    assert printed
    for claim in re.findall(r"print\(.*\)  # (.*)", code):
        assert claim in printed
