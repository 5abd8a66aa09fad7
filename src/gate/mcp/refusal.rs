//! A refusal as a JSON-RPC response, in each of the forms that clients expect.

use serde::Serialize;

use crate::gate::error::refusal_message;
use crate::mcp::json::{Json, Object};
use crate::mcp::message::RpcError;
use crate::mcp::{code, method};
use crate::metering::Refused;
use crate::model::credits::Credits;
use crate::model::refusal::Refusal;
use crate::model::terms::{DenialStyle, Signup};
use crate::payments::rails::{Challenge, ProofError};

/// Where a result carries an x402 challenge.
#[derive(Clone, Copy, PartialEq)]
pub enum ChallengeForm {
    Text,
    /// In `structuredContent` as well. The TypeScript SDK throws if that does not fit the tool's
    /// `outputSchema`.
    Structured,
}

/// The part of a refusal that a program reads.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct RefusalData<'a> {
    reason: &'static str,
    credits_required: Credits,
    remaining_credits: Credits,
    #[serde(skip_serializing_if = "Option::is_none")]
    retry_after: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    failed_index: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    total_credits_required: Option<Credits>,
    pricing_url: &'static str,
    #[serde(flatten)]
    signup: Option<&'a Signup>,
}

impl<'a> RefusalData<'a> {
    pub fn of_call(refused: &'a Refused) -> Self {
        Self {
            reason: refused.refusal.reason(),
            credits_required: refused.required,
            remaining_credits: refused.remaining.and_then(|it| it.balance).unwrap_or_default(),
            retry_after: refused.retry_after,
            failed_index: None,
            total_credits_required: None,
            pricing_url: "/pricing",
            signup: refused.signup.as_deref(),
        }
    }

    fn of_batch(refused: &'a Refused) -> Self {
        Self {
            failed_index: Some(refused.index),
            total_credits_required: Some(refused.required),
            ..Self::of_call(refused)
        }
    }
}

/// A tool's result with `isError`, or else a JSON-RPC error.
pub fn render(
    refused: &Refused,
    method: &str,
    style: DenialStyle,
    form: ChallengeForm,
) -> Result<Object, RpcError> {
    let data = Json::of(&match method {
        method::CALL_BATCH => RefusalData::of_batch(refused),
        _ => RefusalData::of_call(refused),
    });
    if let Some(challenge) = &refused.challenge {
        return render_challenge(challenge, data, form);
    }
    let message = refusal_message(&refused.refusal);
    let code = match style {
        DenialStyle::Result if method == method::CALL_TOOL => {
            // A client would check `structuredContent` against the tool's schema, so the data
            // goes in `_meta`.
            let text = message + &advice(refused).unwrap_or_default();
            return Ok(error_result(&text, Object::default().with("paygate/denial", data)));
        }
        DenialStyle::Tollgate if refused.refusal.is_about_the_key() => code::TOLLGATE_UNAUTHORIZED,
        DenialStyle::Tollgate => code::TOLLGATE_PAYMENT_REQUIRED,
        _ => code::PAYMENT_REQUIRED,
    };
    Err(RpcError::new(code, message).with_data(data))
}

/// With x402 among the offers it is a tool's result, which both protocols' clients can read. With
/// MPP alone it is that protocol's own error.
fn render_challenge(
    challenge: &Challenge,
    data: Json,
    form: ChallengeForm,
) -> Result<Object, RpcError> {
    let mpp = Object::default()
        .with("httpStatus", 402)
        .with("challenges", Json::array(challenge.mpp.iter().map(Json::of)));
    let Some(x402) = challenge.x402_v2.as_ref().map(Json::of) else {
        return Err(mpp_error(challenge, mpp, &data));
    };
    let mut meta =
        Object::default().with("payments/challenge", x402.clone()).with("paygate/denial", data);
    if challenge.mpp.is_some() {
        meta.set("org.paymentauth/payment-required", mpp);
    }
    let result = error_result(x402.text(), meta);
    Ok(match form {
        ChallengeForm::Structured => result.with("structuredContent", x402),
        ChallengeForm::Text => result,
    })
}

fn mpp_error(challenge: &Challenge, mut fields: Object, data: &Json) -> RpcError {
    let code = match &challenge.proof_error {
        None => code::MPP_PAYMENT_REQUIRED,
        Some(ProofError { problem: ProofError::MALFORMED, detail }) => {
            return RpcError::invalid_params(detail);
        }
        Some(ProofError { problem, detail }) => {
            let failure = Object::default().with("reason", *problem).with("detail", &**detail);
            fields.set("failure", failure);
            code::MPP_PAYMENT_REFUSED
        }
    };
    for (name, value) in data.as_object().unwrap_or_default().iter() {
        fields.set(name, value.clone());
    }
    RpcError::new(code, challenge.error()).with_data(fields)
}

fn error_result(text: &str, meta: Object) -> Object {
    let text = Object::default().with("type", "text").with("text", text);
    Object::default()
        .with("content", Json::array([text.into()]))
        .with("isError", true)
        .with("_meta", meta)
}

/// Where to sign up or to pay, for a model to pass on.
fn advice(refused: &Refused) -> Option<String> {
    let Signup { signup_url, checkout_url, pricing_hint, .. } = refused.signup.as_deref()?;
    let hint = pricing_hint.as_ref().map(|hint| format!(" ({hint})")).unwrap_or_default();
    match refused.refusal {
        Refusal::MissingKey | Refusal::InvalidKey => {
            Some(format!(". Get a key at {signup_url}{hint}"))
        }
        Refusal::InsufficientCredits { .. } => {
            Some(format!(". Buy credits at {checkout_url}{hint}"))
        }
        _ => None,
    }
}
