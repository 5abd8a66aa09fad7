//! `Mcp-Param-*`: tool arguments that a schema asks to have mirrored in headers.

use http::{HeaderMap, HeaderName};

use super::headers::{PARAM_PREFIX, encode, mismatch, read};
use super::json::{Json, Object};
use super::message::RpcError;

/// Deeper properties are not looked at.
const MAX_DEPTH: usize = 16;

/// The mirrored arguments of one tool.
#[derive(Clone, Debug, Default)]
pub struct ParamHeaders {
    /// Each one's header, and its path in the arguments.
    arguments: Vec<(HeaderName, Vec<String>)>,
    pub has_bad_name: bool,
}

impl ParamHeaders {
    pub fn of(tool: &Object) -> Self {
        let mut mirrored = Self::default();
        if let Some(schema) =
            tool.get("inputSchema").filter(|schema| schema.text().contains("x-mcp-header"))
        {
            mirrored.collect(schema, &mut Vec::new());
        }
        mirrored
    }

    fn collect(&mut self, schema: &Json, path: &mut Vec<String>) {
        let Some(schema) = schema.as_object().filter(|_| path.len() <= MAX_DEPTH) else { return };
        let name = schema.str("x-mcp-header").map(|name| format!("{PARAM_PREFIX}{name}"));
        match name.map(HeaderName::try_from) {
            Some(Ok(header)) => self.arguments.push((header, path.clone())),
            Some(Err(_)) => self.has_bad_name = true,
            None => {}
        }
        for (name, property) in schema.object("properties").unwrap_or_default().iter() {
            path.push(name.into());
            self.collect(property, path);
            path.pop();
        }
    }

    /// Sets the headers, for a client that knows nothing of them.
    pub fn write(&self, arguments: Option<&Json>, headers: &mut HeaderMap) {
        for (header, path) in &self.arguments {
            match value_at(arguments, path) {
                Some(value) => {
                    headers.insert(header, encode(&value.as_str().unwrap_or(value.text().into())))
                }
                None => headers.remove(header),
            };
        }
    }

    /// Checks the headers, for a server that will not see them.
    pub fn check(&self, arguments: Option<&Json>, headers: &HeaderMap) -> Result<(), RpcError> {
        for (header, path) in &self.arguments {
            let agrees = match (value_at(arguments, path), read(headers, header)?) {
                (Some(value), Some(sent)) => match (value.as_str(), value.parse::<f64>()) {
                    (Some(text), _) => text == sent,
                    (None, Ok(number)) => sent.parse() == Ok(number),
                    (None, Err(_)) => value.text() == sent,
                },
                (value, sent) => value.is_none() && sent.is_none(),
            };
            if !agrees {
                return Err(mismatch(header));
            }
        }
        Ok(())
    }
}

fn value_at(arguments: Option<&Json>, path: &[String]) -> Option<Json> {
    arguments?.at(path).filter(|value| !value.is_null() && !value.text().starts_with(['{', '[']))
}
