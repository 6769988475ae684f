"""Reading a user's model at the launcher, and keeping a copy with the run."""

import ast
from pathlib import Path

from dgtp_launch.report.folder import RunFolder
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.stored import replacing
from dgtp_launch.spec.files.text import read_text
from dgtp_launch.spec.job import Job
from dgtp_launch.spec.model import ModelCode


def read_model_code(job: Job, run: RunFolder | None) -> ModelCode | None:
    """None for a built-in model. An earlier run uses its own copy, whatever has become of the original."""
    if not job.model or job.built_in_model:
        return None
    original, _, name = job.model.rpartition(":")
    path = run.model_source if run else Path(original)
    source = read_text(path, "model file")
    try:
        ast.parse(source)
    except (SyntaxError, ValueError) as error:
        where = f"{path}, line {error.lineno}" if isinstance(error, SyntaxError) else path
        raise InputError(f"{where}: this is not valid Python ({error.args[0]}). Correct it.") from None
    return ModelCode(path=original, name=name, source=source, libraries=["dgl"])


def keep_model_code(code: ModelCode, run: RunFolder) -> None:
    with replacing(run.model_source) as file:
        file.write(code.source.encode())
