//! OAuth clients: those that register, and those that are known by a metadata document's URL.

use std::sync::Arc;
use std::time::Duration;

use http::header::ACCEPT;
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use quick_cache::sync::Cache;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use url::{Host, Url};

use super::error::{OAuthError, Result};
use super::secret::new_secret;
use crate::model::ids::AccountId;
use crate::model::secret::{Digest, Secret};
use crate::model::time::Time;
use crate::model::usage::Payer;
use crate::net::{ChosenBy, Outbound, OutboundRequest};
use crate::store::{self, Document, Documents, IndexEntry, Page, cursor_at};

const GRANT_TYPES: [&str; 2] = ["authorization_code", "refresh_token"];

/// Anyone can register, so past this many that nobody has approved, the oldest make room.
const MAX_UNAPPROVED: u64 = 10_000;
/// The same holds for those that one account has approved.
const MAX_PER_ACCOUNT: u64 = 100;

const MAX_CACHED_DOCUMENTS: usize = 1000;
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_DOCUMENT_BYTES: usize = 16 * 1024;
const DOCUMENT_TTL: Duration = Duration::from_secs(300);

/// A client's metadata, as it registers it or publishes it.
#[derive(Deserialize, JsonSchema)]
pub struct Registration {
    client_id: Option<String>,
    client_name: Option<String>,
    #[serde(default)]
    redirect_uris: Vec<String>,
    grant_types: Option<Vec<String>>,
    scope: Option<String>,
    pub token_endpoint_auth_method: Option<String>,
    /// A customer's key. The client is then authorized with no consent page.
    pub api_key: Option<Secret>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Client {
    pub id: String,
    pub name: String,
    pub redirect_uris: Vec<String>,
    pub grant_types: Vec<String>,
    pub scope: String,
    pub created_at: Time,
    pub secret: Option<Digest>,
    pub secret_prefix: String,
    /// If this is false, the secret is checked only when it is sent.
    pub needs_secret: bool,
    /// The key that it was registered with.
    pub payer: Option<Payer>,
    /// The first account that let it in.
    pub approver: Option<AccountId>,
}

impl Document for Client {
    const KIND: &'static str = "oauth-client";
    type Id = str;

    fn index_entries(&self) -> Vec<IndexEntry> {
        let indexes = [Self::KIND.into(), index_of(self.approver)].into_iter();
        indexes
            .map(|index| IndexEntry {
                index,
                entry: format!("{}.{}", cursor_at(self.created_at), self.id),
            })
            .collect()
    }
}

fn index_of(approver: Option<AccountId>) -> String {
    approver.map_or("oauth-client:unapproved".into(), |account| format!("oauth-client:{account}"))
}

impl Client {
    /// A native client listens on whatever port is free, so on loopback the port does not count.
    pub fn allows_redirect_to(&self, uri: &str) -> bool {
        let without_port = |uri: &str| {
            let mut url = Url::parse(uri).ok().filter(is_loopback)?;
            url.set_port(None).ok().map(|()| url)
        };
        self.redirect_uris.iter().any(|own| {
            own == uri || without_port(own).is_some_and(|own| Some(own) == without_port(uri))
        })
    }

    pub fn check_secret(&self, sent: Option<&Secret>) -> Result<()> {
        match sent.filter(|sent| !sent.expose().is_empty()) {
            Some(sent) if self.secret == Some(sent.digest()) => Ok(()),
            None if !self.needs_secret => Ok(()),
            _ => Err(OAuthError::new("invalid_client", "The client's secret is wrong or missing")),
        }
    }
}

fn is_loopback(url: &Url) -> bool {
    url.scheme() == "http"
        && match url.host() {
            Some(Host::Domain(name)) => name == "localhost",
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.is_loopback(),
            None => false,
        }
}

/// HTTPS, loopback, or an application's own scheme.
fn is_safe_redirect(uri: &str) -> bool {
    let is_safe = |url: Url| {
        let runs_in_the_browser =
            ["javascript", "data", "vbscript", "file", "blob", "about"].contains(&url.scheme());
        url.fragment().is_none()
            && !runs_in_the_browser
            && (url.scheme() != "http" || is_loopback(&url))
    };
    uri.len() <= 1000
        && uri.bytes().all(|byte| byte.is_ascii_graphic())
        && Url::parse(uri).is_ok_and(is_safe)
}

pub struct NewClient {
    pub client: Client,
    /// There is none if the client asked for none.
    pub secret: Option<Secret>,
}

#[derive(Clone)]
struct FetchedClient {
    client: Client,
    expires_at: Time,
}

pub struct Clients {
    offered_scopes: Vec<String>,
    documents: Documents,
    outbound: Arc<Outbound>,
    fetched: Cache<String, FetchedClient>,
}

impl Clients {
    pub(super) fn new(
        offered_scopes: Vec<String>,
        documents: Documents,
        outbound: Arc<Outbound>,
    ) -> Self {
        Self { offered_scopes, documents, outbound, fetched: Cache::new(MAX_CACHED_DOCUMENTS) }
    }

    pub async fn register(
        &self,
        registration: Registration,
        payer: Option<Payer>,
    ) -> Result<NewClient> {
        let method = registration.token_endpoint_auth_method.clone();
        let secret = match method.as_deref() {
            Some("none") => None,
            None | Some("client_secret_post" | "client_secret_basic") => {
                Some(new_secret("pg_secret_"))
            }
            Some(_) => {
                return Err(invalid(
                    "token_endpoint_auth_method must be none, client_secret_post or \
                     client_secret_basic",
                ));
            }
        };
        let id = format!("pg_client_{}", hex::encode(rand::random::<[u8; 16]>()));
        let secret_prefix = secret.as_ref().map(|secret| format!("{:.14}...", secret.expose()));
        let client = Client {
            secret: secret.as_ref().map(Secret::digest),
            secret_prefix: secret_prefix.unwrap_or_default(),
            needs_secret: secret.is_some() && method.is_some(),
            approver: payer.map(|payer| payer.account),
            payer,
            ..self.read_metadata(id, registration)?
        };
        self.make_room(client.approver).await?;
        self.add(&client).await?;
        Ok(NewClient { client, secret })
    }

    /// It removes up to two, so that an index which a race has overfilled shrinks again.
    async fn make_room(&self, approver: Option<AccountId>) -> store::Result<()> {
        let index = index_of(approver);
        let max = approver.map_or(MAX_UNAPPROVED, |_| MAX_PER_ACCOUNT);
        let surplus = (self.documents.count(&index).await? + 1).saturating_sub(max).min(2);
        for entry in self.documents.list(&index, "", 2).await?.iter().take(surplus as usize) {
            let (_, id) = entry.split_once('.').unwrap_or_default();
            self.documents.remove::<Client>(id).await?;
        }
        Ok(())
    }

    pub async fn add(&self, client: &Client) -> store::Result<()> {
        self.documents.create(client.id.as_str(), client).await?;
        Ok(())
    }

    pub async fn get(&self, id: &str) -> Result<Client> {
        if id.contains("://") {
            return self.published_client(id).await;
        }
        let unknown = || OAuthError::new("invalid_client", "No such client is registered");
        Ok(self.documents.get(id).await?.ok_or_else(unknown)?.document)
    }

    /// Lists those that have registered, oldest first.
    pub async fn list(&self, cursor: &str, limit: usize) -> store::Result<Page<Client>> {
        self.documents.list_kind::<Client, String>(cursor, limit).await
    }

    /// Only the first approval counts, so a write that loses a race is not tried again.
    pub(super) async fn record_approval(
        &self,
        client: &Client,
        account: AccountId,
    ) -> store::Result<()> {
        if client.approver.is_none()
            && let Some(stored) = self.documents.get::<Client>(&client.id).await?
        {
            self.make_room(Some(account)).await?;
            let approved = Client { approver: Some(account), ..stored.document.clone() };
            self.documents.swap(client.id.as_str(), Some(&stored), Some(&approved)).await?;
        }
        Ok(())
    }

    async fn published_client(&self, id: &str) -> Result<Client> {
        let cached = self.fetched.get(id);
        if let Some(fetched) = cached.filter(|fetched| fetched.expires_at > self.documents.now()) {
            return Ok(fetched.client);
        }
        let client = self.read_metadata(id.into(), self.fetch_document(id).await?)?;
        let expires_at = self.documents.now().after(DOCUMENT_TTL);
        self.fetched.insert(id.into(), FetchedClient { client: client.clone(), expires_at });
        Ok(client)
    }

    async fn fetch_document(&self, id: &str) -> Result<Registration> {
        let url = document_url(id).ok_or_else(|| unusable("its URL must be HTTPS, with a path"))?;
        let fetch = OutboundRequest {
            method: Method::GET,
            url: &url,
            chosen_by: ChosenBy::ThirdParty,
            headers: HeaderMap::from_iter([(ACCEPT, HeaderValue::from_static("application/json"))]),
            body: Default::default(),
            timeout: FETCH_TIMEOUT,
        };
        let response = self.outbound.fetch(fetch, MAX_DOCUMENT_BYTES).await.map_err(unusable)?;
        let document = serde_json::from_slice::<Registration>(response.body())
            .ok()
            .filter(|_| response.status() == StatusCode::OK)
            .filter(|document| document.client_id.as_deref() == Some(id))
            .ok_or_else(|| unusable("it must be JSON whose client_id is its own URL"))?;
        if document.token_endpoint_auth_method.as_deref().is_some_and(|method| method != "none") {
            return Err(unusable("its token_endpoint_auth_method must be none"));
        }
        Ok(document)
    }

    /// Scopes and grant types that this server does not have are left out, as RFC 7591 allows.
    fn read_metadata(&self, id: String, metadata: Registration) -> Result<Client> {
        let Registration { client_name, redirect_uris, grant_types, scope, .. } = metadata;
        if !(1..=10).contains(&redirect_uris.len())
            || !redirect_uris.iter().all(|uri| is_safe_redirect(uri))
        {
            return Err(invalid(
                "redirect_uris must be 1 to 10 URIs that are HTTPS, on loopback, or of an \
                 application's own scheme",
            ));
        }
        let is_wanted = |kind: &&str| {
            grant_types.as_ref().is_none_or(|wanted| wanted.iter().any(|wanted| wanted == kind))
        };
        let grant_types: Vec<_> =
            GRANT_TYPES.into_iter().filter(is_wanted).map(String::from).collect();
        if !grant_types.iter().any(|kind| kind == GRANT_TYPES[0]) {
            return Err(invalid("grant_types must include authorization_code"));
        }
        let asked: Vec<_> = scope.iter().flat_map(|scope| scope.split_whitespace()).collect();
        let mut scopes: Vec<_> = self.offered_scopes.iter().map(String::as_str).collect();
        if scopes.iter().any(|scope| asked.contains(scope)) {
            scopes.retain(|scope| asked.contains(scope));
        }
        let name = client_name
            .unwrap_or_default()
            .chars()
            .filter(|letter| !letter.is_control())
            .take(100)
            .collect::<String>();
        Ok(Client {
            name: if name.trim().is_empty() { "An unnamed application".into() } else { name },
            scope: scopes.join(" "),
            created_at: self.documents.now(),
            secret: None,
            secret_prefix: String::new(),
            needs_secret: false,
            payer: None,
            approver: None,
            id,
            redirect_uris,
            grant_types,
        })
    }
}

fn invalid(why: &str) -> OAuthError {
    OAuthError::new("invalid_client_metadata", why)
}

fn unusable(why: impl std::fmt::Display) -> OAuthError {
    OAuthError::new("invalid_client", format!("The client's metadata document is unusable: {why}"))
}

/// The id must be the URL in its normal form, so that one document is one client.
fn document_url(id: &str) -> Option<Url> {
    let url = Url::parse(id).ok()?;
    let is_secure = url.scheme() == "https" || is_loopback(&url);
    let is_plain =
        url.username().is_empty() && url.password().is_none() && url.fragment().is_none();
    let is_normal = url.as_str() == id && id.len() <= 500;
    (is_secure && is_plain && is_normal && url.path() != "/").then_some(url)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_redirect_is_https_loopback_or_an_applications_own() {
        for uri in ["https://app.example/back", "http://127.0.0.1:9/back", "editor://back"] {
            assert!(is_safe_redirect(uri), "{uri}");
        }
        for uri in ["http://app.example/back", "javascript:run()", "https://app.example/#part"] {
            assert!(!is_safe_redirect(uri), "{uri}");
        }
    }

    #[test]
    fn a_documents_url_is_https_with_a_path_and_in_its_normal_form() {
        assert!(document_url("https://app.example/client.json").is_some());
        for id in ["https://app.example/", "http://app.example/c", "https://APP.example/c"] {
            assert!(document_url(id).is_none(), "{id}");
        }
    }
}
