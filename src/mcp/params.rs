//! `Mcp-Param-*`: tool arguments that a schema asks to have mirrored in headers.

use http::{HeaderMap, HeaderName};

use super::headers::{PARAM_PREFIX, encode, mismatch, read_single};
use super::json::{Json, Object};
use super::message::RpcError;

/// Deeper properties are not looked at.
const MAX_DEPTH: usize = 16;

/// The mirrored arguments of one tool.
#[derive(Clone, Debug, Default)]
pub struct ParamHeaders {
    arguments: Vec<MirroredArgument>,
    /// Whether the schema names a header that HTTP does not allow.
    pub has_bad_name: bool,
}

#[derive(Clone, Debug)]
struct MirroredArgument {
    header: HeaderName,
    path: Vec<String>,
}

impl ParamHeaders {
    pub fn of(tool: &Object) -> Self {
        let mut headers = Self::default();
        if let Some(schema) = tool.get("inputSchema")
            && schema.text().contains("x-mcp-header")
        {
            headers.collect(schema, &mut Vec::new());
        }
        headers
    }

    fn collect(&mut self, schema: &Json, path: &mut Vec<String>) {
        let Some(schema) = schema.as_object().filter(|_| path.len() <= MAX_DEPTH) else { return };
        let name = schema.str("x-mcp-header").map(|name| format!("{PARAM_PREFIX}{name}"));
        match name.map(HeaderName::try_from) {
            Some(Ok(header)) => {
                self.arguments.push(MirroredArgument { header, path: path.clone() })
            }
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
        for MirroredArgument { header, path } in &self.arguments {
            if let Some(value) = value_at(arguments, path) {
                let text = value.as_str().unwrap_or(value.text().into());
                headers.insert(header, encode(&text));
            } else {
                headers.remove(header);
            }
        }
    }

    /// Checks the headers, for a server that will not see them.
    pub fn check(&self, arguments: Option<&Json>, headers: &HeaderMap) -> Result<(), RpcError> {
        for MirroredArgument { header, path } in &self.arguments {
            let agrees = match (value_at(arguments, path), read_single(headers, header)?) {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn headers_that_were_written_agree_with_their_own_arguments_only() {
        let tool =
            Json::literal(r#"{"inputSchema":{"properties":{"region":{"x-mcp-header":"Region"}}}}"#);
        let params = ParamHeaders::of(&tool.as_object().unwrap());
        let europe = Json::literal(r#"{"region":"eu"}"#);
        let mut headers = HeaderMap::new();
        params.write(Some(&europe), &mut headers);

        assert_eq!(headers["mcp-param-region"], "eu");
        assert!(params.check(Some(&europe), &headers).is_ok());
        assert!(params.check(Some(&Json::literal(r#"{"region":"us"}"#)), &headers).is_err());
        assert!(params.check(None, &headers).is_err());
        assert!(params.check(Some(&europe), &HeaderMap::new()).is_err());
    }
}
