//! Reads the parameters that several `/v1` routes have: users, amounts and dates.

use std::ops::Range;
use std::time::Duration;

use http::StatusCode;

use crate::api::http::context::Context;
use crate::api::http::error::{ApiError, ApiResult};
use crate::model::credits::Credits;
use crate::model::dollars::{CreditValue, Dollars};
use crate::model::ids::AccountId;
use crate::model::time::Time;

/// A user of another namespace is reported as unknown.
pub async fn find_user(ctx: &Context, user_id: &str) -> ApiResult<AccountId> {
    let namespace = &ctx.developer()?.namespace;
    let Some(account) = ctx.app.directory.accounts.find_user(namespace, user_id).await? else {
        let error = ApiError::new(StatusCode::NOT_FOUND, "There is no user with this id");
        return Err(error.with_code("user_not_found"));
    };
    Ok(account.document.id)
}

/// A field that holds dollars, and how an error in it is reported.
pub struct AmountField {
    pub label: &'static str,
    pub error_code: &'static str,
    pub min_credits: u32,
}

impl AmountField {
    pub fn credits(&self, amount: Dollars, value: CreditValue) -> ApiResult<Credits> {
        if let Some(credits) = value.credits(amount)
            && credits >= self.min_credits.into()
        {
            return Ok(credits);
        }
        let problem = if amount <= Dollars::default() && self.min_credits > 0 {
            "must be greater than zero".into()
        } else if amount < Dollars::default() {
            "must not be below zero".into()
        } else {
            format!("must be a whole number of credits, and creditValueUsd is {}", value.of(1))
        };
        Err(ApiError::bad_request(format_args!("{} {problem}", self.label))
            .with_code(self.error_code))
    }
}

/// Both ends are included, and an end that is a date means the whole of that day.
pub fn date_range(start: Option<Time>, end: Option<&str>) -> ApiResult<Range<Time>> {
    let end = end.map(exclusive_end).transpose()?;
    let range = start.unwrap_or_default()..end.unwrap_or(Time::MAX);
    if range.is_empty() {
        return Err(ApiError::bad_request("startDate: is after endDate"));
    }
    Ok(range)
}

fn exclusive_end(text: &str) -> ApiResult<Time> {
    let time: Time =
        text.parse().map_err(|error| ApiError::bad_request(format_args!("endDate: {error}")))?;
    let has_time_of_day = text.contains(':');
    Ok(if has_time_of_day { time.after(Duration::from_millis(1)) } else { time.next_day() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_includes_its_end() {
        let start = Time::from_day(1);
        let end_of = |end| date_range(Some(start), Some(end)).map(|range| range.end).ok();
        assert_eq!(end_of("1970-01-02"), Some(Time::from_day(2)));
        assert_eq!(end_of("1970-01-02T00:00:00Z"), Some(start.after(Duration::from_millis(1))));
        assert_eq!(end_of("1970-01-01"), None);
    }
}
