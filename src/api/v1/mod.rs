//! The billing API, `/v1`.

pub mod auth;
pub mod billing;
pub mod developer;

use std::ops::Range;
use std::time::Duration;

use http::StatusCode;

use super::http::error::{ApiError, ApiResult};
use super::http::route::Ctx;
use crate::model::credits::Credits;
use crate::model::dollars::Dollars;
use crate::model::ids::AccountId;
use crate::model::time::Time;

impl Ctx {
    /// A user of another namespace is as unknown as one of none.
    async fn user(&self, user_id: &str) -> ApiResult<AccountId> {
        let found =
            self.app.directory.accounts.find_user(&self.developer()?.namespace, user_id).await?;
        let unknown = || {
            ApiError::new(StatusCode::NOT_FOUND, "There is no user with this id")
                .coded("user_not_found")
        };
        found.map(|account| account.document.id).ok_or_else(unknown)
    }

    /// An error has `code`, and names `field`.
    fn credits(
        &self,
        amount: Dollars,
        least: u32,
        field: &str,
        code: &'static str,
    ) -> ApiResult<Credits> {
        let value = self.app.settings.credit_value;
        let why = match value.credits(amount) {
            Some(credits) if credits >= least.into() => return Ok(credits),
            _ if amount <= Dollars::default() && least > 0 => "must be greater than zero".into(),
            _ if amount < Dollars::default() => "must not be below zero".into(),
            _ => {
                format!("must be a whole number of credits, and creditValueUsd is {}", value.of(1))
            }
        };
        Err(ApiError::bad_request(format_args!("{field} {why}")).coded(code))
    }
}

/// Both ends are included, and an end that is a date means the whole of that day.
fn span(start: Option<Time>, end: Option<&str>) -> ApiResult<Range<Time>> {
    let read = |text: &str| {
        let time: Time = text
            .parse()
            .map_err(|error| ApiError::bad_request(format_args!("endDate: {error}")))?;
        ApiResult::Ok(if text.contains(':') {
            time.after(Duration::from_millis(1))
        } else {
            time.next_day()
        })
    };
    let span = start.unwrap_or_default()..end.map(read).transpose()?.unwrap_or(Time::MAX);
    if span.is_empty() {
        Err(ApiError::bad_request("startDate: is after endDate"))
    } else {
        Ok(span)
    }
}
