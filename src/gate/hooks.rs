//! Where plugins have their say. None of this runs unless there is a plugin.

use std::sync::Arc;

use serde_json::Value;

use super::admission::{Admission, Decision};
use super::bill::Ending;
use super::charge::{Item, Weight, price};
use super::dispatch::items_of;
use super::reply::{Denial, Fault};
use super::{Gate, Inbound, tasks};
use crate::accounts::Caller;
use crate::mcp::json::{Json, Object};
use crate::mcp::message::{Request, Response};
use crate::mcp::{method, strict};
use crate::model::credits::Credits;
use crate::model::pricing::ToolPricing;
use crate::model::refusal::Refusal;
use crate::model::rules::Rules;
use crate::model::terms::Terms;
use crate::model::time::Time;
use crate::plugin::{self, Call, Hook};

/// What a plugin cannot be shown must not get past it.
fn read_for_plugins(text: &str) -> Result<Value, Denial> {
    serde_json::from_str(text).map_err(|_| {
        Denial::of(Refusal::Plugin("the message is not one that plugins can read".into()))
    })
}

fn describe(
    caller: Option<&Caller>,
    tool: &str,
    arguments: Option<&Json>,
) -> Result<Arc<Call>, Denial> {
    Ok(Arc::new(Call {
        tool_name: tool.into(),
        arguments: read_for_plugins(
            arguments.filter(|arguments| !arguments.is_null()).map_or("{}", Json::text),
        )?,
        account_id: caller.map(|caller| caller.account().id.to_string()),
        namespace: caller.map(|caller| caller.account().namespace.to_string()),
    }))
}

impl Gate {
    pub(super) async fn decide_with_plugins<'a>(
        &self,
        terms: &Terms,
        inbound: &Inbound,
        items: &'a mut [Item],
        weight: Weight,
    ) -> Result<Decision<'a>, Fault> {
        let plugins = &self.parts.plugins;
        let caller = match &inbound.credential {
            Some(credential) if self.parts.ledger.is_store_up() => {
                self.parts.directory.callers.identify_current(credential).await?
            }
            Some(credential) => self.parts.directory.callers.identify(credential).await?,
            None => None,
        };
        let caller = caller.filter(|caller| caller.check_usable(Time::now()).is_ok());
        let calls: Vec<_> = items
            .iter()
            .map(|item| describe(caller.as_ref(), &item.operation, item.arguments.as_ref()))
            .collect::<Result<_, _>>()?;
        let rules = caller.as_ref().map_or(Rules::without_key(terms), |caller| caller.rules(terms));

        let (mut denial, mut waved_through) = (None, 0);
        for (index, (item, call)) in items.iter_mut().zip(&calls).enumerate() {
            match self.consult(rules, item, call).await {
                Ok(is_waved_through) => waved_through += usize::from(is_waved_through),
                Err(refusal) => denial = denial.or(Some(Denial { index, ..Denial::of(refusal) })),
            }
        }
        let items = &*items;
        let decision = if denial.is_some() || waved_through == items.len() {
            let priced = items.iter().map(|item| price(rules, item, weight)).collect();
            let mut standing = None;
            if denial.is_some() && caller.is_some() {
                let look =
                    self.decide_for(terms, inbound, inbound.credential.as_ref(), &[], Weight::Free);
                standing = look.await.ok().and_then(|look| look.standing);
            }
            Decision { priced, denial, standing, caller: caller.clone(), ..Decision::default() }
        } else {
            let mut decision = self.decide(terms, inbound, items, weight).await?;
            self.review(&mut decision, &calls).await;
            decision
        };
        if let Some(denial) = &decision.denial {
            let reason = denial.refusal.to_string();
            for call in &calls {
                plugins.on_deny(call, &reason).await;
            }
        }
        Ok(decision)
    }

    /// Sets the item's price, and says whether a plugin has allowed it in place of the gate.
    async fn consult(
        &self,
        rules: Rules<'_>,
        item: &mut Item,
        call: &Arc<Call>,
    ) -> Result<bool, Refusal> {
        let (plugins, usual) = (&self.parts.plugins, price(rules, item, Weight::Paid));
        let decided = plugins.before_gate(call).await?;
        let price = match &decided {
            Some(decision) => Some(decision.refusal().map_or(Ok(Credits::ZERO), Err)?),
            None => plugins.price(call, usual.price).await?,
        };
        if let Some(price) = price {
            let public = usual.pricing.public && price.is_zero();
            item.pricing = Some(ToolPricing {
                credits_per_call: Some(price),
                credits_per_kb_input: None,
                public,
                ..usual.pricing
            });
        }
        Ok(decided.is_some())
    }

    /// A batch is refused if any of its calls is, and a refusal is lifted only for all of them.
    async fn review(&self, decision: &mut Decision<'_>, calls: &[Arc<Call>]) {
        let reason = decision.denial.as_ref().map(|denial| denial.refusal.to_string());
        let (own, mut lifted) = (plugin::Decision { allowed: reason.is_none(), reason }, 0);
        for (index, call) in calls.iter().enumerate() {
            let refusal = match self.parts.plugins.after_gate(call, own.clone()).await {
                Ok(changed) => match changed.map(|changed| changed.refusal()) {
                    Some(Some(refusal)) => refusal,
                    allowed => {
                        lifted += usize::from(allowed.is_some());
                        continue;
                    }
                },
                Err(refusal) => refusal,
            };
            return decision.overturn(Denial { index, ..Denial::of(refusal) }).await;
        }
        if lifted == calls.len()
            && let Some(denial) = decision.denial.take()
        {
            decision.caller.take_if(|_| denial.refusal.is_about_the_key());
        }
    }

    /// Lets the plugins change a request that has been let in. Money follows the tool that is called in the end.
    pub(super) async fn rewrite(
        &self,
        inbound: &Inbound,
        admission: &mut Admission,
        request: &mut Request,
        mut batch: Option<&mut [Object]>,
        admitted: &[Item],
        weight: Weight,
    ) -> Result<(), Fault> {
        let (plugins, id) = (&self.parts.plugins, request.reply_id());
        if plugins.has(Hook::AfterToolCall) {
            // A task's result would come back another way.
            tasks::forbid(request);
        }
        if !plugins.has(Hook::BeforeToolCall) {
            return Ok(());
        }
        let rewriting = async {
            for params in batch.as_deref_mut().unwrap_or(std::slice::from_mut(&mut request.params))
            {
                self.rewrite_call(admission.caller.as_ref(), id.clone(), params).await?;
            }
            Ok(items_of(&self.terms(), request, batch.as_deref())?)
        };
        match rewriting.await {
            Ok(items)
                if items.iter().zip(admitted).all(|(new, old)| new.operation == old.operation) => {}
            Ok(_) if admission.bill.is_paid_by_rail() => {
                admission.bill.settle_all(Ending::Rejected).await;
                return Err(Denial::of(Refusal::Plugin(
                    "the call was renamed after it was paid for".into(),
                ))
                .into());
            }
            Ok(mut items) => {
                admission.bill.withdraw().await;
                *admission = self
                    .admit(
                        inbound,
                        &mut items,
                        if weight.is_priced() { Weight::Repriced } else { weight },
                    )
                    .await?;
            }
            Err(fault) => {
                admission.bill.settle_all(Ending::Rejected).await;
                return Err(fault);
            }
        }
        Ok(())
    }

    async fn rewrite_call(
        &self,
        caller: Option<&Caller>,
        id: Json,
        params: &mut Object,
    ) -> Result<(), Fault> {
        let tool = self.naming.canonical(&params.str("name").unwrap_or_default()).into_owned();
        let request = Request::new(id, method::CALL_TOOL, params.clone()).to_text();
        let (call, request) =
            (describe(caller, &tool, params.get("arguments"))?, read_for_plugins(&request)?);
        if let Some(new) =
            self.parts.plugins.before_tool_call(&call, request).await.map_err(Denial::of)?
        {
            *params = Json::of(&new["params"]).as_object().unwrap_or_default();
            strict::check_params(params)?;
        }
        Ok(())
    }

    /// Lets the plugins change a tool's response, and says how the call then ends.
    pub(super) async fn rewrite_response(
        &self,
        caller: Option<&Caller>,
        server: usize,
        request: &Request,
        response: &mut Response,
        ending: Ending,
    ) -> Result<Ending, Fault> {
        if request.method != method::CALL_TOOL || !self.parts.plugins.has(Hook::AfterToolCall) {
            return Ok(ending);
        }
        let call =
            describe(caller, &self.operation(server, request), request.params.get("arguments"))?;
        let rewriting =
            self.parts.plugins.after_tool_call(&call, read_for_plugins(&response.to_text())?);
        if let Some(new) = rewriting.await.map_err(Denial::of)? {
            response.body = if new["error"].is_object() {
                Err(Json::of(&new["error"]))
            } else {
                Ok(Json::of(&new["result"]))
            };
        }
        Ok(if ending == Ending::Served && response.is_failure() {
            Ending::Rejected
        } else {
            ending
        })
    }
}
