//! The routes, as a running node's `/openapi.json` describes them.

use super::schema::{Direction, Flattener, items};
use super::snapshot::Snapshot;
use crate::harness::*;

fn fields(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

fn add_content<'a>(flat: &mut Flattener<'a>, path: &str, body: &'a Value, direction: Direction) {
    for (media_type, content) in fields(&body["content"]) {
        let path = match media_type.as_str() {
            "application/json" => format!("{path} body"),
            other => format!("{path} {other} body"),
        };
        flat.add_schema(&path, &content["schema"], direction);
    }
}

fn add_operation<'a>(flat: &mut Flattener<'a>, route: &str, operation: &'a Value) {
    flat.add(route.into());
    for (scheme, _) in items(&operation["security"]).iter().flat_map(fields) {
        flat.add(format!("{route} accepts {scheme}"));
    }
    match ["x-role", "x-permission"].iter().find_map(|name| operation[name].as_str()) {
        Some(needed) => flat.add(format!("{route} needs {needed}")),
        None if operation["security"].is_null() => flat.add(format!("{route} needs nothing")),
        None => {}
    }
    for parameter in items(&operation["parameters"]) {
        let [place, name] = ["in", "name"].map(|field| parameter[field].as_str().unwrap());
        let path = format!("{route} {place} {name}");
        flat.add_input(route, &path, parameter["required"] == true);
        flat.add_schema(&path, &parameter["schema"], Direction::Input);
    }
    add_content(flat, &format!("{route} request"), &operation["requestBody"], Direction::Input);
    for (status, response) in fields(&operation["responses"]) {
        let path = format!("{route} response {status}");
        add_content(flat, &path, response, Direction::Output);
        flat.add(path);
    }
}

#[tokio::test]
async fn every_route_keeps_its_parameters_statuses_and_fields() {
    let fleet = Rig::sqlite().start_with(json!({})).await;
    let document = fleet.get("/openapi.json").await.expect(200);
    let mut flat = Flattener::new(&document);

    for (path, operations) in fields(&document["paths"]) {
        for (method, operation) in fields(operations) {
            add_operation(&mut flat, &format!("{path} {}", method.to_uppercase()), operation);
        }
    }
    for (name, scheme) in fields(&document["components"]["securitySchemes"]) {
        let sent_as = scheme["name"].as_str().or(scheme["scheme"].as_str()).unwrap();
        flat.add(format!("{name} is sent as {sent_as}"));
    }

    flat.assert_keeps(&Snapshot::read("routes.txt"));
}
