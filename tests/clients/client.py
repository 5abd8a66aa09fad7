"""Lists the tools and calls one, with the official Python SDK.

python client.py python-legacy|python-modern URL KEY TOOL ARGUMENTS
"""

import asyncio
import json
import sys

import httpx2
from mcp import Client
from mcp.client.streamable_http import streamable_http_client


async def main(flavour, url, key, name, arguments):
    progress = []

    async def on_progress(step, total, message):
        progress.append(step)

    async with httpx2.AsyncClient(headers={"X-API-Key": key}, trust_env=False, timeout=30) as http:
        transport = streamable_http_client(url, http_client=http)
        async with Client(transport, mode="auto" if flavour.endswith("modern") else "legacy") as client:
            tool = next(tool for tool in (await client.list_tools()).tools if tool.name == name)
            result = await client.call_tool(name, json.loads(arguments), progress_callback=on_progress)
            saw = {
                "version": client.protocol_version,
                "price": tool.meta["paygate/pricing"]["creditsPerCall"],
                "progress": progress,
                "text": result.content[0].text,
            }
            print("SAW", json.dumps(saw))


asyncio.run(main(*sys.argv[1:]))
