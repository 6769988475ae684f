"""The settings of a job that can be written in several ways, and how each is read."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from dgtp_launch.spec.errors import suggestion
from dgtp_launch.spec.files.units import parse_size
from dgtp_launch.spec.files.yamlfile import AnyCase
from dgtp_launch.spec.model import BUILT_IN_MODELS

METRICS = ("accuracy", "f1-micro", "f1-macro", "auc", "ap", "r2", "rmse", "mae", "mrr")
METRICS_AT_K = ("hits", "recall", "ndcg")


def _numbers(value: Any) -> Any:
    return re.split(r"[,\s]+", str(value).strip()) if isinstance(value, str | int | float) else value


def split_names(value: Any) -> Any:
    return [name for name in value.split(",") if name.strip()] if isinstance(value, str) else value


def _spellings(value: Any) -> Any:
    """YAML reads a bare null in a list as nothing."""
    return (
        ["null" if each is None else str(each) for each in value]
        if isinstance(value, list)
        else split_names(str(value))
    )


def _three_shares(shares: list[float]) -> list[float]:
    if len(shares) != 3 or not (shares[0] > 0 and min(shares) >= 0 and sum(shares) <= 1 + 1e-6):
        raise ValueError(shares)
    return shares


def _shares_or_times(value: Any) -> list[float] | list[str]:
    """Two values are times, unless both could be shares."""
    written = value.split(",") if isinstance(value, str) else value
    if isinstance(written, list | tuple) and len(written) == 2:
        times = [str(each).strip() for each in written]
        if all(times) and not all(re.fullmatch(r"0?\.\d+|[01](\.0*)?", each) for each in times):
            return times
    try:
        return _three_shares([float(each) for each in _numbers(value)])
    except (TypeError, ValueError):
        raise ValueError(
            "is not three shares that add up to 1 at most, nor two times. Write, for example, 0.6,0.2,0.2 "
            "or 2024-01-01,2024-07-01."
        ) from None


def _cache_setting(value: Any) -> str:
    text = str(value).strip().lower()
    if text in ("off", "0", "false"):
        return "off"
    if text != "auto":
        try:
            parse_size(text)
        except ValueError as error:
            raise ValueError(f"{error} Or write auto or off.") from None
    return text


def _model_reference(value: Any) -> str | None:
    text = str(value).strip()
    if text.lower() in BUILT_IN_MODELS:
        return None if text.lower() == "sage" else text.lower()
    file, _, name = text.rpartition(":")
    if not file or not name.isidentifier():
        raise ValueError(
            f"does not name a class. Write FILE.py:NAME, or one of {', '.join(BUILT_IN_MODELS)}."
        )
    return f"{file}:{name}"


def _model_arguments(value: Any) -> Any:
    if isinstance(value, Mapping):
        return [f"{key}={each if isinstance(each, str) else repr(each)}" for key, each in value.items()]
    return [value] if isinstance(value, str) else value


def _model_argument(text: str) -> str:
    key, equals, _ = text.partition("=")
    if not equals or not key.strip().replace("-", "_").isidentifier():
        raise ValueError("is not KEY=VALUE. Write, for example, num_heads=4.")
    return text


def _metric(text: str) -> str:
    kind, _, count = text.partition("@")
    if kind in METRICS_AT_K:
        if not re.fullmatch(r"[1-9][0-9]{0,8}", count):
            raise ValueError(f"is not a metric. It takes a count from 1 up, as in {kind}@10.")
    elif text not in METRICS:
        known = [*METRICS, *(f"{each}@10" for each in METRICS_AT_K)]
        raise ValueError(f"is not a metric. {suggestion(text, known)}")
    return text


def _count_or_auto(value: Any) -> int | str:
    if (text := str(value).strip().lower()) == "auto":
        return text
    if not re.fullmatch(r"\+?0*[1-9]\d{0,8}(\.0*)?", text):
        raise ValueError("is not valid. Write a count from 1 up, or auto.")
    return int(float(text))


def _draws_some(fanout: int) -> int:
    if fanout == 0:
        raise ValueError("draws no neighbour. Write a count from 1 up, or -1 for all.")
    return fanout


Fanout = Annotated[
    list[Annotated[int, Field(ge=-1, le=2**31 - 1), AfterValidator(_draws_some)]], BeforeValidator(_numbers)
]
Names = Annotated[list[str], BeforeValidator(split_names)]
Spellings = Annotated[list[str], BeforeValidator(_spellings)]
SharesOrTimes = Annotated[list[float] | list[str], BeforeValidator(_shares_or_times)]
ModelArguments = Annotated[
    list[Annotated[str, AfterValidator(_model_argument)]], BeforeValidator(_model_arguments)
]
CacheSetting = Annotated[str, BeforeValidator(_cache_setting)]
CountOrAuto = Annotated[int | Literal["auto"], BeforeValidator(_count_or_auto)]
MetricName = Annotated[str, AnyCase, AfterValidator(_metric)]
ModelReference = Annotated[str | None, BeforeValidator(_model_reference)]
