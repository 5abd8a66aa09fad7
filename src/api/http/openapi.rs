//! `/openapi.json`, made from the routes and the types of their handlers.

use http::Method;
use schemars::SchemaGenerator;
use schemars::generate::SchemaSettings;
use serde_json::{Value, json};

use super::access::Access;
use super::error::ErrorFormat;
use super::route::{Route, Schemas};

pub fn document(title: &str, routes: &[Route]) -> Value {
    let mut settings = SchemaSettings::draft2020_12();
    settings.definitions_path = "/components/schemas".into();
    let mut generator = settings.into_generator();

    let mut paths = json!({"/mcp": mcp_operations()});
    for route in routes {
        paths[route.path][route.method.as_str().to_lowercase()] = operation(route, &mut generator);
    }
    let header = |name| json!({"type": "apiKey", "in": "header", "name": name});
    json!({
        "openapi": "3.1.0",
        "info": {"title": title, "version": env!("CARGO_PKG_VERSION")},
        "paths": paths,
        "components": {
            "schemas": generator.take_definitions(true),
            "securitySchemes": {
                "apiKey": header("X-API-Key"),
                "adminKey": header("X-Admin-Key"),
                "relayKey": header("X-Pag0-API-Key"),
                "bearer": {"type": "http", "scheme": "bearer"},
            },
        },
    })
}

fn operation(route: &Route, generator: &mut SchemaGenerator) -> Value {
    let Schemas { input, output } = (route.schemas)(generator);
    let error_format = ErrorFormat::of(route.path);
    let content = |schema: &Value| json!({"application/json": {"schema": schema}});
    let mut operation = json!({
        "summary": route.summary,
        "responses": {
            route.status.as_str(): {"description": "Done", "content": content(output.as_value())},
            "default": {"description": "Refused", "content": content(&error_format.schema())},
        },
    });
    add_security(&mut operation, route.access);
    if route.method == Method::GET {
        operation["parameters"] = parameters(input.as_value(), route.path);
    } else {
        operation["requestBody"] = json!({"content": content(input.as_value())});
        if route.path.contains("{id}") {
            let id = json!({"properties": {"id": {"type": "string"}}, "required": ["id"]});
            operation["parameters"] = parameters(&id, route.path);
        }
    }
    if route.convert.is_some() {
        let content = &mut operation["requestBody"]["content"];
        if error_format == ErrorFormat::OAuth {
            content["application/x-www-form-urlencoded"] = json!({"schema": input});
        } else {
            content["text/csv"] = json!({"schema": {"type": "string"}});
        }
    }
    operation
}

fn add_security(operation: &mut Value, access: Access) {
    match access {
        Access::Anyone => {}
        Access::Key => operation["security"] = json!([{"apiKey": []}, {"bearer": []}]),
        Access::Developer(permission) => {
            operation["security"] = json!([{"apiKey": []}]);
            operation["x-permission"] = json!(permission);
        }
        Access::Tenant => operation["security"] = json!([{"relayKey": []}, {"bearer": []}]),
        Access::Role(role) => {
            operation["security"] = json!([{"adminKey": []}]);
            operation["x-role"] = json!(role);
        }
    }
}

fn parameters(input: &Value, path: &str) -> Value {
    let required = input["required"].as_array().map_or(&[][..], Vec::as_slice);
    let parameter = |(name, schema): (&String, &Value)| {
        let location = if path.contains(&format!("{{{name}}}")) { "path" } else { "query" };
        let is_required = required.iter().any(|required| required == name);
        json!({"name": name, "in": location, "required": is_required, "schema": schema})
    };
    input["properties"].as_object().into_iter().flatten().map(parameter).collect()
}

/// These have no schemas, since MCP has a specification of its own.
fn mcp_operations() -> Value {
    let operation = |summary| {
        json!({
            "summary": summary,
            "security": [{"apiKey": []}, {"bearer": []}, {}],
            "responses": {"200": {"description": "As MCP's Streamable HTTP has it"}},
        })
    };
    json!({
        "post": operation("Send an MCP message"),
        "get": operation("Open an MCP stream"),
        "delete": operation("End an MCP session"),
    })
}
