"""Has a node write some of everything into each store, and keeps the data for later versions to open.

    PYTHONPATH=tests python3 tests/stored/record.py PATH_TO_PAYGATE tests/stored/format-2

It needs node, redis-server and redis-cli, and a system where all of 127.0.0.0/8 is loopback.
"""

import argparse
import json
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import checks
import crash
import settings
from harness import ROOT
from harness.client import Json
from harness.node import MINIMAL_ENVIRONMENT
from harness.process import interrupt_on_termination
from mocks import mocks
from scenario import Scenario
from stores import Redis, Sqlite, Store, node_on, scratch_store

STORES: list[type[Store]] = [Sqlite, Redis]
LOGS = {"usage", "audit", "sign-ins", "automatic", "announcements", "alerts", "deliveries"}
# Until they are this many seconds old, `verify` overlooks holds and transfers that a node has not seen to.
STRANDED_AFTER = 31


def kinds_due(store: Store) -> set[str]:
    """Taken from the source, so that a new kind cannot be overlooked."""
    source = "".join(file.read_text() for file in (ROOT / "src").rglob("*.rs"))
    kinds = set(re.findall(r'const KIND: &\'static str = "(.+)";', source))
    # Only tests write a note, and no node opens an unfinished copy.
    return kinds - {"note", "unfinished"} - store.LACKS


def move_in(paygate: Path, store: Store) -> None:
    """A node on SQLite imports the file by itself."""
    (store.folder / settings.OLD_STATE_FILE).write_text(json.dumps(settings.OLD_STATE))
    if isinstance(store, Redis):
        places = ["--from", settings.OLD_STATE_FILE, "--to", store.url, "--redis-partitions", str(store.PARTITIONS)]
        subprocess.run([str(paygate), "migrate", *places], cwd=store.folder, env=MINIMAL_ENVIRONMENT, check=True)


def record(paygate: Path, kind: type[Store], folder: Path) -> None:
    with mocks() as url, scratch_store(kind) as store:
        move_in(paygate, store)
        with node_on(store, paygate, "wrap", settings.writer(url)) as node:
            scenario = Scenario(node.client, url)
            scenario.play()
            payment = crash.prepare(scenario)
            # Asked before the last calls are opened, the balances are those that their refunds restore.
            observed = checks.observe_all(scenario)
            crash.crash(scenario, node, store, payment)
        store.freeze()
        inspect(store)
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(store.folder / store.FILE, folder / store.FILE)
        write_expected(folder / "expected.json", settings.READER | store.config, observed)


def inspect(store: Store) -> None:
    if missing := (kinds_due(store) - store.kinds()) | (LOGS - store.logs()):
        sys.exit(f"{store.NAME} lacks {', '.join(sorted(missing))}")
    if not store.has_holds():
        sys.exit(f"{store.NAME} has no open hold")
    data = (store.folder / store.FILE).read_bytes()
    for path in [ROOT, store.folder]:
        if bytes(path) in data:
            sys.exit(f"{store.NAME} holds the path {path}")
    print(f"{store.NAME}: {len(store.kinds())} kinds of record in {len(data) // 1024} KiB")


def write_expected(file: Path, config: Json, observed: list[Json]) -> None:
    """One check a line: indenting would double the size."""
    lines = ",\n".join(json.dumps(check, ensure_ascii=False, separators=(",", ":")) for check in observed)
    head = f'"adminKey": "{settings.ADMIN_KEY}",\n"config": {json.dumps(config)}'
    file.write_text(f'{{\n{head},\n"checks": [\n{lines}\n]\n}}\n', encoding="utf-8")


def prove(paygate: Path, kind: type[Store], folder: Path) -> None:
    expected = json.loads((folder / "expected.json").read_bytes())
    with scratch_store(kind, folder / kind.FILE) as store:
        with node_on(store, paygate, "serve", expected["config"]) as node:
            faults = list(checks.faults(node.client, expected["checks"]))
        if faults:
            sys.exit("\n".join(faults))
        print(f"{store.NAME}: {len(expected['checks'])} checks pass", flush=True)
        verify = [str(paygate), "verify", "--config", "config.json", *store.flags]
        subprocess.run(verify, cwd=store.folder, env=MINIMAL_ENVIRONMENT, check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("paygate", type=Path)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    paygate = arguments.paygate.resolve()
    for kind in STORES:
        record(paygate, kind, arguments.folder / kind.NAME)
    time.sleep(STRANDED_AFTER)
    for kind in STORES:
        prove(paygate, kind, arguments.folder / kind.NAME)


if __name__ == "__main__":
    interrupt_on_termination()
    main()
