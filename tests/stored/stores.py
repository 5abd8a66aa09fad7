"""The two stores, each in a scratch folder, and a node that runs on one."""

import json
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from harness import redis
from harness.client import Json
from harness.node import MINIMAL_ENVIRONMENT, Node


class Sqlite:
    NAME, FILE = "sqlite", "paygate.db"
    LACKS = frozenset({"nodes"})

    def __init__(self, folder: Path, _: ExitStack) -> None:
        self.folder = folder
        self.flags: list[str] = []
        self.config: Json = {}

    def peek(self, query: str) -> set[str]:
        """Reads a copy, as a node locks the file."""
        with tempfile.TemporaryDirectory() as copy:
            for file in self.folder.glob(f"{self.FILE}*"):
                shutil.copy(file, copy)
            with closing(sqlite3.connect(Path(copy, self.FILE))) as database:
                return {str(value) for (value,) in database.execute(query)}

    def kinds(self) -> set[str]:
        return self.peek("SELECT kind FROM records")

    def logs(self) -> set[str]:
        return {name.split(".")[0] for name in self.peek("SELECT log FROM logs")}

    def has_holds(self) -> bool:
        return bool(self.peek("SELECT batch FROM holds"))

    def freeze(self) -> None:
        expiring = """SELECT tables.name FROM sqlite_master AS tables, pragma_table_info(tables.name) AS columns
                      WHERE tables.type = 'table' AND columns.name = 'expires_at'"""
        with closing(sqlite3.connect(self.folder / self.FILE, isolation_level=None)) as database:
            for (table,) in database.execute(expiring).fetchall():
                database.execute(f"UPDATE {table} SET expires_at = NULL")
            database.executescript("VACUUM; PRAGMA wal_checkpoint(TRUNCATE);")


class Redis:
    NAME, FILE = "redis", "dump.rdb"
    # Only a Redis that paygate-mcp itself has used gets this mark.
    LACKS = frozenset({"imported"})
    PARTITIONS = 2

    def __init__(self, folder: Path, stack: ExitStack) -> None:
        self.folder = folder
        # The dump is left uncompressed, so that it can be searched.
        self.server = stack.enter_context(redis.Redis(folder, ["--rdbcompression", "no"]))
        self.url = self.server.url
        self.flags = ["--redis-url", self.url]
        self.config: Json = {"redisPartitions": self.PARTITIONS}

    def command(self, *words: str) -> list[str]:
        return self.server.cli(*words).split()

    def names(self, family: str) -> set[str]:
        """The NAME of each key `pg:{tag}:FAMILY:NAME...`."""
        return {key.split(":")[3] for key in self.command("KEYS", f"pg:{{*}}:{family}:*")}

    def kinds(self) -> set[str]:
        return self.names("record")

    def logs(self) -> set[str]:
        return self.names("log")

    def has_holds(self) -> bool:
        return bool(self.names("holds"))

    def freeze(self) -> None:
        self.command("EVAL", "for _, key in ipairs(redis.call('KEYS', '*')) do redis.call('PERSIST', key) end", "0")
        self.command("SAVE")


Store = Sqlite | Redis


@contextmanager
def scratch_store(kind: type[Store], data: Path | None = None) -> Iterator[Store]:
    """An empty store, or one that starts from a copy of `data`."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        if data:
            shutil.copy(data, folder)
        yield kind(Path(folder), stack)


def node_on(store: Store, paygate: Path, command: str, config: Json) -> Node:
    (store.folder / "config.json").write_text(json.dumps(config | store.config))
    return Node(store.folder / "node.log", [str(paygate), command, "--config", "config.json", *store.flags], MINIMAL_ENVIRONMENT)
