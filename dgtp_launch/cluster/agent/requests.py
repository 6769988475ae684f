"""How an agent answers each of the launcher's requests."""

import os
import time
from concurrent.futures import ThreadPoolExecutor, wait
from functools import singledispatchmethod
from pathlib import Path
from urllib.parse import unquote_to_bytes

import psutil

from dgtp_launch.cluster.agent import facts, transfers
from dgtp_launch.cluster.agent.children import Children
from dgtp_launch.cluster.agent.scratch import Scratch
from dgtp_launch.cluster.agent.staged import StagedFiles
from dgtp_launch.cluster.agent.zygote import ErrandDiedError
from dgtp_launch.shaping.flows import Connection
from dgtp_launch.shaping.host import HostShaper, remove_leftovers, tc_rights
from dgtp_launch.spec.control import legs
from dgtp_launch.spec.control import requests as asked
from dgtp_launch.spec.control.message import Message, Order, Refusal, Reply
from dgtp_launch.spec.control.wire import Wire
from dgtp_launch.spec.files.stored import default_data_dir

_GPU_TRIAL_SECONDS = 90


class Requests:
    def __init__(self, launcher: Wire, host_name: str, scratch: Scratch | None = None) -> None:
        self.children = Children(launcher)
        self._staged = StagedFiles(scratch.folder if scratch else default_data_dir() / "staged", host_name)
        self._scratch = scratch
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

    @singledispatchmethod
    def answer(self, request: Message) -> Reply | None:
        """Whatever has no handler here needs torch, and is an errand for a child."""
        return self.children.zygote.run_errand(request)

    @answer.register
    def _describe(self, _: asked.Describe) -> asked.Facts:
        return facts.gather(self._staged.folder)

    @answer.register
    def _count_gpus(self, _: asked.CountGpus) -> asked.Gpus:
        return self.children.zygote.await_gpus()

    @answer.register
    def _try_gpus(self, request: asked.TryGpus) -> asked.GpuTrials:
        with ThreadPoolExecutor(len(request.indexes) or 1) as pool:
            trials = [pool.submit(self._try_gpu, index) for index in request.indexes]
            if wait(trials, _GPU_TRIAL_SECONDS).not_done:
                self.children.zygote.kill_tasks(_GPU_TRIAL_SECONDS)
        return asked.GpuTrials(trials=[trial.result() for trial in trials])

    @answer.register
    def _preload(self, request: asked.Preload) -> None:
        self.children.zygote.preload(request.modules)

    @answer.register
    def _read_clock(self, _: asked.ReadClock) -> asked.ClockTime:
        return asked.ClockTime(time=time.time())

    @answer.register
    def _find_route(self, request: asked.FindRoute) -> asked.Route:
        return asked.Route(address=facts.address_towards(request.address))

    @answer.register
    def _open_source(self, request: asked.OpenSource) -> asked.SourceOpened:
        self._close_source(asked.CloseSource())
        self._source = transfers.Source(request.address, request.token)
        return asked.SourceOpened(port=self._source.port)

    @answer.register
    def _pull(self, request: asked.Pull) -> asked.Pulled:
        return asked.Pulled(bytes_per_second=transfers.pull(request))

    @answer.register
    def _reach(self, request: asked.Reach) -> asked.Reached:
        return asked.Reached(round_trips=transfers.reach(request))

    @answer.register
    def _close_source(self, _: asked.CloseSource) -> None:
        if self._source:
            self._source.close()
            self._source = None

    @answer.register
    def _find_files(self, request: asked.FindFiles) -> asked.FilesHeld:
        return asked.FilesHeld(sha256s=self._staged.held(request.sizes))

    @answer.register
    def _shelve(self, _: asked.ShelveFile) -> None:
        self._staged.shelve()

    @answer.register
    def _check_space(self, request: asked.CheckSpace) -> None:
        self._staged.check_space(request.sizes)

    @answer.register
    def _link_files(self, request: asked.LinkFiles) -> None:
        if self._scratch:
            for sha256, path in request.paths.items():
                self._scratch.link(sha256, Path(os.fsdecode(unquote_to_bytes(path))), request.sizes[sha256])

    @answer.register
    def _offer(self, request: asked.OfferFile) -> asked.FileWanted:
        if self._scratch:
            self._scratch.bring_near(request.sha256, request.size_bytes)
        return asked.FileWanted(offset=self._staged.offer(request.sha256, request.size_bytes))

    @answer.register
    def _append(self, request: asked.AppendToFile) -> None:
        self._staged.append(request.blob)

    @answer.register
    def _seal(self, _: asked.SealFile) -> asked.FileSealed:
        return asked.FileSealed(intact=self._staged.seal())

    @answer.register
    def _tc_rights(self, request: asked.AskTcRights) -> asked.TcRights:
        allowed, reason = tc_rights(request.interface, request.address)
        return asked.TcRights(allowed=allowed, reason=reason)

    @answer.register
    def _clean(self, request: asked.Clean) -> asked.Cleaned:
        return asked.Cleaned(removed=remove_leftovers() + self._staged.clean(request.everything))

    @answer.register
    def _open_shaping(self, request: asked.OpenShaping) -> asked.Shaping:
        if self._shaper:
            self._shaper.close()
        self._interface = request.interface
        self._shaper = HostShaper.open(**request.model_dump(exclude={"id"}))
        self.children.hold_rates = self._shaper.set_rates
        return asked.Shaping(mode=self._shaper.mode, reason=self._shaper.reason)

    @answer.register
    def _start_leg(self, request: legs.StartLeg) -> None:
        self.children.start(request, self._staged.folder)

    @answer.register
    def _pass_on(self, order: Order) -> None:
        self.children.tell(order)

    @answer.register
    def _shape(self, request: legs.ShapeConnections) -> asked.Shaping:
        assert self._shaper
        self._shaper.set_connections([Connection(**each) for each in request.connections])
        self._sent_before = self._sent_bytes()
        return asked.Shaping(mode=self._shaper.mode, reason=self._shaper.reason)

    @answer.register
    def _stop_leg(self, _: legs.StopLeg) -> legs.HostAccount:
        classes = self._shaper.counters() if self._shaper else {}
        sent_bytes = self._sent_bytes() - self._sent_before if self._shaper else 0
        self.children.stop()
        if self._shaper:
            self._shaper.set_connections([])  # others may get these ports now
        overhead_bytes = sum(
            psutil.Process(pid).memory_full_info().pss for pid in (os.getpid(), self.children.zygote.pid)
        )
        return legs.HostAccount(
            classes=classes, interface_sent_bytes=sent_bytes, overhead_bytes=overhead_bytes
        )

    def _try_gpu(self, index: int) -> asked.GpuTrial:
        try:
            reply = self.children.zygote.run_errand(asked.TryGpu(index=index))
        except ErrandDiedError:
            return asked.GpuTrial(problem="Python crashed or hung while it ran a kernel there")
        if isinstance(reply, Refusal):
            raise reply.error()
        assert isinstance(reply, asked.GpuTrial)
        return reply

    def _sent_bytes(self) -> int:
        return psutil.net_io_counters(pernic=True)[self._interface.partition(":")[0]].bytes_sent
