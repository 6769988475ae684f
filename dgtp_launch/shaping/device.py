"""Applies the tree to a network device and to its IFB, through pyroute2."""

import errno
import socket
from collections.abc import Callable
from dataclasses import dataclass, field

from pyroute2 import IPRoute, NetlinkError

from dgtp_launch.shaping import claims, tree
from dgtp_launch.shaping.flows import Connection
from dgtp_launch.shaping.marks import FILTER_PRIORITY, ROOT_HANDLE, ifb_name
from dgtp_launch.shaping.protocol import ShapingError
from dgtp_launch.shaping.tree import Direction, HtbClass

TRUNK = ROOT_HANDLE | 1
ETHERTYPES = {4: 0x0800, 6: 0x86DD}
# Arriving packets exert no back pressure, so a queue must hold a whole TCP window or it drops.
QUEUE_PACKETS = 16_384
# Long enough for a job that is ending, or a `check`, to let go of the device.
CLAIM_WAIT_SECONDS = 1.0
# How the kernel refuses a qdisc, filter, action or device type that it does not have.
NOT_IN_KERNEL = (errno.ENOENT, errno.EOPNOTSUPP)


@dataclass
class _Side:
    """The HTB for one direction."""

    index: int
    link_bytes_per_second: float
    leaf_kind: str
    class_by_connection: dict[int, int] = field(default_factory=dict)


def claim_device(route: IPRoute, interface: str) -> tuple[int, socket.socket]:
    """The index of a device that we may shape, and the claim to hold meanwhile. Changes nothing."""
    try:
        index = socket.if_nametoindex(interface)
    except OSError:
        raise ShapingError(
            f"There is no network device {interface}. Correct iface= in the hosts file."
        ) from None
    claim = claims.try_claim(index, CLAIM_WAIT_SECONDS)
    if claim is None:
        raise ShapingError(
            f"Another job or another listed host is shaping {interface}. It is free once that ends."
        )
    try:
        claims.require_no_other_qdisc(route, index, interface)
    except BaseException:
        claim.close()
        raise
    return index, claim


class ShapedDevice:
    def __init__(
        self, route: IPRoute, interface: str, ip_version: int, strict: bool, lapsed: Callable[[], set[int]]
    ) -> None:
        """`lapsed` names connections that may be shaped no longer. It is asked during long changes too."""
        self._lapsed = lapsed
        self._released: set[int] = set()
        self._connection_count = 0
        self.ip_version = ip_version
        self._route = route
        self._strict = strict
        self._sides: dict[Direction, _Side] = {}
        self._index, self._claim = claim_device(route, interface)

    @property
    def has_sfq(self) -> bool:
        return self._sides[Direction.OUT].leaf_kind == "sfq"

    @property
    def has_ifb(self) -> bool:
        return Direction.IN in self._sides

    def install(self, in_bytes_per_second: float, out_bytes_per_second: float) -> None:
        """Add the roots, and learn what the kernel has by building a class that no packet matches."""
        claims.undo(self._route, self._index)
        trial = [Connection(0, 0, "0.0.0.0" if self.ip_version == 4 else "::", 0, False, 0, 0)]
        try:
            self._add_root(Direction.OUT, _Side(self._index, out_bytes_per_second, "pfifo"))
            self._replace_leaves(Direction.OUT, trial)
        except NetlinkError as error:
            if error.code not in NOT_IN_KERNEL:
                raise
            raise ShapingError(
                "The kernel lacks HTB or u32. Install the modules sch_htb and cls_u32."
            ) from None
        self._try_sfq(trial)
        self._try_ingress(trial, in_bytes_per_second)
        self.set_connections([])

    def set_connections(self, connections: list[Connection]) -> None:
        for index, parent, _ in self._filter_places():
            claims.remove_filters(self._route, index, parent)
        self._released, self._connection_count = set(), len(connections)
        for direction in self._sides:
            self._replace_leaves(direction, connections)

    def release_lapsed(self) -> None:
        """Remove their filters. Their classes stay, with what they have counted."""
        if not (lapsed := self._lapsed()):
            return
        self._released |= lapsed
        for index, parent, side in self._filter_places():
            if len(self._released) == self._connection_count:
                claims.remove_filters(self._route, index, parent)  # far quicker than one by one
            else:
                classes = {handle for each, handle in side.class_by_connection.items() if each in lapsed}
                claims.remove_filters_into(self._route, index, parent, classes)

    def set_rates(self, direction: Direction, rates: dict[int, float]) -> None:
        if not self._strict:
            raise ShapingError("Rates can be set only under tc-strict.")
        if side := self._sides.get(direction):
            for connection_id, bytes_per_second in rates.items():
                if connection_id not in side.class_by_connection:
                    raise ShapingError(f"There is no connection {connection_id}.")
                handle = side.class_by_connection[connection_id]
                self._write_class("change-class", side, handle, tree.held_at(bytes_per_second))
                self.release_lapsed()

    def counters(self) -> dict[int, list[int]]:
        """Connection id to bytes out and bytes in."""
        counts = {each: [0, 0] for each in self._sides[Direction.OUT].class_by_connection}
        for direction, side in self._sides.items():
            sent = {
                entry["handle"]: entry.get("TCA_STATS")["bytes"]
                for entry in self._route.get_classes(side.index)
            }
            for connection_id, handle in side.class_by_connection.items():
                if handle not in sent:
                    raise ShapingError("Somebody removed the job's tc classes.")
                counts[connection_id][direction is Direction.IN] = sent[handle]
        return counts

    def close(self) -> None:
        with self._claim:
            claims.undo(self._route, self._index)

    def _filter_places(self) -> list[tuple[int, int, _Side]]:
        """Each device and qdisc that has our filters, and the side whose classes they name."""
        places = [(side.index, ROOT_HANDLE, side) for side in self._sides.values()]
        if self.has_ifb:
            places.append((self._index, claims.INGRESS_HANDLE, self._sides[Direction.IN]))
        return places

    def _try_sfq(self, trial: list[Connection]) -> None:
        self._sides[Direction.OUT].leaf_kind = "sfq"
        try:
            self._replace_leaves(Direction.OUT, trial)
        except NetlinkError as error:
            if error.code not in NOT_IN_KERNEL:
                raise
            self._sides[Direction.OUT].leaf_kind = "pfifo"

    def _try_ingress(self, trial: list[Connection], bytes_per_second: float) -> None:
        name = ifb_name(self._index)
        try:
            self._route.link("add", ifname=name, kind="ifb", txqlen=QUEUE_PACKETS, state="up")
            # SFQ holds at most 127 packets of a connection, so arriving ones always get a FIFO.
            self._add_root(Direction.IN, _Side(socket.if_nametoindex(name), bytes_per_second, "pfifo"))
            self._route.tc("add", "ingress", self._index, claims.INGRESS_HANDLE)
            self._replace_leaves(Direction.IN, trial)
        except NetlinkError as error:
            if error.code not in NOT_IN_KERNEL:
                raise
            self._sides.pop(Direction.IN, None)
            claims.undo_ingress(self._route, self._index)

    def _add_root(self, direction: Direction, side: _Side) -> None:
        # With no default class, HTB sends unmatched packets at once. "add" fails on another's root.
        self._route.tc("add", "htb", side.index, ROOT_HANDLE, default=0)
        self._write_class("add-class", side, TRUNK, tree.trunk_class(side.link_bytes_per_second))
        self._sides[direction] = side

    def _replace_leaves(self, direction: Direction, connections: list[Connection]) -> None:
        side = self._sides[direction]
        if direction is Direction.IN:
            claims.remove_filters(self._route, self._index, claims.INGRESS_HANDLE)
        claims.remove_filters(self._route, side.index, ROOT_HANDLE)
        while side.class_by_connection:
            self._route.tc("del-class", index=side.index, handle=side.class_by_connection.popitem()[1])
            self.release_lapsed()
        for keys in tree.acknowledgement_keys(self.ip_version):
            self._add_filter(side.index, ROOT_HANDLE, keys, target=ROOT_HANDLE)  # HTB's unshaped queue
        leaves = tree.build_leaves(connections, direction, side.link_bytes_per_second, self._strict)
        for handle, leaf in enumerate(leaves, start=TRUNK + 1):
            self._write_class("add-class", side, handle, leaf.htb_class)
            side.class_by_connection[leaf.connection_id] = handle
            limit = {"limit": QUEUE_PACKETS} if side.leaf_kind == "pfifo" else {}
            self._route.tc("add", side.leaf_kind, side.index, 0, parent=handle, **limit)
            self.release_lapsed()
            if leaf.connection_id in self._released:
                continue
            self._add_filter(side.index, ROOT_HANDLE, leaf.keys, target=handle)
            if direction is Direction.IN:  # only the job's packets take the detour through the IFB
                detour = {
                    "kind": "mirred",
                    "direction": "egress",
                    "action": "redirect",
                    "ifindex": side.index,
                }
                self._add_filter(self._index, claims.INGRESS_HANDLE, leaf.keys, target=handle, action=detour)

    def _write_class(self, command: str, side: _Side, handle: int, htb_class: HtbClass) -> None:
        # pyroute2 resets what it is not given, and its default burst caps fast links.
        self._route.tc(
            command,
            "htb",
            side.index,
            handle,
            parent=ROOT_HANDLE if handle == TRUNK else TRUNK,
            rate=htb_class.rate_bytes_per_second,
            ceil=htb_class.ceil_bytes_per_second,
            burst=tree.burst_bytes(htb_class.rate_bytes_per_second),
            cburst=tree.burst_bytes(htb_class.ceil_bytes_per_second),
            quantum=tree.QUANTUM_BYTES,
            prio=int(htb_class.priority),
        )

    def _add_filter(self, index: int, parent: int, keys: tuple[str, ...], **outcome: object) -> None:
        match = {"prio": FILTER_PRIORITY, "protocol": ETHERTYPES[self.ip_version], "keys": list(keys)}
        self._route.tc("add-filter", "u32", index, parent=parent, **match, **outcome)
