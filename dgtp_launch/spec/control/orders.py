"""What the launcher tells tasks."""

from dgtp_launch.spec.control.message import Order


class Go(Order):
    """Every connection is open and shaped."""


class RestoreState(Order):
    """The blob is a parameter server's share of a checkpoint."""

    updates: int


class TakeSnapshot(Order):
    pass


class SnapshotReceived(Order):
    pass


class GiveAccount(Order):
    pass
