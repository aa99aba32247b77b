"""Feeds damaged files to the commands, under caps on time, memory and file size.

    python -m tests.fuzz.run archives|envi FIRST_SEED COUNT

Each input must give a result or a one-line refusal. It prints every other outcome, then how many there were of each.
"""

import io
import json
import os
import random
import resource
import signal
import sys
import tempfile
import warnings
from collections import Counter
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path

from fctn_cli.cli import run
from tests.fuzz import archives, envi

CPU_SECONDS = 10  # for each command
MEMORY_BYTES = 2 << 30
FILE_BYTES = 64 << 20


class TooSlow(BaseException):
    """No handler of ordinary errors takes this for a damaged file."""


def too_slow(*_):
    raise TooSlow


def outcome(command):
    """Return "result", "refusal", or else what went wrong."""
    before, errors = set(os.listdir()), io.StringIO()
    signal.setitimer(signal.ITIMER_VIRTUAL, CPU_SECONDS)
    try:
        with redirect_stdout(io.StringIO()), redirect_stderr(errors):
            code = run(command.split())
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    text = errors.getvalue()
    if not code:
        return "result"
    if left := set(os.listdir()) - before:
        return f"left {left} behind"
    return "refusal" if len(text.splitlines()) == 1 and "Unexpected" not in text else text.strip()[-300:]


def main(kind, first_seed, count):
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_BYTES, MEMORY_BYTES))
    resource.setrlimit(resource.RLIMIT_FSIZE, (FILE_BYTES, FILE_BYTES))
    signal.signal(signal.SIGVTALRM, too_slow)
    warnings.filterwarnings("error", category=RuntimeWarning)
    os.environ.pop("FCTN_TRACEBACK", None)
    make, tally = {"archives": archives.make, "envi": envi.make}[kind], Counter()
    for seed in range(first_seed, first_seed + count):
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            command, changes = make(random.Random(seed), Path(folder))
            found = outcome(command)
        if found not in ("result", "refusal"):
            print(f"seed {seed}: fctn {command}, after {changes!r:.200}: {found}", flush=True)
            found = "fault"
        tally[found] += 1
    print(json.dumps(tally))


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
