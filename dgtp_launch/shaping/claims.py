"""Which qdiscs and devices are ours, whether their job is alive, and how they are removed.

Everything is recognised from marks in the kernel, so a helper that was killed needs no record.
"""

import contextlib
import errno
import socket
import time
from collections.abc import Iterator

from pyroute2 import IPRoute, NetlinkError

from dgtp_launch.shaping.marks import FILTER_PRIORITY, ROOT_HANDLE, ifb_name, shaped_index
from dgtp_launch.shaping.protocol import ShapingError

TC_H_ROOT = 0xFFFFFFFF
TC_H_INGRESS = 0xFFFFFFF1
INGRESS_HANDLE = 0xFFFF0000


def try_claim(index: int, wait_seconds: float = 0) -> socket.socket | None:
    """An abstract socket name is a lock that belongs to the network namespace and ends with its holder."""
    deadline = time.monotonic() + wait_seconds
    claim = socket.socket(socket.AF_UNIX)
    while True:
        try:
            claim.bind(f"\0dgtp-shape/{index}")
            return claim
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise
        if time.monotonic() >= deadline:
            claim.close()
            return None
        time.sleep(0.02)


def require_privilege(route: IPRoute) -> None:
    """Ask to change a device that cannot exist: the kernel checks the privilege first."""
    try:
        route.tc("del", index=0, handle=ROOT_HANDLE, parent=TC_H_ROOT)
    except NetlinkError as error:
        if error.code != errno.ENODEV:
            raise ShapingError(f"The kernel does not let this account use tc ({error.args[-1]}).") from None


@contextlib.contextmanager
def _unless_gone() -> Iterator[None]:
    try:
        yield
    except NetlinkError as error:
        if error.code != errno.ENODEV:
            raise


def _our_ifb_index(route: IPRoute, index: int) -> int | None:
    """Asked for by name: the kernel interrupts a list of all devices whenever one comes or goes."""
    with _unless_gone():
        (link,) = route.link("get", ifname=ifb_name(index))
        if link.get(("linkinfo", "kind")) == "ifb":
            return int(link["index"])
    return None


def _device_served_by(index: int) -> int | None:
    """An IFB of ours belongs to the device that it shapes, and is covered by that device's claim."""
    try:
        return shaped_index(socket.if_indextoname(index)) or index
    except OSError:
        return None


def _indexes_with_our_root(route: IPRoute) -> set[int]:
    return {
        qdisc["index"]
        for qdisc in route.get_qdiscs()
        if (qdisc["parent"], qdisc["handle"], qdisc.get("kind")) == (TC_H_ROOT, ROOT_HANDLE, "htb")
    }


def _filter_priorities(route: IPRoute, index: int, parent: int) -> set[int]:
    return {entry["info"] >> 16 for entry in route.get_filters(index, parent=parent)}


def remove_filters(route: IPRoute, index: int, parent: int) -> None:
    if FILTER_PRIORITY in _filter_priorities(route, index, parent):
        route.tc("del-filter", index=index, parent=parent, info=FILTER_PRIORITY << 16)


def remove_filters_into(route: IPRoute, index: int, parent: int, classes: set[int]) -> None:
    for entry in list(route.get_filters(index, parent=parent)):
        if (
            entry["info"] >> 16 == FILTER_PRIORITY
            and entry.get(("TCA_OPTIONS", "TCA_U32_CLASSID")) in classes
        ):
            route.tc("del-filter", index=index, handle=entry["handle"], parent=parent, info=entry["info"])


def require_no_other_qdisc(route: IPRoute, index: int, interface: str) -> None:
    """The kernel's default qdiscs have no handle. Any other was put there on purpose."""
    ours = {ROOT_HANDLE} if index in _indexes_with_our_root(route) else set()
    ours |= {INGRESS_HANDLE} if _our_ifb_index(route, index) else set()
    for qdisc in route.get_qdiscs(index):
        if qdisc["handle"] and qdisc["handle"] not in ours and qdisc["parent"] & 0xFFFF0000 != ROOT_HANDLE:
            raise ShapingError(
                f"{interface} already has a qdisc that is not this job's ({qdisc.get('kind')} "
                f"{qdisc['handle'] >> 16:x}:), and it is never replaced. Its administrator can remove it."
            )


def undo_ingress(route: IPRoute, index: int) -> list[str]:
    """An ingress qdisc cannot carry a mark. It is ours if our IFB exists and nobody else filters on it."""
    ifb_index = _our_ifb_index(route, index)
    if ifb_index is None:
        return []
    removed = []
    with _unless_gone():
        if any(qdisc.get("kind") == "ingress" for qdisc in route.get_qdiscs(index)):
            remove_filters(route, index, INGRESS_HANDLE)
            if not _filter_priorities(route, index, INGRESS_HANDLE):
                route.tc("del", index=index, handle=INGRESS_HANDLE, parent=TC_H_INGRESS)
                removed.append(f"ingress qdisc on {socket.if_indextoname(index)}")
    route.link("del", index=ifb_index)
    return [*removed, f"IFB device {ifb_name(index)}"]


def undo(route: IPRoute, index: int) -> list[str]:
    """Remove what is ours from a device. The caller holds its claim."""
    removed = undo_ingress(route, index)
    if index in _indexes_with_our_root(route):
        with _unless_gone():
            route.tc("del", index=index, handle=ROOT_HANDLE, parent=TC_H_ROOT)
            removed.append(f"HTB qdisc on {socket.if_indextoname(index)}")
    return removed


def remove_leftovers(route: IPRoute) -> list[str]:
    marked = {shaped_index(name) for _, name in socket.if_nameindex()}
    marked |= {_device_served_by(index) for index in _indexes_with_our_root(route)}
    removed = []
    for index in sorted(filter(None, marked)):
        if claim := try_claim(index):
            with claim:
                removed += undo(route, index)
    return removed
