"""Run the notebooks and the illustrated pages, and store their outputs and pictures."""

import base64
import io
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
from nbclient import NotebookClient
from PIL import Image

ROOT = Path(__file__).parents[2]
CODE_OR_PICTURE = re.compile(r"```python\n(.*?)```|!\[.*?\]\((.*?\.png)\)", re.DOTALL)
SMALL_FIGURES = ["--InlineBackend.rc=figure.dpi=72"]


def with_palette(encoded_png: str) -> str:
    """The picture in 256 colours, which takes about a third of the space."""
    picture, smaller = Image.open(io.BytesIO(base64.b64decode(encoded_png))), io.BytesIO()
    picture.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(smaller, "PNG")
    return base64.b64encode(smaller.getvalue()).decode()


def store_outputs(path: Path) -> None:
    """Warnings are left out, since they name the files of the machine that ran them."""
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, record_timing=False, extra_arguments=SMALL_FIGURES).execute()
    notebook.metadata = {
        "kernelspec": notebook.metadata.kernelspec,
        "language_info": {"name": "python"},
    }
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [x for x in cell.outputs if x.get("name") != "stderr"]
            for data in (x.data for x in cell.outputs if "image/png" in x.get("data", {})):
                data["image/png"] = with_palette(data["image/png"])
    nbformat.write(notebook, path)


def store_pictures(page: Path) -> None:
    """Each picture on a page is the figure that the code above it drew."""
    parts, names = CODE_OR_PICTURE.findall(page.read_text(encoding="utf-8")), {"__name__": "docs"}
    if not any(picture for _, picture in parts):
        return
    for code, picture in parts:
        exec(code, names)
        if picture and plt.get_fignums():
            plt.savefig(page.parent / picture, dpi=100)
            plt.close("all")


if __name__ == "__main__":
    everything = [ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("examples/*/*.ipynb")]
    for path in map(Path, sys.argv[1:]) if sys.argv[1:] else everything:
        (store_outputs if path.suffix == ".ipynb" else store_pictures)(path)
