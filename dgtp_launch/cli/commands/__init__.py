"""The commands. Each imports what it needs when it runs, so that `--help` stays quick."""

from dgtp_launch.cli.app import COMMANDS, app
from dgtp_launch.cli.commands import data, hosts, install, runs

__all__ = ["COMMANDS", "app", "data", "hosts", "install", "runs"]
