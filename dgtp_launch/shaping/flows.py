"""A job's connections, as one host sees them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Connection:
    """One TCP connection and its guaranteed rates, counted in whole frames.

    A rate of 0 asks for no guarantee, and under tc-strict for no limit.
    """

    id: int
    local_port: int
    remote_address: str
    remote_port: int
    urgent: bool
    out_bytes_per_second: float
    in_bytes_per_second: float
