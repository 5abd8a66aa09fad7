//! A server's lists: reading them to their end, and this node's copy of them.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use parking_lot::RwLock;
use tokio::time::timeout;

use super::{CallOptions, Server};
use crate::mcp::json::{Json, Object};
use crate::mcp::message::{Request, Response};
use crate::mcp::params::ParamHeaders;
use crate::mcp::{Era, ListKind, bridge};
use crate::upstream::address::LinkAddress;
use crate::upstream::error::{Result, UpstreamError};

/// Some servers change their lists without saying so.
const MAX_AGE: Duration = Duration::from_secs(30);
const MAX_ERROR_AGE: Duration = Duration::from_millis(100);
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_PAGES: usize = 1000;

#[derive(Default)]
pub struct Catalog {
    lists: [tokio::sync::Mutex<Option<CachedList>>; ListKind::ALL.len()],
    /// The tools of the last list that was seen, however old it is.
    tools: RwLock<HashMap<String, ParamHeaders>>,
}

struct CachedList {
    items: Result<Arc<Vec<Object>>>,
    generation: u64,
    expires: Instant,
}

/// Every page of a list.
pub struct Listing {
    /// The first page's response. If that is a result, its items have been taken out.
    pub response: Response,
    pub items: Vec<Object>,
    pub status: http::StatusCode,
    pub is_sse: bool,
}

impl Catalog {
    /// Call it when the server has just come up.
    pub fn forget_failures(&self) {
        for mut cached in self.lists.iter().filter_map(|list| list.try_lock().ok()) {
            cached.take_if(|cached| cached.items.is_err());
        }
    }

    fn remember_tools(&self, tools: &[Object]) {
        if tools.is_empty() {
            return;
        }
        let by_name = tools
            .iter()
            .filter_map(|tool| Some((tool.str("name")?.into(), ParamHeaders::of(tool))));
        *self.tools.write() = by_name.collect();
    }
}

impl Server {
    /// Follows cursors until they end or repeat.
    pub async fn list(
        self: &Arc<Self>,
        list: ListKind,
        request: &Request,
        options: &CallOptions<'_>,
    ) -> Result<Listing> {
        let mut request = request.clone();
        let mut pages: Option<Listing> = None;
        let mut cursors = HashSet::new();
        let mut seen = HashSet::new();
        let mut bytes = 0;
        loop {
            let mut exchange = self.call(&request, options).await?;
            let is_bridged = exchange.bridge.is_some();
            let response = exchange.response().await?;
            let mut page = Listing {
                response,
                items: Vec::new(),
                status: exchange.status,
                is_sse: exchange.is_sse,
            };
            let Some(mut result) = page.response.result_object() else { return Ok(page) };
            bytes += result.size();
            if bytes > self.resources.limits.upstream_message_bytes || cursors.len() >= MAX_PAGES {
                return Err(UpstreamError::TooLarge);
            }
            let items =
                result.remove(list.field()).and_then(|items| items.as_array()).unwrap_or_default();
            let cursor = result.remove("nextCursor").filter(|cursor| !cursor.is_null());
            page.response.body = Ok(result.into());

            let mut listing = pages.unwrap_or(page);
            let unseen = items.iter().filter(|item| seen.insert((*item).clone()));
            listing.items.extend(unseen.filter_map(Json::as_object).filter_map(|item| {
                if is_bridged {
                    bridge::translate_list_item(item, options.client_era)
                } else {
                    Some(item)
                }
            }));
            let Some(cursor) = cursor.filter(|cursor| cursors.insert(cursor.clone())) else {
                if list == ListKind::Tools {
                    self.catalog.remember_tools(&listing.items);
                }
                return Ok(listing);
            };
            request.params.set("cursor", cursor);
            pages = Some(listing);
        }
    }

    /// This node's copy of a list, which is read again if it is old or the server has changed it.
    pub async fn catalog(self: &Arc<Self>, list: ListKind) -> Result<Arc<Vec<Object>>> {
        let mut cached = self.catalog.lists[list as usize].lock().await;
        let generation = self.resources.changes.generation(self.index);
        if let Some(cached) = &*cached
            && cached.generation == generation
            && Instant::now() < cached.expires
        {
            return cached.items.clone();
        }
        let fetched =
            timeout(FETCH_TIMEOUT, self.fetch(list)).await.unwrap_or(Err(UpstreamError::TimedOut));
        // A timeout is kept as long as a list, so that a server that hangs does not hold up every
        // caller.
        let lifetime = match fetched {
            Ok(_) | Err(UpstreamError::TimedOut) => MAX_AGE,
            Err(_) => MAX_ERROR_AGE,
        };
        let items = fetched.map(Arc::new);
        *cached = Some(CachedList {
            items: items.clone(),
            generation,
            expires: Instant::now() + lifetime,
        });
        items
    }

    pub fn has_listed_tool(&self, name: &str) -> bool {
        self.catalog.tools.read().contains_key(name)
    }

    pub(super) async fn param_headers(self: &Arc<Self>, tool: &str) -> ParamHeaders {
        // Without a fresh list, the last one must do.
        let _ = self.catalog(ListKind::Tools).await;
        self.catalog.tools.read().get(tool).cloned().unwrap_or_default()
    }

    /// It is boxed because a call can need the catalog, which makes a call.
    fn fetch(self: &Arc<Self>, list: ListKind) -> BoxFuture<'_, Result<Vec<Object>>> {
        Box::pin(async move {
            let shared = self.shared_link(Era::Legacy).await?;
            if shared.description.as_ref().is_some_and(|server| !server.offers(list)) {
                return Ok(Vec::new());
            }
            let request = Request::new(0, list.method(), Object::default());
            let state = Arc::default();
            let options = CallOptions {
                link_address: &LinkAddress::Shared,
                client_era: Era::Legacy,
                headers: None,
                state: &state,
                client_resumes: false,
            };
            Ok(self.list(list, &request, &options).await?.items)
        })
    }
}
