// Lists the tools and calls one, with an official TypeScript SDK.
//
//   node client.mjs v1-legacy|v2-legacy|v2-modern URL KEY TOOL ARGUMENTS
const [flavour, url, key, name, args] = process.argv.slice(2);
const isV1 = flavour.startsWith("v1");
const { Client, StreamableHTTPClientTransport } = isV1
  ? { ...(await import("@modelcontextprotocol/sdk/client/index.js")), ...(await import("@modelcontextprotocol/sdk/client/streamableHttp.js")) }
  : await import("@modelcontextprotocol/client");

const client = new Client({ name: "test", version: "1" }, flavour.endsWith("modern") ? { versionNegotiation: { mode: "auto" } } : {});
const transport = new StreamableHTTPClientTransport(new URL(url), { requestInit: { headers: { "X-API-Key": key } } });
await client.connect(transport);

const { tools } = await client.listTools();
const progress = [];
const [call, options] = [{ name, arguments: JSON.parse(args) }, { onprogress: (step) => progress.push(step.progress) }];
const result = await (isV1 ? client.callTool(call, undefined, options) : client.callTool(call, options));

const price = tools.find((tool) => tool.name === name)._meta["paygate/pricing"].creditsPerCall;
console.log("SAW", JSON.stringify({ version: transport.protocolVersion, price, progress, text: result.content[0].text }));
await client.close();
