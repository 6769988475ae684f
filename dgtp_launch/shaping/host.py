"""One host's shaping, as its agent uses it: chooses the mode and drives the privileged helper."""

from __future__ import annotations

import dataclasses
import socket
from typing import TYPE_CHECKING

from dgtp_launch.shaping import protocol
from dgtp_launch.shaping.client import Helper, NoPrivilege, has_net_admin
from dgtp_launch.shaping.flows import Connection
from dgtp_launch.shaping.marks import shaped_index
from dgtp_launch.shaping.protocol import ShapingError
from dgtp_launch.shaping.updates import RateUpdates
from dgtp_launch.spec.errors import InputError

if TYPE_CHECKING:
    from dgtp_launch.spec.job import RequestedShaping
    from dgtp_launch.spec.planning.plan import ShapingMode

_ASKED_FOR = {"pacing": "Pacing was asked for.", "off": "Shaping was turned off."}
_LOOPBACK = "The job runs on loopback, where no device is touched."


class HostShaper:
    """Under `pacing` and `off` the methods do nothing: sockets are paced by whoever holds them.

    Under `auto`, each `set_connections` settles `mode` and `reason` anew, and no method fails.
    """

    def __init__(
        self, mode: ShapingMode, reason: str, helper: Helper | None = None, by_name: bool = True
    ) -> None:
        self.mode = mode
        self.reason = reason
        self._opened = mode, reason
        self._by_name = by_name
        self._helper = helper
        self._updates = RateUpdates(helper) if helper and mode == "tc-strict" else None

    @classmethod
    def open(
        cls,
        requested: RequestedShaping,
        interface: str,
        address: str,
        in_bytes_per_second: float,
        out_bytes_per_second: float,
        loopback: bool,
    ) -> HostShaper:
        loopback = loopback or _is_loopback(interface, address)
        if requested == "pacing" or requested == "off":
            # These modes promise to need no privilege, so sudo is tried only on sight of a leftover.
            if not loopback and (has_net_admin() or _our_ifb_exists()):
                remove_leftovers()
            return cls(requested, _ASKED_FOR[requested])
        mode: ShapingMode = "tc-strict" if requested == "tc-strict" else "tc"
        obstacle = _LOOPBACK
        if not loopback:
            try:
                return cls._open_tc(
                    mode, requested != "auto", interface, address, in_bytes_per_second, out_bytes_per_second
                )
            except ShapingError as error:
                obstacle = str(error)
        if requested == "auto":
            return cls("pacing", obstacle)
        raise InputError(
            f"--shaping {requested} cannot be used. {obstacle} --shaping pacing works without tc."
        )

    @classmethod
    def _open_tc(
        cls,
        mode: ShapingMode,
        by_name: bool,
        interface: str,
        address: str,
        in_bytes_per_second: float,
        out_bytes_per_second: float,
    ) -> HostShaper:
        helper = Helper.start(by_name)
        try:
            helper.call("clean")
            kernel_has = helper.call(
                "open",
                interface=interface,
                address=address,
                in_bytes_per_second=in_bytes_per_second,
                out_bytes_per_second=out_bytes_per_second,
                strict=mode == "tc-strict",
            )
        except BaseException:
            _close_or_clean(helper, by_name)
            raise
        leaves = "SFQ leaves" if kernel_has["sfq"] else "FIFO leaves (the kernel has no SFQ)"
        ingress = "ingress through IFB" if kernel_has["ifb"] else "egress only (the kernel has no IFB)"
        return cls(mode, f"tc is allowed on {interface}: HTB with {leaves}, {ingress}.", helper, by_name)

    def set_connections(self, connections: list[Connection]) -> None:
        """Replace the classes and filters. The counters start again from zero."""
        if self._updates:
            self._updates.flush()
        if not self._helper:
            return
        try:
            protocol.check_count(len(connections))
            self._helper.call("connections", connections=[dataclasses.asdict(each) for each in connections])
            self.mode, self.reason = self._opened
        except ShapingError as error:
            self._fall_back(error)

    def set_rates(self, out: dict[int, float], into: dict[int, float]) -> None:
        """Hold connections at new rates under tc-strict. Never waits; a failure shows in the next call."""
        if self._updates:
            self._updates.submit(out, into)

    def counters(self) -> dict[int, tuple[int, int]]:
        """Connection id to the bytes out and in that the kernel counted, in whole frames."""
        if self._updates:
            self._updates.flush()
        try:
            counts = self._helper.call("counters") if self._helper else {}
        except ShapingError as error:
            self._fall_back(error)
            return {}
        return {int(key): (out_bytes, in_bytes) for key, (out_bytes, in_bytes) in counts.items()}

    def close(self) -> None:
        helper, updates, self._helper, self._updates = self._helper, self._updates, None, None
        if updates:
            updates.stop()
        if helper:
            _close_or_clean(helper, self._by_name)

    def _fall_back(self, error: ShapingError) -> None:
        """The helper is kept if it can clear its tree, since the next connections may suit it."""
        if self._by_name:
            raise ShapingError(f"{error} --shaping auto or --shaping pacing goes on without tc.") from None
        self.mode, self.reason = "pacing", str(error)
        assert self._helper
        try:
            self._helper.call("connections", connections=[])
        except ShapingError:
            self.close()


def tc_rights(interface: str, address: str) -> tuple[bool, str]:
    """Whether tc could be used on a device now, and why. Changes nothing."""
    if _is_loopback(interface, address):
        return False, _LOOPBACK
    try:
        helper = Helper.start()
        try:
            helper.call("check", interface=interface)
        finally:
            helper.close()
    except ShapingError as error:
        return False, str(error)
    return True, f"tc is allowed on {interface}{'' if has_net_admin() else ', through sudo'}."


def remove_leftovers(by_name: bool = False) -> list[str]:
    """Remove what a killed helper left on any device, and name it. Without privilege, nothing is removed."""
    try:
        helper = Helper.start(by_name)
    except NoPrivilege:
        return []
    try:
        return list(helper.call("clean"))
    finally:
        helper.close()


def _close_or_clean(helper: Helper, by_name: bool) -> None:
    if helper.close():  # it failed or was killed, so another must undo its work
        remove_leftovers(by_name)


def _is_loopback(interface: str, address: str) -> bool:
    return interface == "lo" or protocol.plain_address(address).is_loopback


def _our_ifb_exists() -> bool:
    return any(shaped_index(name) is not None for _, name in socket.if_nameindex())
