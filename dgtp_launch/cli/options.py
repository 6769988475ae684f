"""Flags made from the job's fields, so that each setting is described once."""

import inspect
from collections.abc import Callable, Iterable
from typing import Annotated, Any, Literal, get_args, get_origin

import typer

from dgtp_launch.spec.job import Job, flag_name

Command = Callable[..., None]

JOB_FLAGS = [key for key in Job.model_fields if key not in ("version", "demands")]
_METAVARS = {
    "hosts": "FILE",
    "ssh_config": "FILE",
    "dataset": "D",
    "nodes": "FILE",
    "edges": "FILE",
    "id": "COLUMN",
    "source": "COLUMN",
    "destination": "COLUMN",
    "missing": "A,B",
    "label": "COLUMN",
    "edge_label": "COLUMN",
    "examples": "FILE",
    "time": "COLUMN",
    "time_format": "FORMAT",
    "features": "A,B,feat_*",
    "ignore": "A,B",
    "split": "X,X,X",
    "relation": "COLUMN",
    "target": "TYPE",
    "embed": "TYPE,TYPE|all",
    "out": "DIR",
    "data_dir": "DIR",
    "memory": "SIZE",
    "text": "auto|hash|off|MODEL",
    "link_loss": "bce|bpr|softmax",
    "plan": "PLAN.json",
    "model": "MODEL",
    "model_arg": "KEY=VALUE",
    "metric": "NAME",
    "task": "TASK",
    "parameter_servers": "N|auto",
    "fanout": "N,N,N",
    "cache": "auto|off|SIZE",
}


def metavar(key: str) -> str:
    annotation = Job.model_fields[key].annotation
    if get_origin(annotation) is Literal and key not in _METAVARS:
        return "|".join(get_args(annotation))
    return _METAVARS.get(key, "N" if int in (annotation, *get_args(annotation)) else "X")


def description(key: str) -> str:
    field = Job.model_fields[key]
    default = ",".join(map(str, field.default)) if isinstance(field.default, list) else field.default
    if isinstance(default, bool):
        default = "on" if default else None
    return f"{field.description}" + ("" if default in (None, "") else f" Default: {default}.")


def _parameter(key: str) -> inspect.Parameter:
    """Values stay text, for the job's own checks to read as they read the job file."""
    flag = flag_name(key)
    annotation: Any = Annotated[str | None, typer.Option(flag, metavar=metavar(key), help=description(key))]
    if key == "model_arg":
        annotation = Annotated[list[str] | None, annotation.__metadata__[0]]
    if Job.model_fields[key].annotation in (bool, bool | None):
        annotation = Annotated[bool | None, typer.Option(f"{flag}/--no-{flag[2:]}", help=description(key))]
    return inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def job_flags(keys: Iterable[str]) -> Callable[[Command], Command]:
    """Give a command these flags, in place of its `**flags`."""

    def add(command: Command) -> Command:
        own = [p for p in inspect.signature(command).parameters.values() if p.kind != p.VAR_KEYWORD]
        parameters = own + [_parameter(key) for key in keys]
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return command

    return add
