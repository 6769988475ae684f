"""System calls that some builds of Python, or some file systems, do not offer.

Python has only the calls of the C library that it was built against, which for conda is an old one.
"""

import ctypes
import errno
import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import IO

_MFD_CLOEXEC = 1
_ZEROS_BYTES = 1 << 20


def memory_file(name: str) -> int:
    """The descriptor of an empty file in memory. It has no path, so nothing is left after a crash."""
    if create := getattr(os, "memfd_create", None):
        return create(name)
    in_libc = getattr(ctypes.CDLL(None), "memfd_create", None)
    if in_libc and (fd := in_libc(name.encode(), _MFD_CLOEXEC)) >= 0:
        return fd
    with tempfile.TemporaryFile(prefix=name, dir="/dev/shm") as file:  # glibc before 2.27
        return os.dup(file.fileno())


def nameless_file(folder: Path, access: int, mode: int) -> int:
    """Unlike `tempfile`'s, it can be given a name later. Raises OSError where there are none, as on NFS."""
    return os.open(folder, getattr(os, "O_TMPFILE", 0o20000000 | os.O_DIRECTORY) | access, mode)


def reserve(file: IO[bytes], size_bytes: int) -> None:
    """Fill an empty file, so that a full disk is an error now, and no SIGBUS once the file is mapped."""
    if allocate := getattr(os, "posix_fallocate", None):
        try:
            return allocate(file.fileno(), 0, size_bytes)
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL):
                raise
    done, zeros = 0, memoryview(bytes(_ZEROS_BYTES))
    while done < size_bytes:
        done += os.pwrite(file.fileno(), zeros[: size_bytes - done], done)
    os.fsync(file.fileno())  # NFS reports a full quota only now


def link_or_copy(source: str | os.PathLike[str], destination: str | os.PathLike[str]) -> None:
    """For a file that is never changed in place."""
    try:
        os.link(source, destination)
    except OSError:
        shutil.copy2(source, destination)


def processor_words() -> set[str]:
    """Returns the first processor's vendor and feature flags, among other words."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as processors:
        return set(processors.read(8192).split())
    return set()


def processor_multiplies_bfloat16() -> bool:
    """Without such instructions, torch emulates them, which is slower than `float32`."""
    return not processor_words().isdisjoint({"avx512_bf16", "amx_bf16", "bf16"})
