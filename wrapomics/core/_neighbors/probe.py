"""Try annoy in another process before this one loads it.

annoy is compiled for the processor that installs it. On an older one, as in a cluster with a shared environment, it
ends the process with SIGILL, which Python cannot catch.
"""

from __future__ import annotations

import signal
import subprocess
import sys
from functools import cache

_TIMEOUT_SECONDS = 60  # arbitrary
_PROBE = """
import sys
sys.path[:] = sys.argv[1:]
try:
    import resource
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
except (ImportError, OSError, ValueError):
    pass
from annoy import AnnoyIndex
index = AnnoyIndex(30, "angular")
index.set_seed(1)
for item in range(100):
    index.add_item(item, [(item * 7 + axis * axis * (item + 3)) % 23 - 11.0 for axis in range(30)])
index.build(2, n_jobs=1)
index.get_nns_by_item(0, 10)
"""


@cache
def annoy_fault() -> str | None:
    """Return why annoy cannot be used safely on this machine, or None if it can. It is tried once in a process."""
    command = [sys.executable, "-I", "-S", "-c", _PROBE, *map(str, sys.path)]
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_TIMEOUT_SECONDS, check=False
        )
    except (OSError, TypeError, subprocess.SubprocessError) as error:
        return f"annoy could not be tried in another process ({type(error).__name__})"
    if done.returncode == 0:
        return None
    if done.returncode == -signal.SIGILL:
        return "annoy was built for a newer processor than this one"
    last_line = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    return f"annoy could not be imported or run ({last_line or f'exit status {done.returncode}'})"
