//! Translates requests and responses between a client of one era and a server of the other.

use super::description::implementation_info;
use super::json::{Json, Object};
use super::message::{Request, Response, RpcError};
use super::params::ParamHeaders;
use super::{Era, ListKind, code, meta, method, version};

/// Rewrites a request for a server of era `to`.
///
/// The server is told of no client capability, since its requests could not be carried back.
pub fn translate_request(request: &mut Request, to: Era) {
    request.params.remove("task");
    request.params.edit("_meta", |fields| {
        for key in [meta::VERSION, meta::CAPABILITIES, meta::CLIENT_INFO, meta::LOG_LEVEL] {
            fields.remove(key);
        }
        if to == Era::Modern {
            fields.set(meta::VERSION, version::MODERN);
            fields.set(meta::CAPABILITIES, Json::EMPTY_OBJECT);
            fields.set(meta::CLIENT_INFO, implementation_info("paygate"));
        }
    });
}

/// Rewrites the response to a request for `method`, for a client of era `to`.
/// Returns `false` if it could not be carried, and has been replaced by an error.
pub fn translate_response(
    response: &mut Response,
    method: &str,
    to: Era,
    server_info: Option<Json>,
) -> bool {
    if to == Era::Legacy {
        return to_legacy(response);
    }
    to_modern(response, method, server_info);
    true
}

/// A listed item as a client of era `to` can take it, or `None` if that client could not call it.
pub fn translate_list_item(mut item: Object, to: Era) -> Option<Object> {
    let task_support = item.get("execution").and_then(|execution| execution.at(&["taskSupport"]));
    let needs_tasks = task_support == Some("required".into());
    if needs_tasks || to == Era::Legacy && ParamHeaders::of(&item).has_bad_name {
        return None;
    }
    // A legacy client rejects the whole list if one output schema is not of an object.
    let output = item.get("outputSchema").map(|schema| schema.at(&["type"]));
    if to == Era::Legacy && output.is_some_and(|kind| kind != Some("object".into())) {
        item.remove("outputSchema");
    }
    Some(item)
}

fn to_modern(response: &mut Response, method: &str, server_info: Option<Json>) {
    if response.error_code() == Some(code::LEGACY_RESOURCE_NOT_FOUND)
        && let Some(error) = response.body.as_ref().err().and_then(Json::as_object)
    {
        response.body = Err(error.with("code", Json::of(&code::INVALID_PARAMS)).into());
    }
    response.edit_result(|result| {
        result.set("resultType", "complete");
        if method == method::READ_RESOURCE || ListKind::of_method(method).is_some() {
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
        if result.get("structuredContent").is_some_and(|content| !content.text().starts_with('{')) {
            result.remove("structuredContent");
        }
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

#[cfg(test)]
mod tests {
    use super::*;

    fn object(text: &'static str) -> Object {
        Json::literal(text).as_object().unwrap()
    }

    #[test]
    fn a_legacy_client_gets_no_shape_that_its_era_forbids() {
        let fit = object(r#"{"name":"a","outputSchema":{"type":"object"}}"#);
        let of_arrays = object(r#"{"name":"a","outputSchema":{"type":"array"}}"#);
        let unsendable = object(r#"{"inputSchema":{"properties":{"a":{"x-mcp-header":"a b"}}}}"#);
        let mut answer =
            Response::result(Json::NULL, object(r#"{"content":[],"structuredContent":[1]}"#));

        assert!(translate_response(&mut answer, method::CALL_TOOL, Era::Legacy, None));

        assert_eq!(answer.result_object(), Some(object(r#"{"content":[]}"#)));
        assert_eq!(
            [fit.clone(), of_arrays, unsendable].map(|tool| translate_list_item(tool, Era::Legacy)),
            [Some(fit), Some(object(r#"{"name":"a"}"#)), None]
        );
    }
}
