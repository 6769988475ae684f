"""Starting our own modules in another Python, and telling whether that Python has the same source."""

import hashlib
import sys
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent

# `-c` and `-m` search the working folder first, and Python 3.10 has no -P. -I would drop PYTHONPATH too.
WITHOUT_WORKING_FOLDER = "import sys; sys.path[:] = filter(None, sys.path)"
RUN_MODULE = 'import runpy; runpy.run_module(sys.argv.pop(1), run_name="__main__", alter_sys=True)'
_LOAD_PACKAGE = (
    "from importlib import machinery, util; "
    'spec = machinery.PathFinder.find_spec("dgtp_launch", [sys.argv.pop(1)]); '
    "sys.modules[spec.name] = util.module_from_spec(spec); spec.loader.exec_module(sys.modules[spec.name])"
)


def module_command(module: str, *arguments: str) -> list[str]:
    """Like `python -m`, with this very package and with nothing from the working folder."""
    safe_path = ["-P"] if sys.version_info >= (3, 11) else []  # 3.13 imports linecache before the code runs
    code = f"{WITHOUT_WORKING_FOLDER}; {_LOAD_PACKAGE}; {RUN_MODULE}"
    return [sys.executable, *safe_path, "-c", code, str(_PACKAGE.parent), module, *arguments]


@cache
def source_digest() -> str:
    """Differs between any two checkouts whose modules differ, which the version number does not."""
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(_PACKAGE).as_posix() for path in _PACKAGE.rglob("*.py")):
        if all(part.isidentifier() for part in name.removesuffix(".py").split("/")):  # not an editor's copy
            digest.update(name.encode() + hashlib.sha256((_PACKAGE / name).read_bytes()).digest())
    return digest.hexdigest()[:12]
