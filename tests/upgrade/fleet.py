"""The nodes of both versions, and which of them take requests."""

import random
import re
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from harness.node import MINIMAL_ENVIRONMENT, Node
from settings import ADMIN_KEY


@dataclass(frozen=True)
class Version:
    name: str
    binary: Path


class VersionedNode(Node):
    def __init__(self, log: Path, version: Version, config: Path) -> None:
        super().__init__(log, [str(version.binary), "wrap", f"--config={config}"], MINIMAL_ENVIRONMENT)
        self.version = version
        self.admin = self.client.with_admin_key(ADMIN_KEY)
        # Only a node with this set may leave a request unanswered.
        self.will_be_killed = False

    def swept_calls(self) -> int:
        [count] = re.findall(r"^paygate_swept_calls_total (\d+)$", self.admin.get("/metrics"), re.MULTILINE)
        return int(count)


class Fleet:
    """Does a balancer's job, so that a client knows which version it calls."""

    def __init__(self, config: Path, stack: ExitStack) -> None:
        self.config = config
        self.stack = stack
        self.started: list[VersionedNode] = []
        # It is replaced and never changed in place, so that threads can read it without a lock.
        self.serving: tuple[VersionedNode, ...] = ()

    def add(self, version: Version) -> VersionedNode:
        log = self.config.with_name(f"{version.name}-{len(self.started) + 1}.log")
        node = self.stack.enter_context(VersionedNode(log, version, self.config))
        self.started.append(node)
        self.serving += (node,)
        return node

    def remove(self, node: VersionedNode) -> None:
        """The node keeps running, and is picked no more."""
        self.serving = tuple(other for other in self.serving if other is not node)

    def pick(self) -> VersionedNode:
        return random.choice(self.serving)

    def pick_other(self, node: VersionedNode) -> VersionedNode:
        """Another node, of the other version if there is one."""
        others = [other for other in self.serving if other is not node]
        return random.choice([other for other in others if other.version != node.version] or others)
