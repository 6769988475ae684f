"""The hosts file: `[user@]host [key=value ...]`, one host a line."""

import ipaddress
import re
import shlex
from collections import Counter
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, Field

from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.text import read_text
from dgtp_launch.spec.files.yamlfile import Bandwidth, Size, UserModel, plain_key, validate
from dgtp_launch.spec.limits import MAX_HOSTS

# ssh pastes names into ProxyCommand, so anything a shell or ssh itself could interpret is refused.
_HOST_NAME = re.compile(r"\w[\w.+-]*", re.ASCII)
_USER_NAME = re.compile(r"\w[\w.@+-]*", re.ASCII)
_OPEN_MPI_ONLY = "max_slots"
MORE_DISK = (
    "Free some space, or name a folder on a larger disk: with data_dir=PATH in the hosts file, "
    "or with --data-dir if there is no hosts file (under Slurm, with DGTP_SCRATCH)."
)


def _is_ip_address(text: str) -> bool:
    try:
        ipaddress.ip_address(text)
    except ValueError:
        return False
    return "%" not in text


def _plain_address(text: str) -> str:
    if not _is_ip_address(text):
        raise ValueError("is not an IP address. Write one such as addr=10.0.0.5.")
    return str(ipaddress.ip_address(text))


def _card_numbers(value: object) -> object:
    if not isinstance(value, str):
        return value
    if not re.fullmatch(r"[0-9]{1,4}(,[0-9]{1,4})*", text := value.replace(" ", "")):
        raise ValueError("is not a list of GPU numbers. Write one such as gpu_ids=0,2, or gpus=0 for none.")
    numbers = tuple(map(int, text.split(",")))
    if len(set(numbers)) < len(numbers):
        raise ValueError("names a GPU twice. Name each once.")
    return numbers


def _plain_folder(text: str) -> str:
    if "$" in text or re.match(r"~[^/]", text):
        raise ValueError("is not expanded by a shell. Write the path in full, or start it with ~/.")
    return text


def _printable(text: str) -> str:
    if re.search(r"[\x00-\x1f]", text):
        raise ValueError("holds a control character. Remove it.")
    return text


_HostPath = Annotated[str, Field(min_length=1), AfterValidator(_printable)]


class HostSettings(UserModel):
    """What a line may state. The rest is probed."""

    port: int | None = Field(None, ge=1, le=65535)
    python: _HostPath | None = None
    data_dir: Annotated[_HostPath, AfterValidator(_plain_folder)] | None = None
    addr: Annotated[str, AfterValidator(_plain_address)] | None = None
    iface: str | None = Field(None, min_length=1)
    cpus: float | None = Field(None, gt=0)
    mem: Size | None = None
    gpus: int | None = Field(None, ge=0)
    gpu_ids: Annotated[tuple[int, ...], BeforeValidator(_card_numbers)] | None = None
    slots: int | None = Field(None, ge=0)
    bw: Bandwidth | None = None
    bw_in: Bandwidth | None = None
    bw_out: Bandwidth | None = None


class Grant(BaseModel, frozen=True):
    """What a Slurm job has on one of its nodes."""

    job: str
    cpus: int
    memory_bytes: int | None
    """None where Slurm does not hand out memory."""
    gpu_requests: tuple[str, ...] = ()
    """As `srun --gres` takes them."""


class Host(HostSettings):
    host: str
    user: str | None = None
    name: str
    """Unique within the file."""
    loopback: bool = False
    """A logical host on the launcher's machine, started without SSH."""
    grant: Grant | None = None
    """A node of a Slurm allocation has one, and is reached through `srun`."""

    @property
    def stated_in_bytes_per_second(self) -> float | None:
        return self.bw_in or self.bw

    @property
    def stated_out_bytes_per_second(self) -> float | None:
        return self.bw_out or self.bw


def loopback_hosts() -> list[Host]:
    """The hosts of a run without a hosts file."""
    return [
        Host.model_validate(
            {"host": "localhost", "name": f"local-{index}", "addr": "127.0.0.1", "bw": bw, "loopback": True}
        )
        for index, bw in enumerate(("5gbit", "5gbit", "1gbit"))
    ]


def read_hosts(path: Path | None) -> list[Host]:
    if path is None:
        return loopback_hosts()
    hosts: list[Host] = []
    first_lines: dict[tuple[str, int | None], int] = {}
    for number, line in enumerate(read_text(path, "hosts file").split("\n"), start=1):
        where = f"{path}, line {number}"
        if not (words := _split(line, where)):
            continue
        host = _parse_line(words, where)
        first = first_lines.setdefault((host.host.lower(), host.port), number)
        if first != number:
            raise InputError(f"{where}: {host.host} is on line {first} too. List it once, with slots=N.")
        hosts.append(host)
        if len(hosts) > MAX_HOSTS:
            raise InputError(f"{path} lists more than {MAX_HOSTS} hosts, which is the limit. Use fewer.")
    if not hosts:
        raise InputError(f"{path} lists no host. Write one `[user@]host` a line.")
    listed = Counter(host.host for host in hosts)
    return [
        host.model_copy(update={"name": f"{host.host}:{host.port}"})
        if listed[host.host] > 1 and host.port
        else host
        for host in hosts
    ]


def _split(line: str, where: str) -> list[str]:
    lexer = shlex.shlex(line, posix=True)
    lexer.whitespace_split = True
    try:
        words = list(lexer)
    except ValueError:
        raise InputError(f"{where}: a quote is not closed. Close it or remove it.") from None
    joined: list[str] = []
    for word in words:  # `bw = 10 gbit` is `bw=10gbit`
        is_unit = len(joined) > 1 and re.fullmatch(r"(?i)(mem|bw\S*)=[\d.]+", joined[-1]) and "=" not in word
        in_list = len(joined) > 1 and joined[-1].endswith(",") and word[:1].isdigit()
        if joined and (
            word.startswith("=") or (joined[-1].endswith("=") and "=" not in word) or is_unit or in_list
        ):
            joined[-1] += word
        else:
            joined.append(word)
    return joined


def _parse_line(words: list[str], where: str) -> Host:
    user, _, host = words[0].rpartition("@")
    if host.startswith("[") and host.endswith("]"):
        host = host[1:-1]
    if not _is_ip_address(host):
        _check_host_name(host, where)
    if user and not _USER_NAME.fullmatch(user):
        raise InputError(f"{where}: {user!r} is not a user name. Put unusual names in your SSH config.")
    pairs = words[1:]
    if pairs and pairs[0].isdigit():  # DGL's RPC port; we use no fixed port
        pairs = pairs[1:]
    values: dict[str, str] = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not equals:
            raise InputError(
                f"{where}: {pair!r} is not key=value. Write one host a line, as in `gpu1 cpus=8`."
            )
        if plain_key(key) in values:
            raise InputError(f"{where}: {key} is given twice. Keep one.")
        values[plain_key(key)] = value
    values.pop(_OPEN_MPI_ONLY, None)
    settings = validate(HostSettings, values, lambda key: f"{where}: {key}=" if key else where)
    if settings.gpu_ids and (settings.gpus or 0) > len(settings.gpu_ids):
        raise InputError(f"{where}: gpus={settings.gpus} is more than gpu_ids= names. Keep one of the two.")
    return Host.model_construct(**dict(settings), host=host, user=user or None, name=host)


def _check_host_name(host: str, where: str) -> None:
    name, colon, number = host.rpartition(":")
    if colon and number.isdigit():
        raise InputError(
            f"{where}: {host} is ambiguous. Write `{name} port={number}` for an SSH port, "
            f"or `{name} slots={number}` for a number of workers."
        )
    if not _HOST_NAME.fullmatch(host):
        raise InputError(
            f"{where}: {host!r} is not a host name. Start the line with a name or an IP address."
        )
