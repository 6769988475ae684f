"""From the text of --model-arg to a constructor's keyword arguments."""

import ast
from collections.abc import Sequence
from inspect import Parameter
from typing import Any

from torch.nn import functional

from dgtp_launch.spec.errors import InputError, suggestion

_WORDS = {"true": True, "false": False, "none": None, "null": None}
_SWITCHES = {"yes": True, "on": True, "no": False, "off": False}


def is_named(parameter: Parameter) -> bool:
    return parameter.kind not in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def given_arguments(texts: list[str], parameters: Sequence[Parameter], model: str) -> dict[str, Any]:
    """A key matches in any case, since a job file's mapping keeps none. The later of two keys counts."""
    named = {parameter.name: parameter for parameter in parameters if is_named(parameter)}
    by_lower_case = {name.lower(): parameter for name, parameter in named.items()}
    given = {}
    for text in texts:
        key, _, value = (part.strip() for part in text.partition("="))
        key = key.replace("-", "_")
        if parameter := named.get(key) or by_lower_case.get(key.lower()):
            given[parameter.name] = _value_for(parameter, value)
        elif any(each.kind is Parameter.VAR_KEYWORD for each in parameters):
            given[key] = _value(value)
        else:
            advice = suggestion(key, named) if named else "It takes none, so leave it out."
            raise InputError(f"--model-arg {text}: {model} has no parameter {key}. {advice}")
    return given


def _value_for(parameter: Parameter, text: str) -> Any:
    def is_a(kind: type) -> bool:
        return isinstance(parameter.default, kind) or parameter.annotation in (kind, kind.__name__)

    value = _value(text)
    if is_a(str):
        return value if isinstance(value, str) or text == "None" else text
    if is_a(bool) and isinstance(value, str):
        if value.lower() not in _SWITCHES:  # any other text would count as true
            raise InputError(
                f"--model-arg {parameter.name}={text} is neither true nor false. Write one of them."
            )
        return _SWITCHES[value.lower()]
    has_default = parameter.default is not Parameter.empty
    if isinstance(value, str) and (
        parameter.name == "activation" or (has_default and callable(parameter.default))
    ):
        return getattr(functional, value, value)
    return value


def _value(text: str) -> Any:
    """A Python literal, or else the text itself."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    try:
        return _with_items_read(ast.literal_eval(text))
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return text


def _with_items_read(value: Any) -> Any:
    """A job file gives the items of a list or a mapping as text."""

    def read(item: Any) -> Any:
        return _value(item) if isinstance(item, str) else _with_items_read(item)

    if isinstance(value, dict):
        return {key: read(item) for key, item in value.items()}
    return [read(item) for item in value] if isinstance(value, list) else value
