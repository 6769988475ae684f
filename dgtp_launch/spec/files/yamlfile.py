"""YAML files that users write, checked against a model."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, TypeVar

import yaml
from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainSerializer, ValidationError, model_validator

from dgtp_launch.spec.errors import InputError, suggestion
from dgtp_launch.spec.files.text import read_text
from dgtp_launch.spec.files.units import parse_bandwidth, parse_size
from dgtp_launch.spec.limits import MAX_YAML_DEPTH, MAX_YAML_VALUES

Size = Annotated[
    int,
    BeforeValidator(lambda value: parse_size(str(value))),
    PlainSerializer(lambda size: f"{size}B", when_used="json"),
]
Bandwidth = Annotated[float, BeforeValidator(lambda value: parse_bandwidth(str(value)))]
AnyCase = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)


def plain_key(key: object) -> str:
    return str(key).strip().lower().replace("-", "_").replace(" ", "_")


class UnknownKey(ValueError):
    def __init__(self, key: str, known: Iterable[str]) -> None:
        super().__init__(f"has the unknown key {key}. {suggestion(key, known)}")
        self.key = key


class UserModel(BaseModel):
    """Settings from a user. Keys may have any case and dashes; an unknown key gets a suggestion."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, str_strip_whitespace=True)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        plain = {plain_key(key): value for key, value in values.items()}
        for key in plain:
            if key not in cls.model_fields:
                raise UnknownKey(key, cls.model_fields)
        return {key: value for key, value in plain.items() if value is not None}


Model = TypeVar("Model", bound=BaseModel)


def validate(
    model: type[Model], values: Mapping[str, Any], describe: Callable[[str], str], file: Path | None = None
) -> Model:
    """Build `model`, or name the first wrong value. `describe` says where a dotted key came from.

    With `file`, the message begins with the value's line in it.
    """
    try:
        return model.model_validate(values)
    except ValidationError as error:
        problem = error.errors()[0]
    subject = describe(".".join(str(part) for part in problem["loc"]))
    if file:
        cause = problem.get("ctx", {}).get("error")
        subject = f"{place_in(file, [*problem['loc'], getattr(cause, 'key', None)])}: {subject}"
    if problem["type"] == "missing":
        raise InputError(f"{subject} is missing. Add it.")
    if not isinstance(problem["input"], Mapping):
        subject += ("" if subject.endswith("=") else " ") + str(problem["input"])[:80]
    if problem["type"] == "value_error":
        raise InputError(f"{subject} {problem['ctx']['error']}")
    raise InputError(f"{subject} is not valid. {problem['msg'].replace('Input', 'It', 1)}.")


def load_yaml(path: Path, what: str, model: type[Model]) -> Model:
    return validate(model, read_yaml(path, what), lambda key: f"{path}: {key}" if key else str(path))


def place_in(path: Path, keys: Sequence[object]) -> str:
    """The file, and the line of the value that these keys and positions lead to, as far as they do."""
    node: Any = yaml.compose(read_text(path, "file").expandtabs(4), Loader=yaml.SafeLoader)
    line = node.start_mark.line
    for key in keys:
        if isinstance(node, yaml.SequenceNode) and isinstance(key, int) and key < len(node.value):
            node = node.value[key]
            line = node.start_mark.line
        elif isinstance(node, yaml.MappingNode):
            alike = [pair for pair in node.value if plain_key(pair[0].value) == plain_key(key)]
            for name, value in [pair for pair in alike if pair[0].value == key][:1] or alike[:1]:
                line, node = name.start_mark.line, value
    return f"{path}, line {line + 1}"


def read_yaml(path: Path, what: str, verbatim: str | None = None) -> dict[str, Any]:
    """A mapping whose scalars are all text: the model decides what `off`, `1e-3` and `010` mean.

    The keys of a mapping under the key `verbatim` are the user's own names, and stay as they are written.
    """
    text = read_text(path, what).expandtabs(4)
    try:
        _check_depth(path, text)
        root = yaml.compose(text, Loader=yaml.SafeLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{path}, line {mark.line + 1}" if mark else str(path)
        problem = getattr(error, "problem", None) or "it holds a control character"
        raise InputError(f"{where}: this is not valid YAML: {problem}. Write `key: value` lines.") from None
    if root is None:
        raise InputError(f"The {what} {path} is empty. Write `key: value` lines.")
    if not isinstance(root, yaml.MappingNode):
        raise InputError(f"{path} is not a {what}. Write `key: value` lines.")
    return _Builder(path, verbatim).build(root, depth=0)


def _too_deep(path: Path) -> InputError:
    return InputError(f"{path} nests more than {MAX_YAML_DEPTH} levels deep. Flatten it.")


def _check_depth(path: Path, text: str) -> None:
    """Composing recurses, so the depth is checked on the event stream first."""
    depth = 0
    for event in yaml.parse(text, Loader=yaml.SafeLoader):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_YAML_DEPTH:
            raise _too_deep(path)


class _Builder:
    """Turns nodes into values, and counts what aliases expand to."""

    def __init__(self, path: Path, verbatim: str | None) -> None:
        self._path, self._verbatim = path, verbatim
        self._values = 0

    def build(self, node: yaml.Node, depth: int, is_verbatim: bool = False) -> Any:
        self._values += 1
        if self._values > MAX_YAML_VALUES:
            raise InputError(f"{self._path} expands to over {MAX_YAML_VALUES:,} values. Use fewer aliases.")
        if depth > MAX_YAML_DEPTH:
            raise _too_deep(self._path)
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, depth + 1) for item in node.value]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, depth, is_verbatim)
        return None if node.tag.endswith(":null") else node.value

    def _mapping(self, node: yaml.MappingNode, depth: int, is_verbatim: bool) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key_node, value_node in node.value:
            key = str(key_node.value) if is_verbatim else plain_key(self.build(key_node, depth + 1))
            value = self.build(value_node, depth + 1, key == self._verbatim and not is_verbatim)
            if key == "<<" and isinstance(value, dict):
                merged.update(value)
            elif key in own:
                line = key_node.start_mark.line + 1
                raise InputError(f"{self._path}, line {line}: {key} is given twice. Keep one.")
            else:
                own[key] = value
        return merged | own
