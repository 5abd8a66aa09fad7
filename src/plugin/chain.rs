//! Runs the plugins in order, by each hook's embedded rule.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::Value;

use super::lua::LuaPlugin;
use super::threads::PluginThreads;
use super::{Call, Decision, Hook, HttpRequest, HttpResponse, Plugin};
use crate::config::PluginFile;
use crate::model::credits::Credits;
use crate::model::refusal::Refusal;

const THREADS_PER_PLUGIN: usize = 8;
const MAX_REASON_CHARS: usize = 200;

/// When a required plugin fails, the call is refused.
type Result<T> = std::result::Result<T, Refusal>;

pub struct Plugins(Vec<PluginThreads>);

#[derive(Serialize, JsonSchema)]
pub struct PluginInfo {
    name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    version: Option<String>,
    hooks: Vec<&'static str>,
    required: bool,
}

impl Decision {
    pub(crate) fn refusal(&self) -> Option<Refusal> {
        let reason = self.reason.as_deref().unwrap_or("no reason given");
        (!self.allowed).then(|| Refusal::Plugin(reason.chars().take(MAX_REASON_CHARS).collect()))
    }
}

impl Plugins {
    pub fn load(
        files: &[PluginFile],
        embedded: Vec<Arc<dyn Plugin>>,
    ) -> std::result::Result<Self, String> {
        let mut all = Vec::new();
        for file in files {
            let plugin = LuaPlugin::load(file)
                .map_err(|error| format!("{}: {error}", file.path.display()))?;
            // A Lua state runs one hook at a time.
            all.push(PluginThreads::start(Arc::new(plugin), 1));
        }
        all.extend(
            embedded.into_iter().map(|plugin| PluginThreads::start(plugin, THREADS_PER_PLUGIN)),
        );
        let started: std::io::Result<Vec<_>> = all.into_iter().collect();
        let plugins = Self(started.map_err(|error| error.to_string())?);
        let names: Vec<_> = plugins.0.iter().map(|threads| threads.plugin.name()).collect();
        match (0..names.len()).find(|index| names[..*index].contains(&names[*index])) {
            Some(index) => Err(format!("two plugins are named {:?}", names[index])),
            None => Ok(plugins),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn has(&self, hook: Hook) -> bool {
        self.implementing(hook).next().is_some()
    }

    pub fn list(&self) -> Vec<PluginInfo> {
        let listed = |PluginThreads { plugin, .. }: &PluginThreads| PluginInfo {
            name: plugin.name().into(),
            version: plugin.version().map(Into::into),
            hooks: plugin.hooks().iter().map(|hook| hook.name()).collect(),
            required: plugin.is_required(),
        };
        self.0.iter().map(listed).collect()
    }

    pub async fn before_gate(&self, call: &Arc<Call>) -> Result<Option<Decision>> {
        self.first_answer(Hook::BeforeGate, call.account_id.as_deref(), call, |plugin, call| {
            plugin.before_gate(call)
        })
        .await
    }

    pub async fn price(&self, call: &Arc<Call>, base: Credits) -> Result<Option<Credits>> {
        let invoke = move |plugin: &dyn Plugin, call: &Call| {
            Ok(plugin.transform_price(call, base.get())?.map(Credits::new).transpose()?)
        };
        self.first_answer(Hook::TransformPrice, call.account_id.as_deref(), call, invoke).await
    }

    pub async fn after_gate(
        &self,
        call: &Arc<Call>,
        decision: Decision,
    ) -> Result<Option<Decision>> {
        self.apply_in_order(Hook::AfterGate, call, decision, |plugin, call, decision| {
            plugin.after_gate(call, decision)
        })
        .await
    }

    pub async fn on_deny(&self, call: &Arc<Call>, reason: &str) {
        let account = call.account_id.as_deref();
        for threads in self.implementing(Hook::OnDeny) {
            let call = call.clone();
            let reason = reason.to_owned();
            let invoke = move |plugin: &dyn Plugin| plugin.on_deny(&call, &reason).map(Some);
            // The call is refused already, so a failure is only logged.
            let _ = run_hook(threads, Hook::OnDeny, account, invoke).await;
        }
    }

    pub async fn before_tool_call(
        &self,
        call: &Arc<Call>,
        request: Value,
    ) -> Result<Option<Value>> {
        let invoke = |plugin: &dyn Plugin, call: &Call, request: &Value| {
            let changed = plugin.before_tool_call(call, request)?;
            if changed.as_ref().is_some_and(|new| !new["params"]["name"].is_string()) {
                return Err("its request has no params.name".into());
            }
            Ok(changed)
        };
        self.apply_in_order(Hook::BeforeToolCall, call, request, invoke).await
    }

    pub async fn after_tool_call(
        &self,
        call: &Arc<Call>,
        response: Value,
    ) -> Result<Option<Value>> {
        let invoke = |plugin: &dyn Plugin, call: &Call, response: &Value| {
            let changed = plugin.after_tool_call(call, response)?;
            let is_empty = |new: &Value| !new["result"].is_object() && !new["error"].is_object();
            if changed.as_ref().is_some_and(is_empty) {
                return Err("its response has no result or error".into());
            }
            Ok(changed)
        };
        self.apply_in_order(Hook::AfterToolCall, call, response, invoke).await
    }

    pub async fn on_request(&self, request: HttpRequest) -> Result<Option<HttpResponse>> {
        self.first_answer(Hook::OnRequest, None, &Arc::new(request), |plugin, request| {
            plugin.on_request(request)
        })
        .await
    }

    pub async fn start(&self) -> Result<()> {
        for threads in self.implementing(Hook::OnStart) {
            run_hook(threads, Hook::OnStart, None, |plugin| plugin.on_start().map(Some)).await?;
        }
        Ok(())
    }

    pub async fn stop(&self) {
        for threads in self.implementing(Hook::OnStop).rev() {
            // A failure is logged, and must not keep the other plugins from stopping.
            let _ =
                run_hook(threads, Hook::OnStop, None, |plugin| plugin.on_stop().map(Some)).await;
        }
    }

    fn implementing(&self, hook: Hook) -> impl DoubleEndedIterator<Item = &PluginThreads> {
        self.0.iter().filter(move |threads| threads.plugin.hooks().contains(&hook))
    }

    /// Asks each plugin in turn, until one gives an answer.
    async fn first_answer<I: Send + Sync + 'static, T: Send + 'static>(
        &self,
        hook: Hook,
        account: Option<&str>,
        input: &Arc<I>,
        invoke: impl Fn(&dyn Plugin, &I) -> super::Result<Option<T>> + Copy + Send + 'static,
    ) -> Result<Option<T>> {
        for threads in self.implementing(hook) {
            let input = input.clone();
            let answer =
                run_hook(threads, hook, account, move |plugin| invoke(plugin, &input)).await?;
            if answer.is_some() {
                return Ok(answer);
            }
        }
        Ok(None)
    }

    /// Gives each plugin the value that the one before it made. Returns `None` if the value ends as
    /// it began, so that a message can pass byte for byte.
    async fn apply_in_order<T: Clone + PartialEq + Send + Sync + 'static>(
        &self,
        hook: Hook,
        call: &Arc<Call>,
        value: T,
        invoke: fn(&dyn Plugin, &Call, &T) -> super::Result<Option<T>>,
    ) -> Result<Option<T>> {
        let first = Arc::new(value);
        let mut last = first.clone();
        for threads in self.implementing(hook) {
            let account = call.account_id.as_deref();
            let call = call.clone();
            let value = last.clone();
            let changed =
                run_hook(threads, hook, account, move |plugin| invoke(plugin, &call, &value))
                    .await?;
            if let Some(changed) = changed {
                last = Arc::new(changed);
            }
        }
        Ok((last != first).then(|| Arc::unwrap_or_clone(last)))
    }
}

async fn run_hook<T: Send + 'static>(
    threads: &PluginThreads,
    hook: Hook,
    account: Option<&str>,
    invoke: impl FnOnce(&dyn Plugin) -> super::Result<Option<T>> + Send + 'static,
) -> Result<Option<T>> {
    threads.run(account, invoke).await.or_else(|error| {
        let plugin = threads.plugin.name();
        let error = format!("{:.500}", error.to_string());
        tracing::warn!(plugin, hook = hook.name(), error, "a plugin failed");
        if threads.plugin.is_required() {
            Err(Refusal::Plugin(format!("the required plugin {plugin} failed")))
        } else {
            Ok(None)
        }
    })
}
