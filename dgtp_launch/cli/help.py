"""The one screen that `--help` shows."""

from dgtp_launch.cli.commands import COMMANDS
from dgtp_launch.cli.options import description, metavar
from dgtp_launch.spec.job import flag_name

_OPTIONS = ("hosts", "dataset", "nodes", "edges", "task", "model", "batch_size", "fanout", "epochs", "out")
_OTHERS = {
    "--config JOB.yaml": "Settings from a file; flags override it.",
    "--resume DIR": "Continue a stopped run.",
}
_COMMANDS = ("inspect", "install", "check", "predict")


def short_help() -> str:
    options = {f"{flag_name(key)} {metavar(key)}": description(key) for key in _OPTIONS} | _OTHERS
    commands = {name: COMMANDS[name].__doc__ for name in _COMMANDS}
    others = ", ".join(name for name in COMMANDS if name not in ("run", *_COMMANDS))
    return "\n".join(
        [
            "Usage: dgtp-launch [COMMAND] [OPTIONS]",
            "Train a graph neural network on machines you can reach by SSH.",
            "",
            *(f"  {name:<22}{text}" for name, text in options.items()),
            "",
            *(f"  {name:<22}{text}" for name, text in commands.items()),
            f"  Also: {others}",
            "",
            "Every option: dgtp-launch run --help, or COMMAND --help",
        ]
    )
