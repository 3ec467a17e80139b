"""MkDocs hooks: add the notebooks as pages, and typeset formulas with no script in the browser."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

NOTEBOOKS = Path(__file__).parents[2] / "examples" / "notebooks"
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: Any) -> Files:
    """Turn each notebook, with its stored outputs, into a page and its pictures."""
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        page, found = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
        page = page.replace("](../../docs/", "](../").replace('border="1" class="dataframe"', "")
        for name, content in {f"{path.stem}.md": page, **found["outputs"]}.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def on_page_content(content: str, **_: Any) -> str:
    """Replace each formula with MathML."""

    def typeset(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return FORMULA.sub(typeset, content)
