//! Lets plugins price a call, and allow or refuse it before and after the rules have.

use std::sync::Arc;

use serde_json::Value;

use super::authorizer::Authorizer;
use super::decision::Decision;
use super::error::{MeterError, Refused};
use super::item::{CallKind, Item, price_all};
use super::payment_sources::PaymentSources;
use super::request::MeterRequest;
use crate::accounts::Caller;
use crate::mcp::json::Json;
use crate::model::credits::Credits;
use crate::model::pricing::ToolPricing;
use crate::model::refusal::Refusal;
use crate::model::rules::Rules;
use crate::model::terms::Terms;
use crate::plugin::{self, Plugins};
use crate::store;

pub struct PluginGate {
    plugins: Arc<Plugins>,
    authorizer: Arc<Authorizer>,
    payment_sources: Arc<PaymentSources>,
}

/// What a plugin cannot be shown must not get past it, so this fails with a refusal.
pub fn parse_for_plugins(text: &str) -> Result<Value, Refusal> {
    serde_json::from_str(text)
        .map_err(|_| Refusal::Plugin("the message is not one that plugins can read".into()))
}

pub fn describe_for_plugins(
    caller: Option<&Caller>,
    tool: &str,
    arguments: Option<&Json>,
) -> Result<Arc<plugin::Call>, Refusal> {
    let arguments = arguments.filter(|arguments| !arguments.is_null()).map_or("{}", Json::text);
    Ok(Arc::new(plugin::Call {
        tool_name: tool.into(),
        arguments: parse_for_plugins(arguments)?,
        account_id: caller.map(|caller| caller.account().id.to_string()),
        namespace: caller.map(|caller| caller.account().namespace.to_string()),
    }))
}

impl PluginGate {
    /// `None` if there are no plugins.
    pub fn new(
        plugins: Arc<Plugins>,
        authorizer: &Arc<Authorizer>,
        payment_sources: &Arc<PaymentSources>,
    ) -> Option<Self> {
        (!plugins.is_empty()).then(|| Self {
            plugins,
            authorizer: authorizer.clone(),
            payment_sources: payment_sources.clone(),
        })
    }

    pub async fn decide<'a>(
        &self,
        terms: &Terms,
        request: &MeterRequest,
        items: &'a mut [Item],
        kind: CallKind,
    ) -> Result<Decision<'a>, MeterError> {
        let caller = self.usable_caller(request).await?;
        let describe = |item: &Item| {
            describe_for_plugins(caller.as_ref(), &item.operation, item.arguments.as_ref())
        };
        let calls: Vec<_> = items.iter().map(describe).collect::<Result<_, _>>()?;
        let rules = Caller::rules_of(caller.as_ref(), terms);

        let mut refused = None;
        let mut allowed = 0;
        for (index, (item, call)) in items.iter_mut().zip(&calls).enumerate() {
            match self.before_gate(rules, item, call).await {
                Ok(is_allowed) => allowed += usize::from(is_allowed),
                Err(refusal) => refused = refused.or(Some(Refused { index, ..refusal.into() })),
            }
        }
        let items = &*items;
        let decision = if refused.is_some() || allowed == items.len() {
            let mut remaining = None;
            if refused.is_some() && caller.is_some() {
                let credential = request.credential.as_ref();
                let probe =
                    self.authorizer.authorize(terms, request, credential, &[], CallKind::Free);
                remaining = probe.await.ok().and_then(|probed| probed.remaining);
            }
            let priced = price_all(rules, items, kind);
            Decision { priced, refused, remaining, caller: caller.clone(), ..Decision::default() }
        } else {
            let mut decision = self.payment_sources.decide(terms, request, items, kind).await?;
            self.after_gate(&mut decision, &calls).await;
            decision
        };
        if let Some(refused) = &decision.refused {
            let reason = refused.refusal.to_string();
            for call in &calls {
                self.plugins.on_deny(call, &reason).await;
            }
        }
        Ok(decision)
    }

    /// A plugin may allow a call that no charge will follow, so the caller is proven current here.
    async fn usable_caller(&self, request: &MeterRequest) -> store::Result<Option<Caller>> {
        let Authorizer { callers, ledger, clock, .. } = &*self.authorizer;
        let caller = match &request.credential {
            Some(credential) if ledger.is_store_up() => {
                callers.identify_current(credential).await?
            }
            Some(credential) => callers.identify(credential).await?,
            None => None,
        };
        Ok(caller.filter(|caller| caller.check_usable(clock.now()).is_ok()))
    }

    /// Sets the item's price, and says whether a plugin has allowed it in place of the rules.
    async fn before_gate(
        &self,
        rules: Rules<'_>,
        item: &mut Item,
        call: &Arc<plugin::Call>,
    ) -> Result<bool, Refusal> {
        let usual = item.price(rules, CallKind::Paid);
        let decided = self.plugins.before_gate(call).await?;
        let price = match &decided {
            Some(decision) => Some(decision.refusal().map_or(Ok(Credits::ZERO), Err)?),
            None => self.plugins.price(call, usual.price).await?,
        };
        if let Some(price) = price {
            item.pricing = Some(ToolPricing {
                credits_per_call: Some(price),
                credits_per_kb_input: None,
                public: usual.pricing.public && price.is_zero(),
                ..usual.pricing
            });
        }
        Ok(decided.is_some())
    }

    /// A batch is refused if any of its calls is, and a refusal is lifted only for all of them.
    async fn after_gate(&self, decision: &mut Decision<'_>, calls: &[Arc<plugin::Call>]) {
        let reason = decision.refused.as_ref().map(|refused| refused.refusal.to_string());
        let by_rules = plugin::Decision { allowed: reason.is_none(), reason };
        let mut allowed = 0;
        for (index, call) in calls.iter().enumerate() {
            let refusal = match self.plugins.after_gate(call, by_rules.clone()).await {
                Ok(None) => continue,
                Ok(Some(changed)) => changed.refusal(),
                Err(refusal) => Some(refusal),
            };
            match refusal {
                Some(refusal) => return decision.refuse(Refused { index, ..refusal.into() }).await,
                None => allowed += 1,
            }
        }
        if allowed == calls.len()
            && let Some(lifted) = decision.refused.take()
            && lifted.refusal.is_about_the_key()
        {
            decision.caller = None;
        }
    }
}
