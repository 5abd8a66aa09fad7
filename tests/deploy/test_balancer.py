"""What deploy/haproxy.cfg must pass on, and what it must not."""

from contextlib import closing

import fleet
import slow_server
from case import Case, Customer
from harness.client import Client, rpc_request
from harness.ports import free_port
from harness.wait import wait_until


class Balancer(Case):
    def test_streams_and_hang_ups_pass_and_a_claimed_address_does_not(self) -> None:
        flags = [slow_server.flag(self.folder / "calls")]
        running = self.enterContext(fleet.running(self.folder, free_port(), free_port(), flags))
        customer = Customer.new(running.port, running.admin_key, 10)
        call = rpc_request("tools/call", {"name": "echo", "arguments": {}, "_meta": {"progressToken": "mine"}})

        def open_calls() -> int:
            return sum(node.client.get("/health")["inflight"] for node in running.nodes)

        streaming = customer.client.with_header("Accept", "text/event-stream")
        with closing(streaming.begin("POST", "/mcp", call)) as connection, connection.getresponse() as stream:
            self.assertIn(b"notifications/progress", next(line for line in stream if line.startswith(b"data:")))
            self.assertEqual(open_calls(), 1)
        wait_until("the node sees that the caller has left", lambda: open_calls() == 0)

        Client(running.port).with_admin_key(running.admin_key).post("/keys/ip", key=customer.key, ips=["203.0.113.7"])
        claim = {"X-API-Key": customer.key, "X-Forwarded-For": "203.0.113.7"}
        call["params"] = {"name": "echo", "arguments": {"text": "hello"}}
        self.assertIn("ip_not_allowed", Client(running.port, claim).send("POST", "/mcp", call).text)
        self.assertIn("result", Client(running.nodes[0].port, claim).request("POST", "/mcp", call))
