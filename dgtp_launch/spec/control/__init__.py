"""What the launcher, the agents and the tasks say to each other."""

# A message can be received only once its class is defined.
from dgtp_launch.spec.control import connections, events, legs, orders, requests

__all__ = ["connections", "events", "legs", "orders", "requests"]
