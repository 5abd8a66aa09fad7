"""Starts, calls and stops servers on loopback, for the Python tests, the benchmarks and the local fleet.

It needs only the standard library. The scripts that use it put `tests` on PYTHONPATH.
"""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
