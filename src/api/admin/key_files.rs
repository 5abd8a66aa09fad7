//! `/keys/export` and `/keys/import`.

use std::num::NonZeroU32;

use axum::Json;
use bytes::Bytes;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::accounts::{ImportMode, ImportOutcome, ImportStatus, KeyIndex};
use crate::api::http::csv;
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::extract::parse_query;
use crate::api::http::paging::{self, Format, list_of};
use crate::api::http::route::{Ctx, RawResponse};
use crate::config::text;
use crate::model::key_record::KeyRecord;
use crate::model::time::Time;

const MAX_IMPORTED: usize = 1000;

/// paygate-mcp's columns, with the hash for the key, and then the rest of a key's rules.
const COLUMNS: &[&str] = &[
    "keyHash",
    "name",
    "credits",
    "totalSpent",
    "totalCalls",
    "createdAt",
    "lastUsedAt",
    "active",
    "namespace",
    "expiresAt",
    "spendingLimit",
    "accountId",
    "keyPrefix",
    "suspended",
    "alias",
    "group",
    "team",
    "allowedTools",
    "deniedTools",
    "ipAllowlist",
    "quota",
    "autoTopup",
    "tags",
];

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Export {
    #[serde(default)]
    format: Format,
    namespace: Option<String>,
    #[serde(default)]
    active_only: bool,
    limit: Option<NonZeroU32>,
    cursor: Option<String>,
}

list_of!(ExportedKeys { keys: KeyRecord, version: String, exported_at: Time });

pub async fn export(ctx: Ctx, query: Export) -> ApiResult<RawResponse<ExportedKeys>> {
    let namespace = paging::namespace(query.namespace.as_deref())?;
    let index =
        if query.active_only { KeyIndex::Active(namespace) } else { KeyIndex::All(namespace) };
    let (directory, now) = (ctx.app.directory.clone(), Time::now());
    ctx.audit(
        "keys.exported",
        format!("Exported {} keys", directory.keys.count(&index).await?),
        json!({}),
    )
    .await;
    let read = move |cursor: String, limit| {
        let (directory, index) = (directory.clone(), index.clone());
        async move {
            let page = directory.keys.list(&index, &cursor, limit).await?;
            Ok(page.filter_map(|(holder, book)| {
                Some(KeyRecord { key_hash: Some(holder.key().hash), ..holder.record(&book) })
            }))
        }
    };
    let keys = paging::items(query.limit, query.cursor, read).await?;
    Ok(RawResponse::from(match query.format {
        Format::Json => keys.into_object(json!({"version": "1.0", "exportedAt": now}), "keys"),
        Format::Csv => keys.into_csv(&format!("paygate-keys-{:.10}.csv", now.to_string()), COLUMNS),
    }))
}

#[derive(Deserialize, JsonSchema)]
pub struct Import {
    /// Each is read on its own, so that one bad key does not stop the rest.
    #[schemars(with = "Vec<KeyRecord>")]
    keys: Vec<Value>,
    /// For CSV, it goes in the query.
    mode: Option<ImportMode>,
}

#[derive(Deserialize)]
struct ModeInQuery {
    mode: Option<ImportMode>,
}

#[derive(Serialize, JsonSchema)]
pub struct ImportReport {
    total: usize,
    imported: usize,
    overwritten: usize,
    skipped: usize,
    errors: usize,
    mode: ImportMode,
    results: Vec<RowReport>,
}

#[derive(Serialize, JsonSchema)]
struct RowReport {
    index: usize,
    /// In a CSV file.
    #[serde(skip_serializing_if = "Option::is_none")]
    line: Option<u64>,
    key: String,
    name: Option<String>,
    status: ImportStatus,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    warning: Option<String>,
}

/// CSV is told by its content, since curl and Windows both mislabel it.
pub fn to_json(body: Bytes) -> ApiResult<Bytes> {
    let text = text::decode(&body).map_err(ApiError::bad_request)?;
    if text.trim().is_empty() || text.trim_start().starts_with(['{', '[']) {
        return Ok(body);
    }
    let rows = csv::read(&text, &["key", "keyHash"], &[&["key"], COLUMNS].concat())
        .map_err(ApiError::bad_request)?;
    let key = |(line, cells): csv::ReadRow| {
        let mut key = cells.map_or_else(|fault| json!({"_fault": fault}), KeyRecord::typed);
        key["_line"] = line.into();
        key
    };
    Ok(json!({"keys": rows.into_iter().map(key).collect::<Vec<_>>()}).to_string().into())
}

pub async fn import(ctx: Ctx, body: Import) -> ApiResult<Json<ImportReport>> {
    if !(1..=MAX_IMPORTED).contains(&body.keys.len()) {
        return Err(ApiError::bad_request(format_args!(
            "keys: give 1 to {MAX_IMPORTED} at a time"
        )));
    }
    let mode = body.mode.or(parse_query::<ModeInQuery>(&ctx.query)?.mode).unwrap_or_default();
    let idempotency = ctx.idempotency().await?;
    let rows: Vec<_> = body.keys.iter().map(read_row).collect();
    let readable: Vec<_> = rows.iter().flatten().cloned().collect();
    let mut outcomes =
        ctx.app.directory.importer.import(&readable, mode, idempotency).await?.into_iter();

    let report = |(index, (row, sent)): (usize, (Result<KeyRecord, String>, &Value))| {
        let failed = |remark| ImportOutcome { status: ImportStatus::Error, remark };
        let ImportOutcome { status, remark } = match row {
            Ok(_) => outcomes.next().unwrap_or(failed(None)),
            Err(why) => failed(Some(why)),
        };
        let prefix = sent["key"]
            .as_str()
            .map(|key| crate::model::secret::Secret::from(key.to_owned()).prefix() + "...");
        let key = prefix.or(sent["keyPrefix"].as_str().map(Into::into)).unwrap_or_default();
        let (error, warning) =
            if status == ImportStatus::Error { (remark, None) } else { (None, remark) };
        RowReport {
            index,
            line: sent["_line"].as_u64(),
            key,
            name: sent["name"].as_str().map(Into::into),
            status,
            error,
            warning,
        }
    };
    let results: Vec<_> = rows.into_iter().zip(&body.keys).enumerate().map(report).collect();
    let [imported, overwritten, skipped, errors] = [
        ImportStatus::Imported,
        ImportStatus::Overwritten,
        ImportStatus::Skipped,
        ImportStatus::Error,
    ]
    .map(|status| results.iter().filter(|row| row.status == status).count());
    let counts = json!({"imported": imported, "overwritten": overwritten, "skipped": skipped, "errors": errors});
    ctx.audit(
        "keys.imported",
        format!("Imported {imported} keys and overwrote {overwritten}"),
        counts,
    )
    .await;
    Ok(Json(ImportReport {
        total: results.len(),
        imported,
        overwritten,
        skipped,
        errors,
        mode,
        results,
    }))
}

fn read_row(sent: &Value) -> Result<KeyRecord, String> {
    if let Some(fault) = sent["_fault"].as_str() {
        return Err(fault.into());
    }
    let record = KeyRecord::read(sent)?;
    match &record.key {
        Some(key) if !key.expose().starts_with("pg_") => Err("key: must start with pg_".into()),
        _ => Ok(record),
    }
}
