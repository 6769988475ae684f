"""Using the ogb package without its side effects."""

import csv
import importlib
import importlib.metadata
import os
import sys
from pathlib import Path
from types import ModuleType


def import_ogb(module: str) -> ModuleType:
    """Import `ogb.<module>`, but keep ogb from asking PyPI for its latest version."""
    # ogb imports DGL, which without this prints a notice and writes a file in the home folder.
    os.environ.setdefault("DGLBACKEND", "pytorch")
    if "ogb" not in sys.modules:
        # ogb starts its check only if it can import `outdated`, and None here makes that import fail.
        before = sys.modules.get("outdated")
        sys.modules["outdated"] = None  # type: ignore[assignment]
        try:
            importlib.import_module("ogb")
        finally:
            del sys.modules["outdated"]
            if before:
                sys.modules["outdated"] = before
    return importlib.import_module(f"ogb.{module}")


def ogb_facts(name: str) -> dict[str, str]:
    """The column for `name` in ogb's table of data sets. Importing ogb for it would load torch."""
    family = "linkproppred" if name.startswith("ogbl-") else "nodeproppred"
    table = str(importlib.metadata.distribution("ogb").locate_file(f"ogb/{family}/master.csv"))
    return {row[""]: row[name] for row in csv.DictReader(Path(table).read_text().splitlines())}
