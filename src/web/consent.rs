//! The page on which a person lets an OAuth client spend their credits. It needs no script.

use axum::response::{IntoResponse, Response};

pub struct Consent<'a> {
    pub service: &'a str,
    /// The name that the client gives itself, which proves nothing.
    pub client: &'a str,
    /// The host that serves the client's metadata document, and so vouches for it.
    pub published_by: Option<&'a str>,
    pub returns_to: &'a str,
    pub scope: &'a str,
    pub sealed_request: &'a str,
    pub offers_sign_up: bool,
    pub problem: Option<&'a str>,
}

fn escape_html(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace('\'', "&#39;")
}

fn describe(scope: &str) -> String {
    match scope.strip_prefix("tools:") {
        Some("*" | "write" | "call") => "Call any tool, paid from your credits".into(),
        Some("read") => "Read resources and prompts, and see your balance".into(),
        Some(tool) => format!("Call the tool {tool}, paid from your credits"),
        None => format!("Use your credits ({scope})"),
    }
}

impl IntoResponse for Consent<'_> {
    fn into_response(self) -> Response {
        let mut abilities: Vec<_> = self
            .scope
            .split(' ')
            .map(|scope| format!("<li>{}</li>", escape_html(&describe(scope))))
            .collect();
        abilities.sort();
        abilities.dedup();
        let fill = |name| match name {
            "service" => escape_html(self.service),
            "client" => escape_html(self.client),
            "publisher" => self.published_by.map_or("Not verified".into(), escape_html),
            "returns_to" => escape_html(self.returns_to),
            "abilities" => abilities.concat(),
            "request" => escape_html(self.sealed_request),
            "problem" => escape_html(self.problem.unwrap_or_default()),
            "problem_hidden" => self.problem.map_or("hidden", |_| "").into(),
            "sign_up_hidden" if !self.offers_sign_up => "hidden".into(),
            _ => String::new(),
        };
        // It is filled in one pass, so that what is filled in is never read as the template.
        let mut pieces = include_str!("consent.html").split("{{");
        let mut page = pieces.next().unwrap_or_default().to_owned();
        for (name, rest) in pieces.filter_map(|piece| piece.split_once("}}")) {
            page.push_str(&fill(name));
            page.push_str(rest);
        }
        super::serve("text/html; charset=utf-8", page)
    }
}
