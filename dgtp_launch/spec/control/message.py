"""The kinds of control message. Each concrete message is a class, and travels under that class's name."""

from typing import Any, ClassVar, Generic, TypeVar

from pydantic import BaseModel, ConfigDict, Field

from dgtp_launch.spec.errors import InputError, LaunchError, RunError


class Message(BaseModel):
    model_config = ConfigDict(protected_namespaces=(), defer_build=True)
    by_name: ClassVar[dict[str, type["Message"]]] = {}

    blob: Any = Field(b"", exclude=True, repr=False)
    """Raw bytes that travel after the fields."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if cls.__name__.isidentifier() and Message.by_name.setdefault(cls.__name__, cls) is not cls:
            raise TypeError(f"two messages are named {cls.__name__}")


class Heartbeat(Message):
    """Between the launcher and an agent, both ways."""


class Reply(Message):
    """An agent's answer. By itself it only says that the request was carried out."""

    id: int = 0


class Refusal(Reply):
    text: str
    bad_input: bool = False

    @classmethod
    def of(cls, error: LaunchError) -> "Refusal":
        return cls(text=str(error), bad_input=isinstance(error, InputError))

    def error(self, prefix: str = "") -> LaunchError:
        return (InputError if self.bad_input else RunError)(prefix + self.text)


ReplyType = TypeVar("ReplyType", bound=Reply)


class Request(Message, Generic[ReplyType]):
    """From the launcher to an agent."""

    id: int | None = None
    """None if no reply is awaited."""


class Order(Message):
    """From the launcher to a task, through its host's agent."""

    to: str = ""


class Event(Message):
    """About a task, from that task or its agent to the launcher."""

    task: str = ""
