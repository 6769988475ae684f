"""Hosts whose Python first runs some code of a test."""

import shlex
import sys


def spied_hosts(bed, folder, code):
    """A hosts file for the testbed, and the folder of the code, in which it may leave notes."""
    spy, python, hosts = (folder / name for name in ("spy", "python", "hosts.txt"))
    spy.mkdir()
    (spy / "sitecustomize.py").write_text(code)
    real = shlex.quote(sys.executable)
    python.write_text(f'#!/bin/sh\nPYTHONPATH={shlex.quote(str(spy))} exec {real} "$@"\n')
    python.chmod(0o755)
    hosts.write_text(bed.hosts_file.read_text().replace(real, shlex.quote(str(python))))
    return hosts, spy
