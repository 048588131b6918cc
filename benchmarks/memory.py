"""The most that a benchmark's process has held, or the largest of its children."""

import resource
import sys


def peak_gigabytes(who=resource.RUSAGE_SELF):
    return resource.getrusage(who).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
