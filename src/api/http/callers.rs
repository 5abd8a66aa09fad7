//! Who a request is from when it is not an admin, and how often they may ask.

use http::header::HOST;
use http::uri::Authority;
use http::{HeaderMap, StatusCode};

use super::error::{ApiError, ApiResult};
use super::route::Ctx;
use crate::accounts::Caller;
use crate::api::App;
use crate::model::ids::AccountId;
use crate::model::ledger::{WindowName, WindowUse};
use crate::model::terms::AddressBucket;
use crate::model::time::Time;

const REQUESTS_A_MINUTE: u32 = 600;

impl App {
    /// Where clients reach the gate, with no slash at its end.
    pub fn base_url(&self, headers: &HeaderMap) -> String {
        let issuer = self.settings.oauth.as_ref().and_then(|oauth| oauth.issuer.as_deref());
        match self.settings.listen.public_url.as_ref().map(url::Url::as_str).or(issuer) {
            Some(url) => url.trim_end_matches('/').into(),
            None => {
                let host =
                    headers.get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
                host.map_or(format!("http://localhost:{}", self.settings.listen.port), |host| {
                    format!("http://{host}")
                })
            }
        }
    }
}

impl Ctx {
    /// A caller whose key or token works, from an address that their account allows.
    pub async fn customer(&self) -> ApiResult<Caller> {
        let unauthorized = |why| ApiError::new(StatusCode::UNAUTHORIZED, why);
        let credential = self
            .app
            .auth
            .credential(&self.parts.headers)
            .await?
            .ok_or_else(|| unauthorized("Missing X-API-Key header"))?;
        let caller = self
            .app
            .directory
            .callers
            .identify_current(&credential)
            .await?
            .ok_or_else(|| unauthorized("invalid_api_key"))?;
        let usable = caller
            .check_usable(Time::now())
            .and(caller.rules(&self.app.terms.get()).check_address(self.address));
        usable.map_err(|refusal| {
            ApiError::new(
                if refusal.hides_the_balance() {
                    StatusCode::UNAUTHORIZED
                } else {
                    StatusCode::FORBIDDEN
                },
                refusal,
            )
        })?;
        self.throttle(caller.account().id, *b"\0account", REQUESTS_A_MINUTE).await?;
        Ok(caller)
    }

    /// Counted apart from the account's own book, which has only the windows of its calls.
    pub async fn throttle(&self, account: AccountId, window: [u8; 8], limit: u32) -> ApiResult<()> {
        self.take_place(AddressBucket::of_bytes(&account.0), window, limit).await
    }

    pub async fn throttle_address(&self, window: [u8; 8], limit: u32) -> ApiResult<()> {
        self.take_place(AddressBucket::of(self.address), window, limit).await
    }

    async fn take_place(&self, bucket: AddressBucket, name: [u8; 8], limit: u32) -> ApiResult<()> {
        let mut window = WindowUse { name: WindowName(name), limit, take: 1 };
        bucket.claim(&mut window);
        match self.app.backend.ledger.take_place(bucket.book, window).await? {
            Err(standing) => {
                Err(ApiError::too_many("Too many requests; try again later", standing.reset.into()))
            }
            Ok(_) => Ok(()),
        }
    }
}
