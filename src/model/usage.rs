//! The record of one call, served or refused.

use bytes::{Buf, BufMut};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::credits::Credits;
use super::ids::{AccountId, ID_BYTES, KeyId};
use super::pricing::RailName;
use super::relay::RelayUse;
use super::time::Time;

#[derive(Clone, Debug, PartialEq)]
pub struct UsageEvent {
    pub id: Uuid,
    pub at: Time,
    pub payer: Option<Payer>,
    /// The tool, or the method if it is not a tool call.
    pub operation: String,
    pub status: Status,
    /// What the caller paid in the end, so 0 after a refund.
    pub credits: Credits,
    /// Latency in milliseconds.
    pub ms: u32,
    pub extra: OptionalFields,
}

/// What most events do not have. It is stored as JSON, so that it can grow.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct OptionalFields {
    /// Why the call was refused or did not end normally, or what shadow mode let pass.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// How many calls it stands for, if not one: a flood of refusals, or none for a late refund.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub count: Option<u64>,
    /// Credits of an earlier event that this one gives back.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refunded: Option<Credits>,
    /// Not a call: a change to what its namespace has been given, and has spent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub moved: Option<MoneyMoved>,
    /// The Stripe customer that the account had at the time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub customer: Option<String>,
    /// Its credits did not come out of the balance.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub postpaid: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub surface: Option<Surface>,
    /// The OAuth client that made the call.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub charge: Option<Box<ApiCharge>>,
    /// Its credits are only the price, and were paid on a rail.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub payment: Option<Box<PaidBy>>,
    /// Not a call that was sold here, but one that the relay made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub relay: Option<Box<RelayUse>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct PaidBy {
    pub rail: RailName,
    pub payer: Option<String>,
    /// The transaction, or the payment intent, if the money has moved.
    pub receipt: Option<String>,
}

/// What a developer said of a charge made through the billing API.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ApiCharge {
    pub kind: OperationType,
    pub operation_id: String,
    pub metadata: serde_json::Map<String, serde_json::Value>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum OperationType {
    Tool,
    Resource,
    Prompt,
}

impl OperationType {
    /// The type of the operation that a usage event names.
    pub fn of(operation: &str) -> Self {
        match operation.split_once('/') {
            Some(("resources", _)) => Self::Resource,
            Some(("prompts", _)) => Self::Prompt,
            _ => Self::Tool,
        }
    }

    pub fn name(self) -> &'static str {
        ["tool", "resource", "prompt"][self as usize]
    }

    /// The name that the gate would log the same work under.
    pub fn operation(self, id: &str) -> &str {
        [id, "resources/read", "prompts/get"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Surface {
    #[default]
    Mcp,
    Rest,
    /// The billing API.
    Api,
}

impl Surface {
    /// Most events are of MCP, so they omit the field.
    pub fn unless_mcp(self) -> Option<Self> {
        (self != Self::Mcp).then_some(self)
    }
}

/// Whose call it is. It is stored as a pair.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "(AccountId, KeyId)", into = "(AccountId, KeyId)")]
pub struct Payer {
    pub account: AccountId,
    /// All zeros if the account's user called, with no key.
    pub key: KeyId,
}

impl From<(AccountId, KeyId)> for Payer {
    fn from((account, key): (AccountId, KeyId)) -> Self {
        Self { account, key }
    }
}

impl From<Payer> for (AccountId, KeyId) {
    fn from(payer: Payer) -> Self {
        (payer.account, payer.key)
    }
}

/// A change to an account's totals that no call explains. It is stored as a pair.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "[i64; 2]", into = "[i64; 2]")]
pub struct MoneyMoved {
    pub funded: i64,
    pub spent: i64,
}

impl From<[i64; 2]> for MoneyMoved {
    fn from([funded, spent]: [i64; 2]) -> Self {
        Self { funded, spent }
    }
}

impl From<MoneyMoved> for [i64; 2] {
    fn from(moved: MoneyMoved) -> Self {
        [moved.funded, moved.spent]
    }
}

/// The order is part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Ok,
    Error,
    Denied,
    RateLimited,
    PaymentRequired,
}

impl Status {
    pub fn was_allowed(self) -> bool {
        matches!(self, Self::Ok | Self::Error)
    }

    const ALL: [Self; 5] =
        [Self::Ok, Self::Error, Self::Denied, Self::RateLimited, Self::PaymentRequired];
}

impl UsageEvent {
    /// Stands for any operation whose name is not worth keeping.
    pub const OTHER: &'static str = "other";

    /// Callers choose the name, so it is cut to the longest that MCP allows a tool.
    const MAX_OPERATION_BYTES: usize = 128;
    const MAX_REASON_BYTES: usize = 256;

    const NO_PAYER: Payer = Payer { account: AccountId([0; ID_BYTES]), key: KeyId([0; ID_BYTES]) };

    pub fn new(payer: Option<Payer>, operation: &str, status: Status, at: Time) -> Self {
        Self {
            id: Uuid::new_v4(),
            at,
            payer,
            operation: operation[..operation.floor_char_boundary(Self::MAX_OPERATION_BYTES)].into(),
            status,
            credits: Credits::ZERO,
            ms: 0,
            extra: OptionalFields::default(),
        }
    }

    pub fn because(mut self, reason: Option<&str>) -> Self {
        self.extra.reason =
            reason.map(|text| text[..text.floor_char_boundary(Self::MAX_REASON_BYTES)].into());
        self
    }

    pub fn money_moved(account: AccountId, moved: MoneyMoved, at: Time) -> Self {
        let extra =
            OptionalFields { count: Some(0), moved: Some(moved), ..OptionalFields::default() };
        Self {
            extra,
            ..Self::new(Some(Payer { account, key: KeyId::default() }), "", Status::Ok, at)
        }
    }

    /// Whether it is a call that was sold or refused here, and not another kind of event in the
    /// same log.
    pub fn is_call(&self) -> bool {
        self.extra.moved.is_none() && self.extra.relay.is_none()
    }

    /// What it adds to the credits spent.
    pub fn net_credits(&self) -> i64 {
        self.credits.signed() - self.extra.refunded.unwrap_or_default().signed()
    }

    /// The reason without its figures.
    pub fn short_reason(&self) -> Option<&str> {
        self.extra.reason.as_deref()?.split(": ").next()
    }

    pub fn count(&self) -> u64 {
        self.extra.count.unwrap_or(1)
    }

    /// Binary, because every byte of it passes through Lua on every call.
    pub fn pack(&self, log: &mut Vec<u8>) {
        let Payer { account, key } = self.payer.unwrap_or(Self::NO_PAYER);
        let has_extra = self.extra != OptionalFields::default();
        let extra =
            has_extra.then(|| serde_json::to_vec(&self.extra).ok()).flatten().unwrap_or_default();
        for bytes in [&self.id.as_bytes()[..], &account.0, &key.0] {
            log.put_slice(bytes);
        }
        log.put_int_le(self.at.millis(), 7);
        log.put_uint_le(self.credits.get(), 7);
        log.put_u32_le(self.ms);
        log.put_u8(self.status as u8);
        for bytes in [self.operation.as_bytes(), &extra] {
            log.put_u16_le(bytes.len() as u16);
            log.put_slice(bytes);
        }
    }

    pub fn unpack_all(mut log: &[u8]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || Self::unpack(&mut log))
    }

    fn unpack(log: &mut &[u8]) -> Option<Self> {
        let id = Uuid::from_u128(log.try_get_u128().ok()?);
        let mut next_id = || log.split_off(..ID_BYTES)?.try_into().ok();
        let payer = Some(Payer { account: AccountId(next_id()?), key: KeyId(next_id()?) })
            .filter(|payer| *payer != Self::NO_PAYER);
        let at = Time::from_millis(log.try_get_int_le(7).ok()?);
        let credits = Credits::new(log.try_get_uint_le(7).ok()?).ok()?;
        let ms = log.try_get_u32_le().ok()?;
        let status = *Status::ALL.get(usize::from(log.try_get_u8().ok()?))?;
        let mut next_text = || {
            let length = usize::from(log.try_get_u16_le().ok()?);
            str::from_utf8(log.split_off(..length)?).ok()
        };
        let operation = next_text()?.into();
        let extra = next_text()?;
        let extra = if extra.is_empty() {
            OptionalFields::default()
        } else {
            serde_json::from_str(extra).ok()?
        };
        Some(Self { id, at, payer, operation, status, credits, ms, extra })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn events_come_back_from_the_log_as_they_went_in() {
        let payer = Some(Payer { account: AccountId::random(), key: KeyId::random() });
        let served = UsageEvent {
            credits: Credits::MAX,
            ms: 7,
            ..UsageEvent::new(payer, &"é".repeat(99), Status::Ok, Time::MAX)
        };
        let refused = UsageEvent::new(None, "", Status::PaymentRequired, Time::default())
            .because(Some(&"\"".repeat(99_999)));
        let events = [served, refused];
        let mut log = Vec::new();

        events.iter().for_each(|event| event.pack(&mut log));

        assert_eq!(UsageEvent::unpack_all(&log).collect::<Vec<_>>(), events);
        assert_eq!(UsageEvent::unpack_all(&log[..log.len() - 1]).count(), 1);
    }
}
