"""How many threads a kernel may start.

A forked child inherits OpenMP's record of its parent's threads, but not the threads, so a parallel
loop there would wait for them for ever. A loop on one thread never looks at that record.
"""

import os
from pathlib import Path

# Linux's /proc/self/stat has the process's name in parentheses, and its flags seven fields later.
_FLAGS_FIELD = 6
_FORKED_WITHOUT_EXEC = 0x40  # the flag PF_FORKNOEXEC


def _forked_before_import() -> bool:
    """Another library may have started the same OpenMP runtime in a parent without lqreg."""
    try:
        status = Path("/proc/self/stat").read_bytes()
        _, _, after_name = status.rpartition(b")")
        flags = int(after_name.split()[_FLAGS_FIELD])
    except (OSError, IndexError, ValueError):
        return False
    return bool(flags & _FORKED_WITHOUT_EXEC)


_THREADED_PROCESS = None if _forked_before_import() else os.getpid()


def usable_threads(wanted: int) -> int:
    """``wanted``, or 1 in a forked process. Every kernel asks this before a parallel loop."""
    return wanted if os.getpid() == _THREADED_PROCESS else 1
