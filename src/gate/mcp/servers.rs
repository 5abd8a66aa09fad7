//! The servers behind the gate, and which of them a request is for.

use std::ops::Index;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::timeout;

use crate::gate::error::GateError;
use crate::mcp::json::Object;
use crate::mcp::message::{Request, RpcError};
use crate::mcp::{ListKind, method};
use crate::model::naming::Naming;
use crate::upstream::{Changes, Server, UpstreamError, Upstreams};

/// Between a server's prefix and a URI that more than one server has.
pub const URI_SEPARATOR: char = '+';

/// How long one of several servers may keep the others waiting.
const FAN_OUT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Servers {
    pub naming: Naming,
    upstreams: Arc<Upstreams>,
}

impl Index<usize> for Servers {
    type Output = Arc<Server>;

    fn index(&self, server: usize) -> &Arc<Server> {
        &self.upstreams.servers[server]
    }
}

impl Servers {
    pub fn new(naming: &Naming, upstreams: &Arc<Upstreams>) -> Self {
        Self { naming: naming.clone(), upstreams: upstreams.clone() }
    }

    pub fn all(&self) -> &[Arc<Server>] {
        &self.upstreams.servers
    }

    /// Whether clients see each name with its server's prefix. If not, there is one server.
    pub fn are_prefixed(&self) -> bool {
        self.naming.is_prefixed()
    }

    pub fn changes(&self) -> &Changes {
        self.upstreams.changes()
    }

    /// The name that a request to this server is billed under.
    pub fn operation(&self, server: usize, request: &Request) -> String {
        match request.params.str("name").filter(|_| request.method == method::CALL_TOOL) {
            Some(name) => self.naming.join(server, &name).into_owned(),
            None => request.method.clone(),
        }
    }

    /// Returns the index of the request's server, and takes that server's prefix off its name.
    pub async fn resolve(&self, request: &mut Request) -> Result<usize, GateError> {
        if !self.are_prefixed() {
            return Ok(0);
        }
        match request.method.as_str() {
            method::CALL_TOOL | method::GET_PROMPT => self.resolve_name(&mut request.params),
            method::READ_RESOURCE | method::SUBSCRIBE | method::UNSUBSCRIBE => {
                self.resolve_uri(&mut request.params).await
            }
            method::COMPLETE => {
                let mut target = request.params.object("ref").unwrap_or_default();
                let server = match target.get("name") {
                    Some(_) => self.resolve_name(&mut target)?,
                    None => self.resolve_uri(&mut target).await?,
                };
                request.params.set("ref", target);
                Ok(server)
            }
            _ => Err(GateError::method_not_found()),
        }
    }

    fn resolve_name(&self, params: &mut Object) -> Result<usize, GateError> {
        let name = params.str("name").unwrap_or_default().into_owned();
        let Some((server, unprefixed)) = self.naming.split(&name) else {
            let prefixes: Vec<_> = (0..self.naming.prefixes.len())
                .map(|server| self.naming.join(server, ""))
                .collect();
            let message = format!("unknown name; each starts with one of {}", prefixes.join(", "));
            return Err(GateError::invalid_params(message));
        };
        params.set("name", unprefixed);
        Ok(server)
    }

    /// By its prefix if it has one, and else by whose resources it most resembles.
    async fn resolve_uri(&self, params: &mut Object) -> Result<usize, GateError> {
        let uri = params.str("uri").unwrap_or_default().into_owned();
        if let Some((prefix, unprefixed)) = uri.split_once(URI_SEPARATOR)
            && let Some(server) = self.naming.prefixes.iter().position(|known| known == prefix)
        {
            params.set("uri", unprefixed);
            return Ok(server);
        }
        let scores = join_all(self.all().iter().map(|server| best_similarity(server, &uri))).await;
        // They are reversed so that the first server wins a tie.
        let scored = scores.into_iter().enumerate().rev().filter(|(_, score)| score.is_some());
        let Some((server, _)) = scored.max_by_key(|(_, score)| *score) else {
            let advice =
                format!("no server lists this resource; name one, as in PREFIX{URI_SEPARATOR}URI");
            let data = Object::default().with("uri", uri.as_str());
            return Err(RpcError::invalid_params(advice).with_data(data).into());
        };
        Ok(server)
    }
}

/// Keeps one slow server from holding up a request that goes to them all.
pub async fn with_fan_out_timeout<T>(
    work: impl Future<Output = Result<T, GateError>>,
) -> Result<T, GateError> {
    timeout(FAN_OUT_TIMEOUT, work).await.unwrap_or(Err(UpstreamError::TimedOut.into()))
}

async fn best_similarity(server: &Arc<Server>, uri: &str) -> Option<usize> {
    let (resources, templates) =
        tokio::join!(server.catalog(ListKind::Resources), server.catalog(ListKind::Templates));
    let items = resources.iter().chain(&templates).flat_map(|items| items.iter());
    items.filter_map(|item| similarity(uri, &item.str("uri").or(item.str("uriTemplate"))?)).max()
}

/// The same URI is best, then a template that it starts like, then the same scheme.
fn similarity(uri: &str, listed: &str) -> Option<usize> {
    let stem = listed.split_once('{').map(|(stem, _)| stem).filter(|stem| uri.starts_with(stem));
    let same_scheme = listed.split(':').next() == uri.split(':').next();
    if listed == uri {
        Some(usize::MAX)
    } else {
        stem.map(|stem| 1 + stem.len()).or(same_scheme.then_some(0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_uri_resembles_itself_then_the_longest_template_then_its_scheme() {
        let listed =
            ["db://x", "file:///other", "file:///{path}", "file:///a/{name}", "file:///a/b"];
        let scores = listed.map(|listed| similarity("file:///a/b", listed));
        assert_eq!(scores[0], None);
        assert!(scores.is_sorted_by(|worse, better| worse < better), "{scores:?}");
    }
}
