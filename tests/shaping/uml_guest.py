"""Runs inside user-mode-linux. Loads the tc modules a few at a time and records what the product does."""

import json
import subprocess
import sys
from pathlib import Path

from tests.shaping.traffic import MBIT, Node, Traffic, node_arguments

ADDRESSES = ["198.18.0.1", "198.18.0.2"]  # the guest has no other network device


def shell(script):
    return subprocess.run(["sh", "-ec", script], check=True, stdout=subprocess.PIPE, text=True).stdout


def load(modules):
    shell(f"modprobe --dirname /run --all {modules}")


def main():
    load("veth")
    shell("ip netns add 0; ip netns add 1; ip -n 0 link add eth0 type veth peer eth0 netns 1")
    nodes = []
    for index, address in enumerate(ADDRESSES):
        shell(f"ip -n {index} address add {address}/24 dev eth0; ip -n {index} link set eth0 up")
        nodes.append(Node(["ip", "netns", "exec", str(index), *node_arguments(address)], address))
    results = {"no htb": nodes[0]("open", "auto", 10 * MBIT)}

    load("sch_htb cls_u32 sch_sfq")
    results["no ifb"] = nodes[0]("open", "auto", 10 * MBIT)
    nodes[0]("close")

    load("ifb sch_ingress act_mirred")
    traffic = Traffic(nodes, "tc", [10, 40], [(0, 1), (0, 1), (1, 0)])
    traffic.start()
    results["reason"] = traffic.reasons[0]
    results["fractions"] = traffic.fractions_of_oes()
    results["qdiscs"] = json.loads(shell("tc -n 0 -j -s qdisc show"))
    nodes[0]("close")
    results["afterwards"] = json.loads(shell("tc -n 0 -j qdisc show"))
    Path(sys.argv[1]).write_text(json.dumps(results))


if __name__ == "__main__":
    main()
