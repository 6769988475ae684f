"""Users' models that wait when a test tells them to. They need only torch. FOLDER is filled in."""

import os
import re
import time
from contextlib import suppress
from pathlib import Path

import torch
from torch import nn

FOLDER = Path("FOLDER")


class Holding(nn.Module):
    """Waits before its leg's Nth step while the file hold-N exists, and in the test while hold-test does."""

    def __init__(self, in_channels, hidden_channels, out_channels):
        super().__init__()
        self.first = nn.Linear(2 * in_channels, hidden_channels)
        self.last = nn.Linear(hidden_channels, out_channels)
        self.steps = 0

    def forward(self, x, edge_index):
        if Path("/proc/self/comm").read_text().startswith(("dgtp-worker", "dgtp-predictor")):  # not the trial
            if self.training:
                self.before_step()
                self.steps += 1
            elif not self.steps:
                self.hold("test")
        sums = torch.zeros_like(x).index_add(0, edge_index[1], x[edge_index[0]])
        hidden = self.first(torch.cat([x, sums / 4], 1)).relu()
        return self.last(nn.functional.dropout(hidden, 0.5, self.training))

    def before_step(self):
        self.hold(self.steps)
        with suppress(FileNotFoundError):
            time.sleep(float((FOLDER / "slow").read_text() or 1))

    def hold(self, name):
        while (FOLDER / f"hold-{name}").exists():
            (FOLDER / f"held-{name}-{os.getpid()}").touch()
            time.sleep(0.05)


class Greedy(Holding):
    def before_step(self):
        super().before_step()
        torch.ones(300 << 20, dtype=torch.uint8)


class Spinning(Holding):
    def before_step(self):
        if self.steps == 3:
            re.match("(a+)+b", "a" * 99)  # never ends, and never lets another thread run
