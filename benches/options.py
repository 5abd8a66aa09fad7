"""The command line that every benchmark starts from."""

import argparse


def parser(name: str, description: str) -> argparse.ArgumentParser:
    return argparse.ArgumentParser(f"benches/run {name}", description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
