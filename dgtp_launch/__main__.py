import os
import sys

# `python -m` puts the working folder first, where a user's random.py would hide Python's own.
if sys.path[:1] == [os.getcwd()] and os.getcwd() not in os.environ.get("PYTHONPATH", "").split(os.pathsep):  # noqa: PTH109
    del sys.path[0]

from dgtp_launch.cli.main import main

main()
