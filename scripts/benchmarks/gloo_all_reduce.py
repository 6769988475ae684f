"""One rank of Gloo's all-reduce, which `servers.py` runs on each test host. Prints each repeat's seconds."""

import json
import os
import sys
import time

import torch
import torch.distributed as dist

PORT, WARM_UP, TIMED = 29500, 3, 10


def main() -> None:
    rank, first_host, ranks, values, repeats = sys.argv[1:]
    os.environ["GLOO_SOCKET_IFNAME"] = "eth0"
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"tcp://{first_host}:{PORT}", rank=int(rank), world_size=int(ranks))
    gradients = torch.zeros(int(values))

    def mean_seconds(count: int) -> float:
        dist.barrier()
        started = time.perf_counter()
        for _ in range(count):
            dist.all_reduce(gradients)
        return (time.perf_counter() - started) / count

    mean_seconds(WARM_UP)
    print(json.dumps([mean_seconds(TIMED) for _ in range(int(repeats))]))
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
