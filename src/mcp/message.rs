//! JSON-RPC messages. Fields that the gate does not know are passed through unread.

use std::fmt::Display;

use bytes::Bytes;
use memchr::memmem;

use super::json::{Json, Object, write_field, write_string};

const ENVELOPE_PREFIX: &str = r#"{"jsonrpc":"2.0""#;

#[derive(Clone, Debug, PartialEq)]
pub enum Message {
    Request(Request),
    Response(Response),
}

/// A request or, with no id, a notification.
#[derive(Clone, Debug, PartialEq)]
pub struct Request {
    pub id: Option<Json>,
    pub method: String,
    pub params: Object,
    /// Whether `params` is written even when empty.
    has_params: bool,
    extra: Object,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Response {
    pub id: Json,
    /// The `result` or the `error`.
    pub body: Result<Json, Json>,
    extra: Object,
}

impl Message {
    /// Reads what a server sent. What clients send goes through [`super::strict`].
    pub fn parse(bytes: Bytes) -> Option<Self> {
        Self::from_object(Object::from_bytes(bytes).ok()?)
    }

    pub(super) fn from_object(mut fields: Object) -> Option<Self> {
        let non_null = |value: Option<Json>| value.filter(|value| !value.is_null());
        if fields.get("method").is_some() {
            let [_, id, method, written] =
                fields.remove_each(["jsonrpc", "id", "method", "params"]);
            let id = non_null(id);
            let method = method?.as_str()?.into_owned();
            let written = non_null(written);
            let params = written.as_ref().map_or(Some(Object::default()), Json::as_object)?;
            let has_params = written.is_some();
            return Some(Self::Request(Request { id, method, params, has_params, extra: fields }));
        }
        let [_, id, result, error] = fields.remove_each(["jsonrpc", "id", "result", "error"]);
        let body = non_null(error).map(Err).or(result.map(Ok))?;
        Some(Self::Response(Response { id: id.unwrap_or(Json::NULL), body, extra: fields }))
    }

    pub fn to_text(&self) -> String {
        match self {
            Self::Request(request) => request.to_text(),
            Self::Response(response) => response.to_text(),
        }
    }
}

impl Request {
    pub fn new(id: impl Into<Json>, method: &str, params: Object) -> Self {
        Self { id: Some(id.into()), ..Self::notification(method, params) }
    }

    pub fn notification(method: &str, params: Object) -> Self {
        Self {
            id: None,
            method: method.into(),
            params,
            has_params: false,
            extra: Object::default(),
        }
    }

    /// The id to answer with.
    pub fn reply_id(&self) -> Json {
        self.id.clone().unwrap_or(Json::NULL)
    }

    pub fn meta(&self, key: &str) -> Option<Json> {
        self.params.object("_meta")?.remove(key)
    }

    /// Takes a key out of the `_meta` of the params, and out of one beside them.
    pub fn take_meta(&mut self, key: &str) -> Option<Json> {
        let take = |fields: &mut Object| {
            fields.object("_meta")?.get(key)?;
            fields.edit("_meta", |meta| meta.remove(key))
        };
        take(&mut self.params).or(take(&mut self.extra)).filter(|value| !value.is_null())
    }

    /// Replaces a key of `_meta` if it is there, and returns what it held.
    pub fn replace_meta(&mut self, key: &str, new: impl FnOnce(&Json) -> Json) -> Option<Json> {
        let mut meta = self.params.object("_meta")?;
        let old = meta.set(key, new(meta.get(key)?));
        self.params.set("_meta", meta);
        old
    }

    pub fn to_text(&self) -> String {
        let mut out =
            begin_envelope(self.id.as_ref(), self.method.len() + self.params.size(), &self.extra);
        out.push_str(r#","method":"#);
        write_string(&mut out, &self.method);
        if self.has_params || !self.params.is_empty() {
            out.push_str(r#","params":"#);
            self.params.write(&mut out);
        }
        end_envelope(out, &self.extra)
    }
}

impl Response {
    pub fn result(id: Json, result: impl Into<Json>) -> Self {
        Self { id, body: Ok(result.into()), extra: Object::default() }
    }

    pub fn error(id: Json, error: RpcError) -> Self {
        Self { id, body: Err(error.into()), extra: Object::default() }
    }

    pub fn error_code(&self) -> Option<i64> {
        self.body.as_ref().err()?.at(&["code"])?.parse().ok()
    }

    pub fn result_object(&self) -> Option<Object> {
        self.body.as_ref().ok()?.as_object()
    }

    /// The result, parsed only if `word` occurs in it. Results can be large, and most are plain.
    pub fn result_mentioning(&self, word: &str) -> Option<Object> {
        let result = self.body.as_ref().ok()?;
        memmem::find(result.text().as_bytes(), word.as_bytes())?;
        result.as_object()
    }

    pub fn edit_result(&mut self, change: impl FnOnce(&mut Object)) {
        if let Some(mut result) = self.result_object() {
            change(&mut result);
            self.body = Ok(result.into());
        }
    }

    /// A JSON-RPC error, or a tool result with `isError`.
    pub fn is_failure(&self) -> bool {
        let flagged = |result: Object| result.get("isError").is_some_and(Json::is_true);
        self.body.is_err() || self.result_mentioning("\"isError\"").is_some_and(flagged)
    }

    pub fn to_text(&self) -> String {
        let (name, value) = match &self.body {
            Ok(result) => (r#","result":"#, result),
            Err(error) => (r#","error":"#, error),
        };
        let mut out = begin_envelope(Some(&self.id), value.text().len(), &self.extra);
        out.extend([name, value.text()]);
        end_envelope(out, &self.extra)
    }
}

fn begin_envelope(id: Option<&Json>, size: usize, extra: &Object) -> String {
    let mut out =
        String::with_capacity(size + extra.size() + id.map_or(0, |id| id.text().len()) + 64);
    out.push_str(ENVELOPE_PREFIX);
    if let Some(id) = id {
        out.extend([r#","id":"#, id.text()]);
    }
    out
}

fn end_envelope(mut out: String, extra: &Object) -> String {
    for (name, value) in extra.iter() {
        out.push(',');
        write_field(&mut out, name, value);
    }
    out.push('}');
    out
}

impl From<Request> for Message {
    fn from(request: Request) -> Self {
        Self::Request(request)
    }
}

impl From<Response> for Message {
    fn from(response: Response) -> Self {
        Self::Response(response)
    }
}

#[derive(Clone, Debug, PartialEq, serde::Serialize)]
pub struct RpcError {
    pub code: i64,
    pub message: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub data: Option<Json>,
}

impl RpcError {
    pub fn new(code: i64, message: impl Display) -> Self {
        Self { code, message: message.to_string(), data: None }
    }

    pub fn invalid_params(message: impl Display) -> Self {
        Self::new(super::code::INVALID_PARAMS, format_args!("Invalid params: {message}"))
    }

    pub fn method_not_found() -> Self {
        Self::new(super::code::METHOD_NOT_FOUND, "Method not found")
    }

    pub fn with_data(self, data: impl Into<Json>) -> Self {
        Self { data: Some(data.into()), ..self }
    }
}

impl From<RpcError> for Json {
    fn from(error: RpcError) -> Self {
        Self::of(&error)
    }
}
