//! `/openapi.json`, made from the routes and the types of their handlers.

use axum::Json;
use http::Method;
use schemars::generate::SchemaSettings;
use serde_json::{Value, json};

use super::access::Access;
use super::error::{ApiResult, Dialect};
use super::route::{Ctx, Nothing};
use crate::api::routes;

pub async fn document(ctx: Ctx, _: Nothing) -> ApiResult<Json<Value>> {
    let mut settings = SchemaSettings::draft2020_12();
    settings.definitions_path = "/components/schemas".into();
    let mut generator = settings.into_generator();
    let content = |schema: &Value| json!({"application/json": {"schema": schema}});

    let mut paths = json!({"/mcp": mcp()});
    for route in routes::all() {
        let (input, output) = (route.describe)(&mut generator);
        let failure = json!({"description": "Refused", "content": content(&Dialect::of(route.path).schema())});
        let mut operation = json!({
            "summary": route.summary,
            "responses": {route.status.as_str(): {"description": "Done", "content": content(output.as_value())}, "default": failure},
        });
        match route.access {
            Access::Anyone => {}
            Access::Key => operation["security"] = json!([{"apiKey": []}, {"bearer": []}]),
            Access::Developer(permission) => {
                (operation["security"], operation["x-permission"]) =
                    (json!([{"apiKey": []}]), json!(permission))
            }
            Access::Tenant => operation["security"] = json!([{"relayKey": []}, {"bearer": []}]),
            Access::Role(role) => {
                (operation["security"], operation["x-role"]) =
                    (json!([{"adminKey": []}]), json!(role))
            }
        }
        if route.method == Method::GET {
            operation["parameters"] = parameters(input.as_value(), route.path);
        } else {
            operation["requestBody"] = json!({"content": content(input.as_value())});
            if route.path.contains("{id}") {
                operation["parameters"] = parameters(
                    &json!({"properties": {"id": {"type": "string"}}, "required": ["id"]}),
                    route.path,
                );
            }
        }
        if route.convert.is_some() && Dialect::of(route.path) == Dialect::OAuth {
            operation["requestBody"]["content"]["application/x-www-form-urlencoded"] =
                json!({"schema": input});
        } else if route.convert.is_some() {
            operation["requestBody"]["content"]["text/csv"] = json!({"schema": {"type": "string"}});
        }
        paths[route.path][route.method.as_str().to_lowercase()] = operation;
    }

    let header = |name| json!({"type": "apiKey", "in": "header", "name": name});
    Ok(Json(json!({
        "openapi": "3.1.0",
        "info": {"title": ctx.app.settings.name, "version": env!("CARGO_PKG_VERSION")},
        "paths": paths,
        "components": {
            "schemas": generator.take_definitions(true),
            "securitySchemes": {"apiKey": header("X-API-Key"), "adminKey": header("X-Admin-Key"), "relayKey": header("X-Pag0-API-Key"), "bearer": {"type": "http", "scheme": "bearer"}},
        },
    })))
}

fn parameters(input: &Value, path: &str) -> Value {
    let is_required = |name: &str| {
        input["required"]
            .as_array()
            .is_some_and(|names| names.iter().any(|required| required == name))
    };
    let place = |name: &str| if path.contains(&format!("{{{name}}}")) { "path" } else { "query" };
    let fields = input["properties"].as_object().into_iter().flatten();
    fields.map(|(name, schema)| json!({"name": name, "in": place(name), "required": is_required(name), "schema": schema})).collect()
}

/// MCP has a specification of its own.
fn mcp() -> Value {
    let operation = |summary| {
        let security = json!([{"apiKey": []}, {"bearer": []}, {}]);
        json!({"summary": summary, "security": security, "responses": {"200": {"description": "As MCP's Streamable HTTP has it"}}})
    };
    json!({"post": operation("Send an MCP message"), "get": operation("Open an MCP stream"), "delete": operation("End an MCP session")})
}
