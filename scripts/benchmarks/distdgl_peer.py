"""Run stock DistDGL on the same hosts and partition as dgtp-launch, and measure it.

Every host must see this folder and the partition under the same paths, as DGL's own launcher requires.
Each runs this file with `--supervise`, which starts and measures the server and the trainer, and ends
them when its SSH connection closes.
"""

import argparse
import json
import os
import queue
import random
import shlex
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from statistics import fmean
from typing import Any

import psutil

Event = dict[str, Any]

TRAINING_SCRIPT = Path(__file__).resolve().with_name("distdgl_train.py")
SHARED_MEMORY = Path("/dev/shm")
BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
SILENCE_SECONDS = 1800
GRACE_SECONDS = 5
# Reading PSS walks the page tables, so doing it often would slow the peer down.
MEMORY_SAMPLE_SECONDS = 5
COUNTERS = ("sent_bytes", "received_bytes", "cpu_seconds")


def run_distdgl(
    hosts: list[str],
    ssh_config: Path,
    python: str,
    dgl_config: Path,
    *,
    batch_size: int,
    iterations: int,
    num_samplers: int,
    evaluate: bool,
    target_accuracy: float | None = None,
    seed: int = 0,
    test: bool = False,
    inference: dict[str, Any] | None = None,
    target: str | None = None,
    fanout: Sequence[int] = (5, 10, 15),
    hidden: int = 256,
) -> dict[str, Any]:
    """Train for `iterations`, or until an epoch reaches `target_accuracy`. `hosts` are IPv4 addresses.

    Iteration times, and the hosts' figures per iteration, leave validation out. The hosts' figures also
    leave out the first iteration. All `seconds_*` count from this call. `test` scores the best epoch's model
    with sampled neighbours. `inference` has the `batch_sizes` and `repeats` of timed passes over all nodes.
    A heterogeneous graph needs the `target` type; a homogeneous one has three layers.
    """
    started = time.monotonic()
    config = json.loads(dgl_config.read_text())
    if config["num_parts"] != len(hosts):
        raise ValueError(f"{dgl_config} has {config['num_parts']} parts. Give as many hosts.")
    if min(batch_size, iterations) < 1 or (target_accuracy is not None and not evaluate):
        raise ValueError("Give a batch size and iterations of 1 or more, and evaluate to reach a target.")
    job = {
        "hosts": hosts,
        "port": random.SystemRandom().randrange(20_000, 30_000),
        "launcher_boot_id": BOOT_ID.read_text(),
        "graph_name": config["graph_name"],
        "dgl_config": str(dgl_config.resolve()),
        "batch_size": batch_size,
        "iterations": iterations,
        "num_samplers": num_samplers,
        "evaluate": evaluate,
        "target_accuracy": target_accuracy,
        "seed": seed,
        "test": test,
        "inference": inference,
        "target": target,
        "fanout": list(fanout),
        "hidden": hidden,
    }
    events = _run_hosts(job, ssh_config, python, started)
    return _summarise(hosts, events, target_accuracy) | {"seconds_total": time.monotonic() - started}


def _forward(lines: Iterable[bytes], inbox: queue.Queue, sender: object) -> None:
    """Put (sender, event) into `inbox` for each line, and (sender, None) at the end."""

    def read() -> None:
        for line in lines:
            if line.startswith(b'{"kind"'):  # A login script may print too.
                inbox.put((sender, json.loads(line)))
        inbox.put((sender, None))

    threading.Thread(target=read, daemon=True).start()


def _run_hosts(job: dict[str, Any], ssh_config: Path, python: str, started: float) -> list[list[Event]]:
    inbox: queue.Queue = queue.Queue()
    events: list[list[Event]] = [[] for _ in job["hosts"]]
    connections = []
    try:
        for rank, host in enumerate(job["hosts"]):
            remote = [python, str(Path(__file__).resolve()), "--supervise", json.dumps(job | {"rank": rank})]
            command = [
                "ssh",
                "-F",
                str(ssh_config),
                "-T",
                "-o",
                "BatchMode=yes",
                "--",
                host,
                shlex.join(remote),
            ]
            ssh = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
            )
            connections.append(ssh)
            _forward(ssh.stdout or (), inbox, rank)
        running = set(range(len(connections)))
        while running:
            rank, event = inbox.get(timeout=SILENCE_SECONDS)
            if event is None or event["kind"] == "failed":
                reason = event["log"] if event else "Its SSH connection closed."
                raise RuntimeError(f"DistDGL failed on {job['hosts'][rank]}. {reason}")
            events[rank].append(event | {"at": time.monotonic() - started})
            if event["kind"] == "done":
                running.remove(rank)
    except queue.Empty:
        raise RuntimeError(f"DistDGL made no progress for {SILENCE_SECONDS} s.") from None
    finally:
        for ssh in connections:
            if ssh.stdin:
                ssh.stdin.close()
        for ssh in connections:
            with suppress(subprocess.TimeoutExpired):
                ssh.wait(4 * GRACE_SECONDS)
            ssh.kill()
            ssh.wait()
    return events


def _summarise(hosts: list[str], events: list[list[Event]], target: float | None) -> dict[str, Any]:
    steps = [[event for event in own if event["kind"] == "iteration"] for own in events]
    validations = [event for event in events[0] if event["kind"] == "validation"]
    reached = (event["at"] for event in validations if target is not None and event["accuracy"] >= target)
    return {
        "iteration_seconds": [fmean(own["seconds"] for own in step) for step in zip(*steps, strict=True)],
        "losses": [fmean(own["loss"] for own in step) for step in zip(*steps, strict=True)],
        "valid_accuracies": [event["accuracy"] for event in validations],
        "validation_seconds": [event["at"] for event in validations],
        "seconds_to_first_iteration": max(own[0]["at"] for own in steps),
        "seconds_to_target": next(reached, None),
        "test_accuracy": next((event["accuracy"] for event in events[0] if event["kind"] == "test"), None),
        "inferences": [event for event in events[0] if event["kind"] == "inference"],
        "hosts": {
            host: {
                **{f"{name}_per_iteration": fmean(e[name] for e in own[1:] or own) for name in COUNTERS},
                "peak_memory_bytes": own_events[-1]["peak_memory_bytes"],
            }
            for host, own, own_events in zip(hosts, steps, events, strict=True)
        },
    }


def _environments(job: dict[str, Any], device: str, ip_config: Path) -> dict[str, dict[str, object]]:
    """What DGL's tools/launch.py and torchrun set, for one server and one trainer per host."""
    hosts, cores = job["hosts"], len(os.sched_getaffinity(0))
    # launch.py gives a trainer half of the cores. Hosts on one machine must not each claim those.
    sharers = len(hosts) if BOOT_ID.read_text() == job["launcher_boot_id"] else 2
    common = {
        "DGLBACKEND": "pytorch",
        "DGL_CONF_PATH": job["dgl_config"],
        "DGL_GRAPH_FORMAT": "csc",
        "DGL_IP_CONFIG": ip_config,
        "DGL_NUM_CLIENT": len(hosts) * (1 + job["num_samplers"]),
        "DGL_NUM_SAMPLER": job["num_samplers"],
        "DGL_NUM_SERVER": 1,
    }
    server = {"DGL_ROLE": "server", "DGL_SERVER_ID": job["rank"], "OMP_NUM_THREADS": 1}
    trainer = {
        "DGL_DIST_MODE": "distributed",
        "DGL_GROUP_ID": 0,
        "DGL_ROLE": "client",
        "GLOO_SOCKET_IFNAME": device,
        "MASTER_ADDR": hosts[0],
        "MASTER_PORT": job["port"] + 1,
        "OMP_NUM_THREADS": max(1, cores // sharers),
        "RANK": job["rank"],
        "WORLD_SIZE": len(hosts),
    }
    return {"server": common | server, "trainer": common | trainer}


def _supervise(job: dict[str, Any]) -> None:
    for number in (signal.SIGHUP, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    address = job["hosts"][job["rank"]]
    devices = [name for name, own in psutil.net_if_addrs().items() if address in (a.address for a in own)]
    if not devices:
        sys.exit(f"No device on this host has the address {address}. List hosts by IPv4 address.")
    with ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="distdgl-")))
        (folder / "ip_config.txt").write_text("".join(f"{host} {job['port']}\n" for host in job["hosts"]))
        children: dict[Path, subprocess.Popen] = {}
        cleanup.callback(_remove_shared_memory, job["graph_name"], set(SHARED_MEMORY.iterdir()))
        cleanup.callback(_end, children.values())
        reader, writer = os.pipe()
        for role, variables in _environments(job, devices[0], folder / "ip_config.txt").items():
            with (folder / role).open("wb") as log:
                children[folder / role] = subprocess.Popen(
                    [sys.executable, TRAINING_SCRIPT, json.dumps(job)],
                    env=os.environ | {k: str(v) for k, v in (variables | {"EVENTS_FD": writer}).items()},
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    pass_fds=[writer],
                    start_new_session=True,
                )
        inbox: queue.Queue = queue.Queue()
        _forward(os.fdopen(reader, "rb"), inbox, "trainer")
        _forward(os.fdopen(os.dup(0), "rb"), inbox, "launcher")
        _measure(inbox, children, devices[0])


def _total(read: Any) -> float:
    """The sum of `read(process)` over the server, the trainer and its samplers."""
    total = 0.0
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            total += read(process)
    return total


def _measure(inbox: queue.Queue, children: dict[Path, subprocess.Popen], device: str) -> None:
    """Pass the trainer's events on, each with what the host has used since the one before."""

    def counters() -> tuple[float, ...]:
        traffic = psutil.net_io_counters(pernic=True)[device]
        return traffic.bytes_sent, traffic.bytes_recv, _total(lambda process: sum(process.cpu_times()[:2]))

    before, peak_bytes, next_sample, done = counters(), 0, 0.0, False
    while True:
        try:
            _, event = inbox.get(timeout=1)
        except queue.Empty:
            event = {}
        if event is None:
            return
        done = done or event.get("kind") == "done"
        if done or time.monotonic() > next_sample:
            peak_bytes = max(peak_bytes, int(_total(lambda process: process.memory_full_info().pss)))
            next_sample = time.monotonic() + MEMORY_SAMPLE_SECONDS
        if event:
            now = counters()
            used = {name: new - old for name, new, old in zip(COUNTERS, now, before, strict=True)}
            print(json.dumps(event | used | {"peak_memory_bytes": peak_bytes}), flush=True)
            before = now
        for log, child in children.items():
            if not done and child.poll():
                tail = f"The {log.name} ended:\n{log.read_text(errors='replace')[-3000:]}"
                print(json.dumps({"kind": "failed", "log": tail}), flush=True)
                return


def _end(children: Iterable[subprocess.Popen]) -> None:
    """Each child leads a process group. TERM comes first, so that multiprocessing frees its semaphores."""
    for number in (signal.SIGTERM, signal.SIGKILL):
        members = []
        for process in psutil.process_iter():
            with suppress(ProcessLookupError, psutil.Error):
                if os.getpgid(process.pid) in [child.pid for child in children]:
                    process.send_signal(number)
                    members.append(process)
        psutil.wait_procs(members, timeout=GRACE_SECONDS)


def _remove_shared_memory(graph_name: str, before: set[Path]) -> None:
    """DGL's segments have fixed names, and outlive a server that is stopped."""
    for segment in set(SHARED_MEMORY.iterdir()) - before:
        if segment.name.startswith(graph_name) or segment.name.endswith("-kvdata-"):
            segment.unlink(missing_ok=True)


def main() -> None:
    if sys.argv[1:2] == ["--supervise"]:
        return _supervise(json.loads(sys.argv[2]))
    parser = argparse.ArgumentParser(description="Run stock DistDGL and print its measurements as JSON.")
    parser.add_argument("dgl_config", type=Path, help="the partition's JSON, in DGL's format")
    parser.add_argument("hosts", nargs="+", help="IPv4 addresses, one per part")
    parser.add_argument("--ssh-config", type=Path, required=True)
    parser.add_argument("--python", default=sys.executable, help="on the hosts")
    parser.add_argument("--batch-size", type=int, default=300)
    parser.add_argument("--iterations", type=int, default=20)
    parser.add_argument("--num-samplers", type=int, default=0, help="sampler processes per trainer")
    parser.add_argument("--evaluate", action="store_true", help="validate after each whole epoch")
    parser.add_argument("--target-accuracy", type=float)
    parser.add_argument("--seed", type=int, default=0)
    try:
        print(json.dumps(run_distdgl(**vars(parser.parse_args())), indent=2))
    except (OSError, ValueError, RuntimeError) as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)


if __name__ == "__main__":
    main()
