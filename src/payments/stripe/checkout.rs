//! Opens the Stripe Checkout Sessions in which customers buy packs of credits.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::config::{Pack, PackPrice, Settings};
use crate::model::account::Account;
use crate::net::{Outbound, Stripe};
use crate::payments::error::{PurchaseError, Result};

pub struct Checkout {
    stripe: Stripe,
    packs: Vec<Pack>,
    return_url: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct CheckoutSession {
    id: String,
    /// Where the customer pays.
    url: String,
}

impl Checkout {
    pub fn new(settings: &Settings, outbound: &Arc<Outbound>) -> Option<Self> {
        let settings = &settings.stripe;
        let stripe = settings.client(outbound).filter(|_| !settings.packs.is_empty())?;
        let return_url = settings.return_url.as_ref().map(ToString::to_string);
        Some(Self { stripe, packs: settings.packs.clone(), return_url })
    }

    /// The id may be left out if there is only one pack.
    pub fn select_pack(&self, id: Option<&str>) -> Result<&Pack> {
        let packs = &self.packs;
        let Some(pack) = packs.iter().find(|pack| id.map_or(packs.len() == 1, |id| id == pack.id))
        else {
            let ids: Vec<_> = packs.iter().map(|pack| pack.id.as_str()).collect();
            return Err(PurchaseError::Invalid(format!("pack: must be one of {}", ids.join(", "))));
        };
        Ok(pack)
    }

    /// The customer returns to `portal_url`, unless the settings name another page.
    pub async fn open(
        &self,
        account: &Account,
        pack: &Pack,
        portal_url: String,
    ) -> Result<CheckoutSession> {
        let return_url = self.return_url.clone().unwrap_or(portal_url);
        let id = account.id.to_string();
        let credits = pack.credits.to_string();
        let mut form = vec![
            ("mode", "payment"),
            ("success_url", &return_url),
            ("cancel_url", &return_url),
            ("client_reference_id", &id),
            ("metadata[paygate_account_id]", &id),
            ("metadata[paygate_credits]", &credits),
            ("line_items[0][quantity]", "1"),
        ];
        let cents;
        match &pack.price {
            PackPrice::InStripe(price) => form.push(("line_items[0][price]", price)),
            PackPrice::Dollars(dollars) => {
                cents = dollars.in_units(2).unwrap_or_default().to_string();
                form.extend([
                    ("line_items[0][price_data][currency]", "usd"),
                    ("line_items[0][price_data][unit_amount]", &cents),
                    ("line_items[0][price_data][product_data][name]", &pack.name),
                ]);
            }
        }
        if let Some(customer) = account.stripe_customer_id.as_deref() {
            form.push(("customer", customer));
        } else if let Some(email) = &account.email {
            form.push(("customer_email", email.0.as_str()));
        }
        let idempotency_key = Uuid::new_v4().to_string();
        let headers = [("idempotency-key", idempotency_key.as_str())];
        self.stripe.post("/v1/checkout/sessions", &form, &headers).await.map_err(|error| {
            tracing::error!(%error, pack = pack.id, "could not open a Checkout Session");
            PurchaseError::CheckoutFailed
        })
    }
}
