//! The `Stripe-Signature` header.

use ring::hmac;

use crate::model::secret::Secret;
use crate::model::time::Time;

const TOLERANCE_SECONDS: u64 = 300;

/// While Stripe rolls a secret it signs with both, so any one signature will do.
pub fn check_signature(
    header: &str,
    body: &[u8],
    secret: &Secret,
    now: Time,
) -> Result<(), &'static str> {
    let values =
        |wanted| header.split(',').filter_map(move |part| part.trim().strip_prefix(wanted));
    let time =
        values("t=").next().ok_or("The Stripe-Signature header is missing or has no time")?;
    let key = hmac::Key::new(hmac::HMAC_SHA256, secret.expose().as_bytes());
    let signed = [time.as_bytes(), b".", body].concat();
    let mut signatures = values("v1=").filter_map(|signature| hex::decode(signature).ok()).take(16);
    if !signatures.any(|signature| hmac::verify(&key, &signed, &signature).is_ok()) {
        return Err("Invalid signature");
    }
    let is_recent =
        time.parse().is_ok_and(|time: i64| time.abs_diff(now.second()) <= TOLERANCE_SECONDS);
    is_recent.then_some(()).ok_or("The signature's time is more than 5 minutes from ours")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_signature_holds_for_its_own_body_and_five_minutes() {
        let signature = "8e592cdd14d5abcfca2d98925d5b89177aa4331a92facc0e96493db4f54fa0a5";
        let passes = |scheme: &str, body: &str, late: i64| {
            let header = format!("t=1700000000,v1=00,{scheme}={signature}");
            let now = Time::from_millis((1_700_000_000 + late) * 1000);
            check_signature(&header, body.as_bytes(), &"whsec_abc".to_owned().into(), now).is_ok()
        };
        let body = r#"{"id":"evt_1","object":"event"}"#;

        assert!(passes("v1", body, 300));
        assert_eq!(
            [
                passes("v1", body, 301),
                passes("v1", body, -301),
                passes("v0", body, 0),
                passes("v1", "{}", 0)
            ],
            [false; 4]
        );
    }
}
