//! Plugins written in Lua 5.4, with no way to files or processes, and bounds on time and memory.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use mlua::chunk::ChunkMode;
use mlua::serde::SerializeOptions;
use mlua::{
    Function, HookTriggers, IntoLuaMulti, Lua, LuaOptions, LuaSerdeExt, StdLib, Table, Value,
    Variadic, VmState,
};
use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};

use super::{Call, Decision, Hook, HttpRequest, HttpResponse, Plugin, Result};
use crate::config::{PluginFile, text};
use crate::model::credits::Credits;

/// Time is counted in instructions, so that a busy machine does not fail a sound plugin.
const INSTRUCTIONS_PER_STEP: u32 = 10_000;
const MAX_STEPS_PER_HOOK: u32 = 1000;
const MAX_MEMORY_BYTES: usize = 64 << 20;
const BYTES_PER_VALUE: usize = 64;
const MAX_DEPTH: usize = 200;

/// The first four load code. With the others, code could outlive its time: by catching the error
/// that ends it, or in a finalizer.
const REMOVED_GLOBALS: [&str; 8] =
    ["load", "loadfile", "dofile", "require", "pcall", "xpcall", "setmetatable", "collectgarbage"];

pub struct LuaPlugin {
    lua: Lua,
    table: Table,
    steps: Arc<AtomicU32>,
    name: String,
    version: Option<String>,
    hooks: Vec<Hook>,
    is_required: bool,
}

impl LuaPlugin {
    pub fn load(file: &PluginFile) -> Result<Self> {
        let bytes = std::fs::read(&file.path)?;
        let steps = Arc::default();
        let stem = file.path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        let lua = sandbox(stem.clone(), Arc::clone(&steps))?;
        let chunk = lua
            .load(text::decode(&bytes)?.into_owned())
            .set_name(format!("={stem}"))
            .set_mode(ChunkMode::Text);
        let Value::Table(table) = chunk.call(())? else {
            return Err("it must return a table of hooks".into());
        };
        let mut hooks = Vec::new();
        for pair in table.pairs::<String, Value>() {
            let (name, value) = pair?;
            match Hook::ALL.into_iter().find(|hook| hook.name() == name) {
                Some(hook) if value.is_function() => hooks.push(hook),
                None if ["name", "version", "required"].contains(&name.as_str()) => {}
                _ => return Err(format!("{name} is not a hook, or not a function").into()),
            }
        }
        hooks.sort_by_key(|hook| *hook as u8);
        if hooks.is_empty() {
            return Err("it has no hook".into());
        }
        Ok(Self {
            name: table.get::<Option<String>>("name")?.unwrap_or(stem),
            version: table.get("version")?,
            is_required: file.is_required || table.get::<bool>("required")?,
            lua,
            table,
            steps,
            hooks,
        })
    }

    /// A JSON null is `json.null`, so that a message which passes through keeps its nulls.
    fn to_lua(&self, value: &impl Serialize) -> mlua::Result<Value> {
        self.lua.to_value_with(value, SerializeOptions::new().serialize_none_to_null(false))
    }

    fn call<T: DeserializeOwned>(
        &self,
        hook: Hook,
        arguments: impl IntoLuaMulti,
    ) -> Result<Option<T>> {
        self.steps.store(0, Ordering::Relaxed);
        match self.table.get::<Function>(hook.name())?.call(arguments)? {
            Value::Nil | Value::Boolean(false) => Ok(None),
            value => Ok(Some(from_lua(&self.lua, value)?)),
        }
    }

    fn call_for_effect(&self, hook: Hook, arguments: impl IntoLuaMulti) -> Result<()> {
        self.call::<IgnoredAny>(hook, arguments)?;
        Ok(())
    }
}

/// The size is checked first: a table may refer to one value many times, so that what is small in
/// Lua becomes huge when it is copied.
fn from_lua<T: DeserializeOwned>(lua: &Lua, value: Value) -> mlua::Result<T> {
    let mut bytes_left = MAX_MEMORY_BYTES;
    check_size(&value, 0, &mut bytes_left)?;
    lua.from_value(value)
}

fn check_size(value: &Value, depth: usize, bytes_left: &mut usize) -> mlua::Result<()> {
    let bytes = BYTES_PER_VALUE + value.as_string().map_or(0, |text| text.as_bytes().len());
    if bytes > *bytes_left || depth > MAX_DEPTH {
        return Err(mlua::Error::runtime("a value is too large or too deep"));
    }
    *bytes_left -= bytes;
    let Some(table) = value.as_table() else { return Ok(()) };
    table.for_each(|name: Value, value: Value| {
        check_size(&name, depth + 1, bytes_left)?;
        check_size(&value, depth + 1, bytes_left)
    })
}

fn sandbox(name: String, steps: Arc<AtomicU32>) -> mlua::Result<Lua> {
    let lua = Lua::new_with(
        StdLib::STRING | StdLib::TABLE | StdLib::MATH | StdLib::UTF8,
        LuaOptions::default(),
    )?;
    lua.set_memory_limit(MAX_MEMORY_BYTES)?;
    lua.set_hook(HookTriggers::new().every_nth_instruction(INSTRUCTIONS_PER_STEP), move |_, _| {
        if steps.fetch_add(1, Ordering::Relaxed) >= MAX_STEPS_PER_HOOK {
            return Err(mlua::Error::runtime("it ran for too long"));
        }
        Ok(VmState::Continue)
    })?;
    let globals = lua.globals();
    for name in REMOVED_GLOBALS {
        globals.set(name, Value::Nil)?;
    }
    globals.set("print", print_function(&lua, name)?)?;
    globals.set("json", json_library(&lua)?)?;
    Ok(lua)
}

/// A plugin's `print` writes to the log.
fn print_function(lua: &Lua, name: String) -> mlua::Result<Function> {
    let print = move |_: &Lua, values: Variadic<Value>| {
        let word = |value: &Value| Ok(format!("{:.2000}", value.to_string()?));
        let words = values.iter().take(100).map(word).collect::<mlua::Result<Vec<_>>>()?;
        tracing::info!(
            plugin = name,
            said = format!("{:.2000}", words.join(" ")),
            "a plugin printed"
        );
        Ok(())
    };
    lua.create_function(print)
}

fn json_library(lua: &Lua) -> mlua::Result<Table> {
    let json = lua.create_table()?;
    let encode = |lua: &Lua, value| Ok(from_lua::<serde_json::Value>(lua, value)?.to_string());
    let decode = |lua: &Lua, text: String| {
        serde_json::from_str::<serde_json::Value>(&text)
            .map_or(Ok(Value::Nil), |value| lua.to_value(&value))
    };
    json.set("encode", lua.create_function(encode)?)?;
    json.set("decode", lua.create_function(decode)?)?;
    json.set("null", lua.null())?;
    Ok(json)
}

impl Plugin for LuaPlugin {
    fn name(&self) -> &str {
        &self.name
    }

    fn hooks(&self) -> &[Hook] {
        &self.hooks
    }

    fn version(&self) -> Option<&str> {
        self.version.as_deref()
    }

    fn is_required(&self) -> bool {
        self.is_required
    }

    fn before_gate(&self, call: &Call) -> Result<Option<Decision>> {
        self.call(Hook::BeforeGate, self.to_lua(call)?)
    }

    fn transform_price(&self, call: &Call, base_price: u64) -> Result<Option<u64>> {
        let arguments =
            (&*call.tool_name, base_price, self.to_lua(&call.arguments)?, self.to_lua(call)?);
        Ok(self.call(Hook::TransformPrice, arguments)?.map(Credits::get))
    }

    fn after_gate(&self, call: &Call, decision: &Decision) -> Result<Option<Decision>> {
        self.call(Hook::AfterGate, (self.to_lua(call)?, self.to_lua(decision)?))
    }

    fn on_deny(&self, call: &Call, reason: &str) -> Result<()> {
        self.call_for_effect(Hook::OnDeny, (self.to_lua(call)?, reason))
    }

    fn before_tool_call(
        &self,
        call: &Call,
        request: &serde_json::Value,
    ) -> Result<Option<serde_json::Value>> {
        let context = self.to_lua(call)?;
        let request = self.to_lua(request)?;
        if let Some(context) = context.as_table() {
            context.set("request", &request)?;
        }
        self.call(Hook::BeforeToolCall, (context, request))
    }

    fn after_tool_call(
        &self,
        call: &Call,
        response: &serde_json::Value,
    ) -> Result<Option<serde_json::Value>> {
        self.call(Hook::AfterToolCall, (self.to_lua(call)?, self.to_lua(response)?))
    }

    fn on_request(&self, request: &HttpRequest) -> Result<Option<HttpResponse>> {
        self.call(Hook::OnRequest, self.to_lua(request)?)
    }

    fn on_start(&self) -> Result<()> {
        self.call_for_effect(Hook::OnStart, ())
    }

    fn on_stop(&self) -> Result<()> {
        self.call_for_effect(Hook::OnStop, ())
    }
}
