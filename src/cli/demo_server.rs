//! A small MCP server on stdio, for `paygate demo`.

use std::io::{self, BufRead, Write};

use serde::Deserialize;

use crate::mcp::description::ServerDescription;
use crate::mcp::json::{Json, Object};
use crate::mcp::message::{Message, Request, Response, RpcError};
use crate::mcp::{ListKind, method};
use crate::model::clock::Clock;

const TOOLS: Json = Json::literal(concat!(
    r#"[{"name":"echo","description":"Says the text back.","inputSchema":"#,
    r#"{"type":"object","properties":{"text":{"type":"string"}},"required":["text"]}},"#,
    r#"{"name":"add","description":"Adds two numbers.","inputSchema":{"type":"object","#,
    r#""properties":{"a":{"type":"number"},"b":{"type":"number"}},"required":["a","b"]}},"#,
    r#"{"name":"time","description":"Tells the time in UTC.","inputSchema":{"type":"object"}}]"#,
));

#[derive(Deserialize)]
struct Echo {
    text: String,
}

#[derive(Deserialize)]
struct Add {
    a: f64,
    b: f64,
}

pub fn run() -> io::Result<()> {
    let mut out = io::stdout().lock();
    for line in io::stdin().lock().split(b'\n') {
        if let Some(Message::Request(request)) = Message::parse(line?.into())
            && let Some(id) = request.id.clone()
        {
            let response = match answer(&request) {
                Ok(result) => Response::result(id, result),
                Err(error) => Response::error(id, error),
            };
            writeln!(out, "{}", response.to_text())?;
        }
    }
    Ok(())
}

fn answer(request: &Request) -> Result<Object, RpcError> {
    match request.method.as_str() {
        method::INITIALIZE => {
            let description = ServerDescription::of_gate(
                "paygate-demo",
                Object::default().with("tools", Json::EMPTY_OBJECT),
                None,
            );
            Ok(description.to_legacy(&request.params.str("protocolVersion").unwrap_or_default()))
        }
        method::PING => Ok(Object::default()),
        method::CALL_TOOL => call(&request.params),
        name if name == ListKind::Tools.method() => Ok(Object::default().with("tools", TOOLS)),
        _ => Err(RpcError::method_not_found()),
    }
}

fn call(params: &Object) -> Result<Object, RpcError> {
    let arguments = params.get("arguments").cloned().unwrap_or(Json::EMPTY_OBJECT);
    let output = match params.str("name").as_deref() {
        Some("echo") => arguments.parse().map(|Echo { text }| text),
        Some("add") => arguments.parse().map(|Add { a, b }| (a + b).to_string()),
        Some("time") => Ok(Clock::System.now().to_string()),
        _ => return Err(RpcError::invalid_params("unknown tool; there are echo, add and time")),
    };
    let is_error = output.is_err();
    let text = Object::default()
        .with("type", "text")
        .with("text", &*output.unwrap_or_else(|error| error.to_string()));
    Ok(Object::default().with("content", Json::array([text.into()])).with("isError", is_error))
}
