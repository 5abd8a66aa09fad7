//! Adapts a request when the client or the server is modern: headers, roots, and the era bridge.

use std::sync::Arc;

use http::HeaderMap;

use super::{CallOptions, Server};
use crate::mcp::json::Json;
use crate::mcp::message::{Request, RpcError};
use crate::mcp::{Era, bridge, meta, method};
use crate::upstream::error::UpstreamError;
use crate::upstream::exchange::Bridge;

pub enum AdaptError {
    /// The request cannot be sent, and this is its answer.
    Rpc(RpcError),
    Upstream(UpstreamError),
}

impl Server {
    /// Returns what is needed to translate the response, if the eras differ.
    pub(super) async fn adapt(
        self: &Arc<Self>,
        server_era: Era,
        request: &mut Request,
        headers: &mut HeaderMap,
        options: &CallOptions<'_>,
    ) -> Result<Option<Bridge>, AdaptError> {
        let client_era = options.client_era;
        let server_sees_params = server_era == Era::Modern && self.is_http();
        let client_sent_params = client_era == Era::Modern && options.headers.is_some();
        if request.method == method::CALL_TOOL && server_sees_params != client_sent_params {
            let tool = request.params.str("name").unwrap_or_default();
            let param_headers = self.param_headers(&tool).await;
            let arguments = request.params.get("arguments");
            if server_sees_params {
                param_headers.write(arguments, headers);
            } else {
                param_headers.check(arguments, headers).map_err(AdaptError::Rpc)?;
            }
        }
        if client_era == server_era {
            if self.hides_roots() {
                hide_roots(request).map_err(AdaptError::Rpc)?;
            }
            return Ok(None);
        }
        if !can_cross_eras(&request.method, client_era) {
            return Err(AdaptError::Rpc(RpcError::method_not_found()));
        }
        bridge::translate_request(request, server_era);
        let description = self.description(server_era).await.map_err(AdaptError::Upstream)?;
        let server_info = description.and_then(|server| server.server_info());
        Ok(Some(Bridge { method: request.method.clone(), client_era, server_info }))
    }
}

/// Whether the other era has a method that does the same.
fn can_cross_eras(method: &str, client_era: Era) -> bool {
    let is_of_one_era = match client_era {
        Era::Modern => method == method::LISTEN,
        Era::Legacy => method::LEGACY_ONLY.contains(&method),
    };
    !is_of_one_era && !method.starts_with("tasks/")
}

/// A filesystem server takes a client's roots as the folders that it may touch.
fn hide_roots(request: &mut Request) -> Result<(), RpcError> {
    request.replace_meta(meta::CAPABILITIES, |capabilities| {
        let mut capabilities = capabilities.as_object().unwrap_or_default();
        capabilities.remove("roots");
        capabilities.into()
    });
    let has_roots = |answer: &Json| {
        answer
            .as_object()
            .is_some_and(|answer| answer.iter().any(|(name, _)| name.to_uppercase() == "ROOTS"))
    };
    let answers = request.params.object("inputResponses").unwrap_or_default();
    if answers.iter().any(|(_, answer)| has_roots(answer)) {
        return Err(RpcError::invalid_params("this gate does not pass roots to its server"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn call(params: &'static str) -> Request {
        Request::new(1, method::CALL_TOOL, Json::literal(params).as_object().unwrap())
    }

    #[test]
    fn only_methods_that_both_eras_share_cross_between_them() {
        assert!(can_cross_eras(method::CALL_TOOL, Era::Legacy));
        assert!(can_cross_eras(method::CALL_TOOL, Era::Modern));
        assert!(!can_cross_eras(method::SUBSCRIBE, Era::Legacy));
        assert!(!can_cross_eras(method::LISTEN, Era::Modern));
        assert!(!can_cross_eras("tasks/get", Era::Modern));
    }

    #[test]
    fn roots_are_neither_offered_nor_given() {
        let mut offer =
            call(r#"{"_meta":{"io.modelcontextprotocol/clientCapabilities":{"roots":{}}}}"#);
        hide_roots(&mut offer).unwrap();
        assert_eq!(offer.meta(meta::CAPABILITIES), Some(Json::EMPTY_OBJECT));
        assert!(hide_roots(&mut call(r#"{"inputResponses":{"a":{"Roots":[]}}}"#)).is_err());
    }
}
