"""Which of a job's settings are paths, and making those absolute."""

import re
from pathlib import Path
from typing import Any

from dgtp_launch.spec.data.dataset import TEXT_WORDS
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.job_values import split_names

_PATH_KEYS = ("hosts", "nodes", "edges", "examples", "out", "ssh_config", "plan", "data_dir")
_NAMED_SETS = r"ogb[nl]-.*|synthetic:.*|demo|reddit|cora|citeseer|pubmed"
_IMPORTED_MODEL = r"torch_geometric(\.\w+)*(?<!\.py):\w+"


def anchored(values: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Relative paths count from `folder`."""
    return {key: _anchored_value(key, value, folder) for key, value in values.items()}


def _anchored_value(key: str, value: Any, folder: Path) -> Any:
    if key == "features" and isinstance(names := split_names(value), list | Path):
        listed = names if isinstance(names, list) else [names]
        return [str(_absolute(key, n, folder)) if str(n).lower().endswith(".npy") else n for n in listed]
    if isinstance(value, str | Path) and _is_path(key, str(value).strip(), folder):
        return str(_absolute(key, value, folder))
    return value


def _is_path(key: str, text: str, folder: Path) -> bool:
    if key == "model":
        return ":" in text and not re.fullmatch(_IMPORTED_MODEL, text)
    if key == "text":  # A model on the hub has a slash in its name too.
        is_folder = text.lower() not in TEXT_WORDS and bool(text) and _absolute(key, text, folder).is_dir()
        return is_folder or text.startswith((".", "~/"))
    if key != "dataset":
        return key in _PATH_KEYS
    path = _absolute(key, text, folder)
    # A folder that merely has a public set's name, such as that set's download, does not hide the name.
    is_own_folder = path.is_dir() and not re.fullmatch(_NAMED_SETS, text.lower())
    return "/" in text or is_own_folder or path.is_file() or (path / "meta.yaml").is_file()


def _absolute(key: str, path: object, folder: Path) -> Path:
    text = str(path).strip()
    if not text or "\0" in text:
        raise InputError(f"The path for {key} is empty or not a path. Give one, or leave {key} out.")
    return (folder / (Path(text).expanduser() if text.startswith("~/") else text)).absolute()
