"""Show Griffe, which reads the docstrings, that the folder `models/` is `gbfilter.models`."""

from pathlib import Path
from typing import Any

import griffe

ZOO = Path(__file__).parents[2] / "models"


class Zoo(griffe.Extension):
    """Adds the folder's modules to the package."""

    def on_package(self, *, pkg: griffe.Module, loader: griffe.GriffeLoader, **_: Any) -> None:
        if pkg.name != "gbfilter":
            return

        shared = ("docstring_parser", "docstring_options", "lines_collection", "modules_collection")
        settings = {name: getattr(loader, name) for name in shared}

        def module(name: str, file: Path, parent: griffe.Module) -> griffe.Module:
            code = file.read_text(encoding="utf-8")
            found = griffe.visit(name, file, code, parent=parent, **settings)
            parent.set_member(name, found)
            return found

        zoo = module("models", ZOO / "__init__.py", pkg)
        for file in sorted(ZOO.glob("[!_]*.py")):
            module(file.stem, file, zoo)
