//! What a caller who has not paid is told.

use serde_json::Value;

use super::mpp_challenge::MppChallenge;

/// How to pay, on each rail that can take the sale.
#[derive(Debug, Default)]
pub struct Challenge {
    pub x402_v1: Option<Value>,
    pub x402_v2: Option<Value>,
    pub mpp: Option<MppChallenge>,
    /// What was wrong with the payment that was sent, if one was.
    pub proof_error: Option<ProofError>,
}

#[derive(Clone, Debug)]
pub struct ProofError {
    /// One of MPP's types of problem.
    pub problem: &'static str,
    pub detail: String,
}

impl ProofError {
    pub const MALFORMED: &'static str = "malformed-credential";

    pub(super) fn new(problem: &'static str, detail: impl std::fmt::Display) -> Self {
        Self { problem, detail: format!("{:.300}", detail.to_string()) }
    }
}

impl Challenge {
    pub fn error(&self) -> &str {
        self.proof_error.as_ref().map_or("Payment required", |failure| &failure.detail)
    }
}
