//! Translates requests and responses between a client of one era and a server of the other.

use super::greeting::identity;
use super::json::{Json, Object};
use super::message::{Request, Response, RpcError};
use super::{Era, List, code, meta, method, version};

/// Rewrites a request for a server of era `to`.
///
/// The server is told of no client capability, since its requests could not be carried back.
pub fn request(request: &mut Request, to: Era) {
    request.params.remove("task");
    request.params.edit("_meta", |fields| {
        for key in [meta::VERSION, meta::CAPABILITIES, meta::CLIENT_INFO, meta::LOG_LEVEL] {
            fields.remove(key);
        }
        if to == Era::Modern {
            fields.set(meta::VERSION, version::MODERN);
            fields.set(meta::CAPABILITIES, Json::EMPTY_OBJECT);
            fields.set(meta::CLIENT_INFO, identity("paygate"));
        }
    });
}

/// Rewrites the response to a request for `method`, for a client of era `to`.
/// Returns `false` if it could not be carried, and has been replaced by an error.
pub fn response(response: &mut Response, method: &str, to: Era, server_info: Option<Json>) -> bool {
    if to == Era::Legacy {
        return to_legacy(response);
    }
    to_modern(response, method, server_info);
    true
}

/// Whether a client across the bridge could call this tool.
pub fn carries_tool(tool: &Object) -> bool {
    let support = tool.get("execution").and_then(|execution| execution.at(&["taskSupport"]));
    support.is_none_or(|support| support.as_str().as_deref() != Some("required"))
}

fn to_modern(response: &mut Response, method: &str, server_info: Option<Json>) {
    if response.error_code() == Some(code::LEGACY_RESOURCE_NOT_FOUND)
        && let Some(error) = response.body.as_ref().err().and_then(Json::as_object)
    {
        response.body = Err(error.with("code", Json::of(&code::INVALID_PARAMS)).into());
    }
    response.edit_result(|result| {
        result.set("resultType", "complete");
        if method == method::READ_RESOURCE || List::of_method(method).is_some() {
            result.set("ttlMs", 0);
            result.set("cacheScope", "private");
        }
        if let Some(server_info) = server_info {
            result.edit("_meta", |fields| fields.set(meta::SERVER_INFO, server_info));
        }
    });
}

fn to_legacy(response: &mut Response) -> bool {
    let mut is_complete = true;
    response.edit_result(|result| {
        is_complete = result.remove("resultType").is_none_or(|kind| kind == Json::from("complete"));
        result.remove("ttlMs");
        result.remove("cacheScope");
        result.edit("_meta", |fields| fields.remove(meta::SERVER_INFO));
    });
    if !is_complete {
        let message = format!("This call needs a client that speaks MCP {}", version::MODERN);
        response.body = Err(RpcError::new(code::INTERNAL_ERROR, message).into());
    }
    is_complete
}
