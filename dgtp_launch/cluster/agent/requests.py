"""What the launcher can ask of an agent. Each `do_` method answers one type of message."""

import os
import time

import psutil

from dgtp_launch.cluster.agent import facts, transfers
from dgtp_launch.cluster.agent.children import Children
from dgtp_launch.cluster.agent.staged import StagedFiles
from dgtp_launch.shaping.flows import Connection
from dgtp_launch.shaping.host import HostShaper, remove_leftovers, tc_rights
from dgtp_launch.spec.control.wire import Message, Wire
from dgtp_launch.spec.files.stored import default_data_dir
from dgtp_launch.spec.leg import Leg


def _by_id(rates: dict[str, float]) -> dict[int, float]:
    return {int(pair): rate for pair, rate in rates.items()}


class Requests:
    def __init__(self, launcher: Wire) -> None:
        self.children = Children(launcher)
        self._staged = StagedFiles(default_data_dir() / "staged")
        self._shaper: HostShaper | None = None
        self._source: transfers.Source | None = None
        self._interface = ""
        self._sent_before = 0

    def close(self) -> None:
        try:
            self.children.close()
        finally:
            if self._shaper:
                self._shaper.close()

    def do_describe(self, _: Message) -> Message:
        return {"facts": facts.gather(self._staged.folder).model_dump()}

    def do_count_gpus(self, _: Message) -> Message:
        return {"gpus": self.children.zygote.await_gpus()}

    def do_clock(self, _: Message) -> Message:
        return {"time": time.time()}

    def do_route(self, request: Message) -> Message:
        return {"address": facts.address_towards(request["address"])}

    def do_open_source(self, request: Message) -> Message:
        self._source = transfers.Source(request["address"], request["token"])
        return {"port": self._source.port}

    def do_pull(self, request: Message) -> Message:
        return {"bytes_per_second": transfers.pull(request["sources"], request["token"])}

    def do_close_source(self, _: Message) -> None:
        if self._source:
            self._source.close()

    def do_check_space(self, request: Message) -> None:
        self._staged.check_space(request["sizes"])

    def do_offer(self, request: Message) -> Message:
        return {"offset": self._staged.offer(request["sha256"], request["size_bytes"])}

    def do_append(self, request: Message) -> None:
        self._staged.append(request["blob"])

    def do_seal(self, _: Message) -> Message:
        return {"intact": self._staged.seal()}

    def do_tc_rights(self, request: Message) -> Message:
        allowed, reason = tc_rights(request["interface"], request["address"])
        return {"allowed": allowed, "reason": reason}

    def do_clean(self, request: Message) -> Message:
        return {"removed": remove_leftovers() + self._staged.clean(request["everything"])}

    def do_open_shaping(self, request: Message) -> Message:
        self._interface = request["settings"]["interface"]
        self._shaper = HostShaper.open(**request["settings"])
        return {"mode": self._shaper.mode, "reason": self._shaper.reason}

    def do_start(self, request: Message) -> None:
        leg = Leg.model_validate_json(request["leg"])
        self.children.start(leg, request["host"], bytes(request["blob"]), self._staged.folder)

    def do_tell(self, request: Message) -> None:
        self.children.tell(request["to"], {**request["order"], "blob": request["blob"]})

    def do_shape(self, request: Message) -> None:
        assert self._shaper
        self._shaper.set_connections([Connection(**each) for each in request["connections"]])
        self._sent_before = self._sent_bytes()

    def do_rates(self, request: Message) -> None:
        assert self._shaper
        self._shaper.set_rates(_by_id(request["out"]), _by_id(request["into"]))

    def do_stop(self, _: Message) -> Message:
        assert self._shaper
        classes = self._shaper.counters()
        sent_bytes = self._sent_bytes() - self._sent_before
        self.children.stop()
        overhead_bytes = sum(
            psutil.Process(pid).memory_full_info().pss for pid in (os.getpid(), self.children.zygote.pid)
        )
        return {"classes": classes, "interface_sent_bytes": sent_bytes, "overhead_bytes": overhead_bytes}

    def _sent_bytes(self) -> int:
        return psutil.net_io_counters(pernic=True)[self._interface.partition(":")[0]].bytes_sent
