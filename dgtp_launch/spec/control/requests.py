"""What the launcher can ask of an agent, and the replies."""

from pydantic import BaseModel

from dgtp_launch.spec.control.message import Message, Reply, Request
from dgtp_launch.spec.job import RequestedShaping
from dgtp_launch.spec.planning.plan import ShapingMode


class AgentBroken(Message):
    """The agent cannot go on."""

    text: str


class Signalled(Message):
    """An agent under Slurm got this signal, and leaves it to the launcher to act on it."""

    number: int


class Interface(BaseModel):
    addresses: list[str]
    mtu: int
    megabits_per_second: int


class Facts(Reply):
    python: str
    python_version: str
    versions: dict[str, str]
    cpus: float
    memory_bytes: int
    machine: str
    machine_cpus: int
    machine_memory_bytes: int
    login_address: str | None
    """The address at which sshd or slurmd was reached."""
    interfaces: dict[str, Interface]
    staged_folder: str
    staged_bytes: int
    disk_free_bytes: int
    open_files_limit: int
    multiplies_bfloat16: bool = False


class Describe(Request[Facts]):
    pass


class Gpus(Reply):
    count: int
    """How many torch sees, whether or not it can use them."""
    visible: str | None = None
    """The host's CUDA_VISIBLE_DEVICES."""
    cuda_build: bool = True
    has_driver: bool = False


class CountGpus(Request[Gpus]):
    """Answered once the host has imported torch, which takes seconds."""


class GpuTrial(Reply):
    problem: str = ""
    uuid: str = ""


class TryGpu(Request[GpuTrial]):
    """An errand: run a kernel on `cuda:index`."""

    index: int


class GpuTrials(Reply):
    trials: list[GpuTrial]


class TryGpus(Request[GpuTrials]):
    """All at once, each in a child of its own. Only while the host has no tasks."""

    indexes: list[int]


class Preload(Request[Reply]):
    """Import these once on the host, rather than in every task. One that is missing is passed over."""

    modules: list[str]


class ClockTime(Reply):
    time: float


class ReadClock(Request[ClockTime]):
    pass


class Route(Reply):
    address: str | None


class FindRoute(Request[Route]):
    address: str


class SourceOpened(Reply):
    port: int


class OpenSource(Request[SourceOpened]):
    address: str
    token: str


class Pulled(Reply):
    bytes_per_second: float


class Pull(Request[Pulled]):
    sources: list[tuple[str, int]]
    token: str
    warm_up_seconds: float
    counted_seconds: float


class Reached(Reply):
    round_trips: list[float | str]
    """For each source, seconds, or why there was no answer."""


class Reach(Request[Reached]):
    sources: list[tuple[str, int]]
    token: str


class CloseSource(Request[Reply]):
    pass


class CheckSpace(Request[Reply]):
    sizes: dict[str, int]
    """Bytes, by SHA-256."""


class FilesHeld(Reply):
    sha256s: list[str]


class FindFiles(Request[FilesHeld]):
    """Goes by name and size, and reads no file."""

    sizes: dict[str, int]


class LinkFiles(Request[Reply]):
    """Under Slurm: take those of the launcher's files that this node sees too, without their being sent."""

    sizes: dict[str, int]
    paths: dict[str, str]
    """By SHA-256, and quoted as in a URL, since a name need not be UTF-8."""


class FileWanted(Reply):
    offset: int | None
    """None if the host has the file."""


class OfferFile(Request[FileWanted]):
    sha256: str
    size_bytes: int


class AppendToFile(Request[Reply]):
    pass


class FileSealed(Reply):
    intact: bool


class SealFile(Request[FileSealed]):
    pass


class ShelveFile(Request[Reply]):
    """Keep what has arrived of the file, for a later offer to go on from."""


class TcRights(Reply):
    allowed: bool
    reason: str


class AskTcRights(Request[TcRights]):
    interface: str
    address: str


class Cleaned(Reply):
    removed: list[str]


class Clean(Request[Cleaned]):
    everything: bool


class Shaping(Reply):
    mode: ShapingMode
    reason: str


class OpenShaping(Request[Shaping]):
    """Between legs it may be sent again, with new bandwidths."""

    requested: RequestedShaping
    interface: str
    address: str
    in_bytes_per_second: float
    out_bytes_per_second: float
    loopback: bool
