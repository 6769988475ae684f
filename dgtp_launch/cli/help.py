"""The one screen that `--help` shows."""

from dgtp_launch.cli.commands import COMMANDS
from dgtp_launch.cli.options import description, metavar
from dgtp_launch.spec.job import flag_name

_COMMON = ("hosts", "dataset", "out", "model", "workers", "batch_size", "fanout", "epochs", "target_accuracy")
_OTHERS = {
    "--config JOB.yaml": "Settings from a file; flags override it.",
    "--resume DIR": "Continue a stopped run.",
}


def short_help() -> str:
    options = {f"{flag_name(key)} {metavar(key)}": description(key) for key in _COMMON} | _OTHERS
    commands = {name: command.__doc__ for name, command in COMMANDS.items() if name != "run"}
    return "\n".join(
        [
            "Usage: dgtp-launch [COMMAND] [OPTIONS]",
            "Train a graph neural network on machines you can reach by SSH.",
            "",
            *(f"  {name:<22}{text}" for name, text in options.items()),
            "",
            *(f"  {name:<22}{text}" for name, text in commands.items()),
            "",
            "Every option: dgtp-launch run --help",
        ]
    )
