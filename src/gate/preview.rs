//! What a request would cost, without making it.

use bytes::Bytes;
use schemars::JsonSchema;
use serde::Serialize;

use super::charge::{Weight, price, total};
use super::dispatch::{items_of, weigh};
use super::{Gate, batch};
use crate::accounts::Caller;
use crate::mcp::json::Object;
use crate::mcp::message::Request;
use crate::mcp::method;
use crate::model::credits::Credits;
use crate::model::rules::Rules;

#[derive(Serialize, JsonSchema)]
pub struct Preview {
    /// Null if the request is not metered.
    pub cost: Option<Credits>,
    /// Why the caller's rules would refuse it. Balances and limits are not looked at.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refusal: Option<String>,
}

impl Gate {
    pub fn preview(&self, caller: Option<&Caller>, message: Bytes) -> Result<Preview, String> {
        let fields =
            Object::from_bytes(message).map_err(|_| "The message must be a JSON object")?;
        let name = fields.str("method").ok_or("method: is missing")?;
        let (request, terms) =
            (Request::new(0, &name, fields.object("params").unwrap_or_default()), self.terms());
        let calls = (name == method::CALL_BATCH)
            .then(|| batch::read(&request, self.limits.batch_calls))
            .transpose();
        let items = calls
            .and_then(|calls| Ok(items_of(&terms, &request, calls.as_deref())?))
            .map_err(|fault| fault.into_error().1.message)?;

        let (rules, weight) = (
            caller.map_or(Rules::without_key(&terms), |caller| caller.rules(&terms)),
            weigh(&terms, &name),
        );
        let priced: Vec<_> = items.iter().map(|item| price(rules, item, weight)).collect();
        let barred = items
            .iter()
            .filter(|item| item.is_tool)
            .find_map(|item| rules.check_tool(&item.operation).err());
        Ok(Preview {
            cost: (weight == Weight::Paid).then(|| total(&priced)),
            refusal: barred.map(|refusal| refusal.to_string()),
        })
    }
}
