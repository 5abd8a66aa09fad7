//! Paying for one call, with no account. Each rail speaks its protocol; the [`PaymentProcessor`] does the rest.

mod attempt;
mod mpp;
mod processor;
mod x402;

use base64::Engine;
use base64::alphabet::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use http::HeaderMap;
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use self::attempt::Attempt;
pub use self::mpp::MppChallenge;
pub use self::processor::{Paid, PaymentProcessor};
use crate::model::account::Account;
use crate::model::credits::Credits;
use crate::model::dollars::Dollars;
use crate::model::ids::AccountId;
use crate::model::pricing::{RailName, Rails};
use crate::model::time::Time;
use crate::store::StoreError;

#[async_trait::async_trait]
trait Rail: Send + Sync {
    fn name(&self) -> RailName;

    /// For `/pricing`.
    fn describe(&self) -> Value;

    /// Whether the money moves before the call runs, whatever the sale says.
    fn collects_first(&self) -> bool;

    /// Adds nothing if the price cannot be paid on this rail.
    fn offer(&self, sale: &Sale, challenge: &mut Challenge);

    /// The id that its claim would have, whether or not it is still good.
    fn identify(&self, proof: &Value) -> Option<String>;

    /// Checks a payment against our own offer, as far as that can be done with no request.
    fn read(&self, proof: &Value, sale: &Sale) -> Result<Claim, Failure>;

    async fn verify(&self, claim: &Claim) -> Result<(), Setback>;

    /// It can be repeated, and moves the money once.
    async fn collect(&self, claim: &Claim) -> Result<Receipt, Setback>;

    async fn give_back(&self, receipt: &Receipt) -> Result<(), Setback>;
}

/// What is being paid for.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Sale {
    pub operation: String,
    /// The URL that a challenge names.
    pub resource: String,
    pub price: Dollars,
    /// The buyer's, if they have one.
    pub account: Option<AccountId>,
    /// The account that a budget session is, and its credits.
    pub opens: Option<(Account, Credits)>,
    #[serde(skip)]
    pub rails: Rails,
    #[serde(skip)]
    pub settles_first: bool,
    /// Whether `Authorization` is taken up by a key.
    #[serde(skip)]
    pub has_bearer: bool,
}

/// A payment as it was sent. It is null if it could not be decoded.
#[derive(Clone)]
pub struct Proof(pub RailName, pub Value);

/// A payment that fits our offer.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Claim {
    rail: RailName,
    /// The same for every spelling of one payment.
    id: String,
    payer: Option<String>,
    amount: u64,
    currency: String,
    /// After this, it could not be used again in any case.
    valid_until: Time,
    /// What the facilitator or Stripe is sent.
    request: Value,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Receipt {
    pub rail: RailName,
    /// The transaction, or the payment intent.
    pub reference: String,
    /// As the buyer is sent it.
    pub body: Value,
}

/// How to pay.
#[derive(Debug, Default)]
pub struct Challenge {
    pub x402_v1: Option<Value>,
    pub x402_v2: Option<Value>,
    pub mpp: Option<MppChallenge>,
    /// What was wrong with the payment that was sent, if one was.
    pub failure: Option<Failure>,
}

#[derive(Clone, Debug)]
pub struct Failure {
    /// One of MPP's types of problem.
    pub problem: &'static str,
    pub detail: String,
}

#[derive(Debug, thiserror::Error)]
enum Setback {
    #[error("{0}")]
    Refused(String),
    /// Nothing was done.
    #[error("{0}")]
    NotNow(String),
    #[error("{0}")]
    Unknown(String),
}

/// Only the first invites another payment.
#[derive(Debug, thiserror::Error)]
pub enum PayError {
    #[error("{}", .0.error())]
    Refused(Box<Challenge>),
    #[error("This payment is being dealt with under {0}; do not pay again")]
    InProgress(String),
    #[error(
        "It is not known whether the payment went through. It is kept as {0}; do not pay again"
    )]
    Unknown(String),
    #[error("The payment could not be checked or collected; nothing was charged")]
    Unavailable,
}

/// What became of the call that was paid for.
#[derive(Clone, Copy, PartialEq)]
pub enum Delivery {
    Served,
    /// The server answered with an error.
    Failed,
    /// The buyer got no answer from the server.
    Unserved,
}

impl From<StoreError> for PayError {
    fn from(error: StoreError) -> Self {
        tracing::warn!(%error, "a payment is turned away");
        Self::Unavailable
    }
}

impl PayError {
    pub fn reason(&self) -> &'static str {
        match self {
            Self::Refused(_) => "payment_required",
            Self::InProgress(_) => "payment_in_progress",
            Self::Unknown(_) => "payment_outcome_unknown",
            Self::Unavailable => "payment_unavailable",
        }
    }
}

impl Failure {
    pub const MALFORMED: &'static str = "malformed-credential";

    fn new(problem: &'static str, detail: impl std::fmt::Display) -> Self {
        Self { problem, detail: format!("{:.300}", detail.to_string()) }
    }
}

impl Challenge {
    pub fn error(&self) -> &str {
        self.failure.as_ref().map_or("Payment required", |failure| &failure.detail)
    }
}

impl Proof {
    pub fn in_headers(headers: &HeaderMap) -> Option<Self> {
        let of_x402 =
            ["payment-signature", "x-payment"].into_iter().find_map(|name| headers.get(name));
        let mut lines = ["payment-authorization", "authorization"]
            .into_iter()
            .flat_map(|name| headers.get_all(name));
        let of_mpp = lines.find_map(|line| {
            line.as_bytes()
                .split_at_checked(8)
                .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"payment "))
        });
        let of_x402 = of_x402.map(|value| Self(RailName::X402, decode(value.as_bytes())));
        of_x402.or(of_mpp.map(|(_, credential)| Self(RailName::Mpp, decode(credential))))
    }
}

/// JSON in base64 of either alphabet, padded or not. Null if it is anything else.
pub fn decode(text: &[u8]) -> Value {
    const LENIENT: GeneralPurpose = GeneralPurpose::new(
        &STANDARD,
        GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
    );
    let standard = String::from_utf8_lossy(text.trim_ascii()).replace('-', "+").replace('_', "/");
    LENIENT
        .decode(standard)
        .ok()
        .and_then(|json| serde_json::from_slice(&json).ok())
        .unwrap_or_default()
}
