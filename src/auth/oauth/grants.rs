//! Codes, and the family of tokens that each is exchanged for. Only their hashes are stored.

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Client, OAuth, OAuthError, Result, new_secret};
use crate::accounts::AccountError;
use crate::model::account::RevokedToken;
use crate::model::secret::{Digest, Secret};
use crate::model::time::Time;
use crate::model::token::{Bearer, Claims, Token};
use crate::model::usage::Payer;
use crate::store::{self, Document, Versioned};

pub const ACCESS_PREFIX: &str = "pg_at_";
const CODE_LIFETIME: Duration = Duration::from_secs(600);

/// What a customer has let a client do.
#[derive(Clone, Serialize, Deserialize)]
pub struct Approval {
    pub client: String,
    pub payer: Payer,
    pub scope: String,
}

/// A code or a token, under its hash.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Issued {
    family: Digest,
    approval: Approval,
    expires_at: Time,
    kind: Kind,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
enum Kind {
    Code { redirect_uri: String, challenge: String },
    Access,
    Refresh,
}

/// It comes to be when its code is redeemed, which is how that happens once.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Family {
    /// The one refresh token that has not been used.
    refresh: Option<Digest>,
    /// When the last of its access tokens expires, and the last of any.
    access_until: Time,
    expires_at: Time,
    is_revoked: bool,
}

impl Document for Issued {
    const KIND: &'static str = "oauth-token";
    type Id = Digest;

    fn expires_at(&self) -> Option<Time> {
        Some(self.expires_at)
    }
}

impl Document for Family {
    const KIND: &'static str = "oauth-family";
    type Id = Digest;

    fn expires_at(&self) -> Option<Time> {
        Some(self.expires_at)
    }
}

#[derive(Serialize, JsonSchema)]
pub struct Tokens {
    access_token: String,
    token_type: &'static str,
    expires_in: u64,
    scope: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    refresh_token: Option<String>,
}

/// One that paygate-mcp issued.
pub struct ImportedToken {
    pub token: Secret,
    pub family: Digest,
    pub is_refresh: bool,
    pub approval: Approval,
    pub expires_at: Time,
}

fn invalid_grant(why: &str) -> OAuthError {
    OAuthError::new("invalid_grant", why)
}

impl OAuth {
    pub async fn issue_code(
        &self,
        client: &Client,
        approval: Approval,
        redirect_uri: String,
        challenge: String,
    ) -> Result<Secret> {
        self.note_approval(client, approval.payer.0).await?;
        let (code, expires_at) = (new_secret(""), Time::now().after(CODE_LIFETIME));
        let issued = Issued {
            family: Digest(rand::random()),
            approval,
            expires_at,
            kind: Kind::Code { redirect_uri, challenge },
        };
        self.documents.create(&code.digest(), &issued).await?;
        Ok(code)
    }

    /// A code that is used twice may have been stolen, so what it gave the first time is revoked.
    pub async fn redeem(
        &self,
        client: &Client,
        code: &Secret,
        redirect_uri: Option<&str>,
        verifier: &str,
    ) -> Result<Tokens> {
        let issued = self.find(code, client).await?;
        let Kind::Code { redirect_uri: expected, challenge } = &issued.kind else {
            return Err(invalid_grant("That is not a code"));
        };
        if redirect_uri.is_some_and(|uri| uri != expected) {
            return Err(invalid_grant("redirect_uri is not the one that the code was sent to"));
        }
        if URL_SAFE_NO_PAD.encode(Digest::of(verifier.as_bytes()).0) != *challenge {
            return Err(invalid_grant("code_verifier does not match the challenge"));
        }
        self.advance(client, &issued, None, issued.approval.scope.clone()).await
    }

    /// Each refresh token works once. A second use revokes the whole family.
    pub async fn refresh(
        &self,
        client: &Client,
        token: &Secret,
        scope: Option<&str>,
    ) -> Result<Tokens> {
        let issued = self.find(token, client).await?;
        if issued.kind != Kind::Refresh {
            return Err(invalid_grant("That is not a refresh token"));
        }
        let scope = self.narrow(scope, &issued.approval.scope)?;
        match self.documents.get::<Family>(&issued.family).await? {
            Some(family) if family.document.refresh == Some(token.digest()) => {
                self.advance(client, &issued, Some(family), scope).await
            }
            _ => Err(self.reused(&issued).await),
        }
    }

    /// Says whether the token was known. Once this returns, no node accepts any of its family.
    pub async fn revoke(&self, token: &Secret) -> Result<bool> {
        let Some(issued) = self.documents.get::<Issued>(&token.digest()).await? else {
            return Ok(false);
        };
        self.revoke_family(&issued.document).await.map(|()| true)
    }

    pub async fn access_token(&self, hash: Digest) -> store::Result<Option<Arc<Token>>> {
        if let Some(token) = self.tokens.get(&hash) {
            return Ok(Some(token));
        }
        let issued = self.documents.get::<Issued>(&hash).await?.map(|stored| stored.document);
        let Some(Issued { family, approval, expires_at, kind: Kind::Access }) = issued else {
            return Ok(None);
        };
        let named = Vec::from_iter(
            approval.scope.split(' ').filter_map(|scope| scope.strip_prefix("tools:")),
        );
        let has_no_tool_scopes =
            !self.settings.scopes.iter().any(|scope| scope.starts_with("tools:"));
        let may_call_all = has_no_tool_scopes && named.is_empty()
            || named.iter().any(|name| ["*", "write", "call"].contains(name));
        let allowed_tools = Vec::from_iter(
            named.into_iter().filter(|name| !may_call_all && *name != "read").map(String::from),
        );
        let bearer = Bearer::OAuth {
            client: approval.client,
            may_call: may_call_all || !allowed_tools.is_empty(),
        };
        let token = Arc::new(Token {
            claims: Claims { allowed_tools, ..Claims::new(approval.payer, expires_at) },
            fingerprint: family,
            bearer,
        });
        self.tokens.insert(hash, token.clone());
        Ok(Some(token))
    }

    pub async fn import_token(&self, imported: ImportedToken) -> store::Result<()> {
        let ImportedToken { token, family, is_refresh, approval, expires_at } = imported;
        let kind = if is_refresh { Kind::Refresh } else { Kind::Access };
        let admit = |known: &mut Family| {
            known.expires_at = known.expires_at.max(expires_at);
            match is_refresh {
                true => {
                    known.refresh =
                        known.refresh.or(Some(token.digest()).filter(|_| !known.is_revoked))
                }
                false => known.access_until = known.access_until.max(expires_at),
            }
            store::Result::Ok(())
        };
        self.documents.change(&family, admit).await?;
        self.documents
            .create(&token.digest(), &Issued { family, approval, expires_at, kind })
            .await
            .map(drop)
    }

    async fn find(&self, secret: &Secret, client: &Client) -> Result<Issued> {
        let issued =
            self.documents.get::<Issued>(&secret.digest()).await?.map(|stored| stored.document);
        issued
            .filter(|issued| issued.approval.client == client.id)
            .ok_or_else(|| invalid_grant("It is unknown, expired, or another client's"))
    }

    /// The new tokens are stored first, so that a failure leaves the old one good for another try.
    async fn advance(
        &self,
        client: &Client,
        from: &Issued,
        old: Option<Versioned<Family>>,
        scope: String,
    ) -> Result<Tokens> {
        let (Payer(account, key), now) = (from.approval.payer, Time::now());
        let holder = self.directory.accounts.load_key(account, key).await?;
        holder
            .filter(|holder| holder.key().is_active() && !holder.key().is_expired(now))
            .ok_or_else(|| invalid_grant("The key behind it is no longer valid"))?;

        let (access, access_until) =
            (new_secret(ACCESS_PREFIX), now.after(self.settings.access_ttl));
        let refresh = client
            .grant_types
            .iter()
            .any(|kind| kind == "refresh_token")
            .then(|| new_secret("pg_rt_"));
        let (approval, refresh_until) = (
            Approval { scope: scope.clone(), ..from.approval.clone() },
            now.after(self.settings.refresh_ttl),
        );
        self.documents
            .create(
                &access.digest(),
                &Issued { approval, expires_at: access_until, kind: Kind::Access, ..from.clone() },
            )
            .await?;
        if let Some(refresh) = &refresh {
            self.documents
                .create(
                    &refresh.digest(),
                    &Issued { expires_at: refresh_until, kind: Kind::Refresh, ..from.clone() },
                )
                .await?;
        }
        let family = Family {
            refresh: refresh.as_ref().map(Secret::digest),
            access_until: old
                .as_ref()
                .map_or(access_until, |old| old.document.access_until.max(access_until)),
            expires_at: refresh_until.max(access_until).max(from.expires_at),
            is_revoked: false,
        };
        if !self.documents.swap(&from.family, old.as_ref(), Some(&family)).await? {
            return Err(self.reused(from).await);
        }
        Ok(Tokens {
            access_token: access.expose().into(),
            token_type: "Bearer",
            expires_in: self.settings.access_ttl.as_secs(),
            refresh_token: refresh.map(|refresh| refresh.expose().into()),
            scope,
        })
    }

    async fn reused(&self, issued: &Issued) -> OAuthError {
        self.revoke_family(issued).await.err().unwrap_or_else(|| {
            invalid_grant("It has been used before or revoked, so its tokens are revoked")
        })
    }

    async fn revoke_family(&self, issued: &Issued) -> Result<()> {
        let end = |family: &mut Family| {
            (family.refresh, family.is_revoked, family.expires_at) =
                (None, true, family.expires_at.max(issued.expires_at));
            store::Result::Ok(family.access_until)
        };
        let (expires_at, revoked_at) =
            (self.documents.change(&issued.family, end).await?, Time::now());
        let revoked = RevokedToken {
            fingerprint: issued.family,
            expires_at,
            revoked_at,
            reason: Some("OAuth".into()),
        };
        if expires_at > revoked_at {
            match self.directory.revocations.revoke_token(issued.approval.payer.0, &revoked).await {
                Ok(()) | Err(AccountError::Conflict(_)) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }
}
