//! OAuth clients: those that register, and those that are known by the URL of a metadata document.

use std::time::Duration;

use http::header::ACCEPT;
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use url::{Host, Url};

use super::{OAuth, OAuthError, Result, new_secret};
use crate::model::ids::AccountId;
use crate::model::secret::{Digest, Secret};
use crate::model::time::Time;
use crate::model::usage::Payer;
use crate::net::{ChosenBy, Fetch};
use crate::store::{self, Document, IndexEntry, cursor_at};

const GRANT_TYPES: [&str; 2] = ["authorization_code", "refresh_token"];

/// Anyone can register, so past this many that nobody has approved, the oldest make room.
const MOST_UNAPPROVED: u64 = 10_000;
/// The same, for those that one account has approved.
const MOST_AN_ACCOUNT: u64 = 100;

const DOCUMENT_BYTES: usize = 16 * 1024;
const DOCUMENT_KEPT: Duration = Duration::from_secs(300);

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
    /// Otherwise its secret is only checked if it is sent.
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
    pub fn may_return_to(&self, uri: &str) -> bool {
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

impl OAuth {
    /// Returns the client's secret too, unless it has asked for none.
    pub async fn register(
        &self,
        registration: Registration,
        payer: Option<Payer>,
    ) -> Result<(Client, Option<Secret>)> {
        let method = registration.token_endpoint_auth_method.clone();
        let secret = match method.as_deref() {
            Some("none") => None,
            None | Some("client_secret_post" | "client_secret_basic") => {
                Some(new_secret("pg_secret_"))
            }
            Some(_) => {
                return Err(invalid(
                    "token_endpoint_auth_method must be none, client_secret_post or client_secret_basic",
                ));
            }
        };
        let client = Client {
            secret: secret.as_ref().map(Secret::digest),
            secret_prefix: secret
                .as_ref()
                .map(|secret| format!("{:.14}...", secret.expose()))
                .unwrap_or_default(),
            needs_secret: secret.is_some() && method.is_some(),
            approver: payer.map(|payer| payer.0),
            payer,
            ..self.read_metadata(
                format!("pg_client_{}", hex::encode(rand::random::<[u8; 16]>())),
                registration,
            )?
        };
        self.make_room(client.approver).await?;
        self.add_client(&client).await?;
        Ok((client, secret))
    }

    async fn make_room(&self, approver: Option<AccountId>) -> store::Result<()> {
        let (index, most) =
            (index_of(approver), approver.map_or(MOST_UNAPPROVED, |_| MOST_AN_ACCOUNT));
        let surplus = (self.documents.count(&index).await? + 1).saturating_sub(most).min(2);
        for entry in self.documents.list(&index, "", 2).await?.iter().take(surplus as usize) {
            self.documents.remove::<Client>(entry.split_once('.').unwrap_or_default().1).await?;
        }
        Ok(())
    }

    pub async fn add_client(&self, client: &Client) -> store::Result<()> {
        self.documents.create(client.id.as_str(), client).await.map(drop)
    }

    pub async fn client(&self, id: &str) -> Result<Client> {
        if id.contains("://") {
            return self.published_client(id).await;
        }
        let unknown = || OAuthError::new("invalid_client", "No such client is registered");
        Ok(self.documents.get(id).await?.ok_or_else(unknown)?.document)
    }

    pub(super) async fn note_approval(
        &self,
        client: &Client,
        account: AccountId,
    ) -> store::Result<()> {
        if client.approver.is_none()
            && let Some(stored) = self.documents.get::<Client>(&client.id).await?
        {
            self.make_room(Some(account)).await?;
            self.documents
                .swap(
                    client.id.as_str(),
                    Some(&stored),
                    Some(&Client { approver: Some(account), ..stored.document.clone() }),
                )
                .await?;
        }
        Ok(())
    }

    async fn published_client(&self, id: &str) -> Result<Client> {
        if let Some((client, _)) =
            self.fetched.get(id).filter(|(_, at)| at.after(DOCUMENT_KEPT) > Time::now())
        {
            return Ok(client);
        }
        let unusable = |why: &dyn std::fmt::Display| {
            OAuthError::new(
                "invalid_client",
                format!("The client's metadata document is unusable: {why}"),
            )
        };
        let is_proper = |url: &Url| {
            let is_plain =
                url.username().is_empty() && url.password().is_none() && url.fragment().is_none();
            (url.scheme() == "https" || is_loopback(url))
                && url.path() != "/"
                && is_plain
                && url.as_str() == id
                && id.len() <= 500
        };
        let url = Url::parse(id)
            .ok()
            .filter(is_proper)
            .ok_or_else(|| unusable(&"its URL must be HTTPS, with a path"))?;
        let fetch = Fetch {
            method: Method::GET,
            url: &url,
            chosen_by: ChosenBy::Stranger,
            headers: HeaderMap::from_iter([(ACCEPT, HeaderValue::from_static("application/json"))]),
            body: Default::default(),
            timeout: Duration::from_secs(5),
        };
        let reply =
            self.outbound.fetch(fetch, DOCUMENT_BYTES).await.map_err(|error| unusable(&error))?;
        let published = serde_json::from_slice::<Registration>(reply.body())
            .ok()
            .filter(|_| reply.status() == StatusCode::OK);
        let published = published.filter(|published| published.client_id.as_deref() == Some(id));
        let published =
            published.ok_or_else(|| unusable(&"it must be JSON whose client_id is its own URL"))?;
        if published.token_endpoint_auth_method.as_deref().is_some_and(|method| method != "none") {
            return Err(unusable(&"its token_endpoint_auth_method must be none"));
        }
        let client = self.read_metadata(id.into(), published)?;
        self.fetched.insert(id.into(), (client.clone(), Time::now()));
        Ok(client)
    }

    /// Scopes and grant types that this server does not have are left out, as RFC 7591 allows.
    fn read_metadata(&self, id: String, metadata: Registration) -> Result<Client> {
        let Registration { client_name, redirect_uris, grant_types, scope, .. } = metadata;
        if !(1..=10).contains(&redirect_uris.len())
            || !redirect_uris.iter().all(|uri| is_safe_redirect(uri))
        {
            return Err(invalid(
                "redirect_uris must be 1 to 10 URIs that are HTTPS, on loopback, or of an application's own scheme",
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
        let mut scopes: Vec<_> = self.settings.scopes.iter().map(String::as_str).collect();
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
            created_at: Time::now(),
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
