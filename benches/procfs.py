"""A process's CPU time and memory, as Linux reports them."""

import os
from pathlib import Path

from harness.process import Process


def cpu_seconds(process: Process) -> float:
    fields = Path(f"/proc/{process.child.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def resident_megabytes(process: Process) -> float:
    return _megabytes(process, "VmRSS")


def peak_megabytes(process: Process) -> float:
    return _megabytes(process, "VmHWM")


def _megabytes(process: Process, field: str) -> float:
    status = Path(f"/proc/{process.child.pid}/status").read_text()
    return int(status.partition(f"{field}:")[2].split()[0]) * 1024 / 1e6
