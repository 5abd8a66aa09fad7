//! The settings for taking money.

use std::sync::Arc;

use url::Url;

use super::fields::Fields;
use super::flags::Flags;
use crate::model::credits::Credits;
use crate::model::dollars::{CreditValue, Dollars};
use crate::model::secret::Secret;
use crate::net::{Outbound, Stripe};

#[derive(Clone, Debug, PartialEq)]
pub struct StripeSettings {
    pub api_key: Option<Secret>,
    /// It replaces the URL of Stripe's own API.
    pub api_url: Option<Url>,
    pub webhook_secret: Option<Secret>,
    pub packs: Vec<Pack>,
    /// Where Checkout sends a customer back to, if not the portal.
    pub return_url: Option<Url>,
}

/// Credits that are sold together.
#[derive(Clone, Debug, PartialEq)]
pub struct Pack {
    pub id: String,
    pub name: String,
    pub credits: Credits,
    pub price: PackPrice,
}

#[derive(Clone, Debug, PartialEq)]
pub enum PackPrice {
    Dollars(Dollars),
    /// The id of a one-off price.
    InStripe(String),
}

impl StripeSettings {
    pub fn client(&self, outbound: &Arc<Outbound>) -> Option<Stripe> {
        let url = self.api_url.clone().or(Url::parse("https://api.stripe.com").ok())?;
        Some(Stripe { outbound: outbound.clone(), url, key: self.api_key.clone()? })
    }
}

pub(super) fn read_stripe(
    file: &mut Fields<'_>,
    flags: &Flags,
    credit_value: CreditValue,
) -> StripeSettings {
    let api_key = file.secret("stripeApiKey", &flags.stripe_api_key);
    if api_key.as_ref().is_some_and(|key| !key.fits_a_header()) {
        file.error("stripeApiKey", "Must be visible ASCII with no spaces.");
    }
    let webhook_secret = file.secret("stripeWebhookSecret", &flags.stripe_secret);
    let packs: Vec<_> = file
        .items("creditPacks")
        .into_iter()
        .filter_map(|fields| read_pack(fields, credit_value))
        .collect();
    if !packs.is_empty() && (api_key.is_none() || webhook_secret.is_none()) {
        file.error(
            "creditPacks",
            "Needs stripeApiKey to take a payment, and stripeWebhookSecret to credit it.",
        );
    }
    let is_repeat =
        |index: usize| packs[..index].iter().any(|earlier| earlier.id == packs[index].id);
    if (0..packs.len()).any(is_repeat) {
        file.error("creditPacks", "Two packs have the same id.");
    }
    let api_url = file.url("stripeApiUrl", &None).map(|url| url.0);
    let return_url = file.url("checkoutReturnUrl", &None).map(|url| url.0);
    StripeSettings { api_key, api_url, webhook_secret, packs, return_url }
}

fn read_pack(mut fields: Fields<'_>, credit_value: CreditValue) -> Option<Pack> {
    let id = fields.take("id");
    let name = fields.take("name");
    let credits = fields.take::<Credits>("credits");
    let price_id = fields.take("priceId");
    let dollars = fields.take::<Dollars>("priceUsd");
    let credits = fields.required("credits", credits.filter(|credits| !credits.is_zero()))?;
    let dollars = dollars.unwrap_or(credit_value.of(credits.signed()));
    if price_id.is_none() && dollars.in_units(2).is_none_or(|cents| cents == 0) {
        fields.error(
            "priceUsd",
            format_args!("Must be a whole number of cents above 0, and is ${dollars}."),
        );
    }
    Some(Pack {
        id: id.unwrap_or(credits.to_string()),
        name: name.unwrap_or(format!("{credits} credits")),
        price: price_id.map_or(PackPrice::Dollars(dollars), PackPrice::InStripe),
        credits,
    })
}
