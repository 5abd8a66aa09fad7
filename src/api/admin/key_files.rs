//! `/keys/export` and `/keys/import`.

use std::num::NonZeroU32;

use axum::Json;
use bytes::Bytes;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::accounts::{ImportMode, ImportOutcome, ImportStatus, KeyIndex, input};
use crate::api::http::context::Context;
use crate::api::http::csv;
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::extract::parse_query;
use crate::api::http::output::RawResponse;
use crate::api::http::paging::{self, Format, list_of};
use crate::config::text;
use crate::model::key_record::KeyRecord;
use crate::model::secret::Secret;
use crate::model::time::Time;
use crate::usage::audit::action::AuditAction;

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

pub async fn export(ctx: Context, query: Export) -> ApiResult<RawResponse<ExportedKeys>> {
    let namespace = input::namespace(query.namespace.as_deref())?;
    let index =
        if query.active_only { KeyIndex::Active(namespace) } else { KeyIndex::All(namespace) };
    let directory = ctx.app.directory.clone();
    let now = ctx.app.now();
    let count = directory.keys.count(&index).await?;
    ctx.audit(AuditAction::KeysExported, format!("Exported {count} keys")).await;
    let read = move |cursor: String, limit| {
        let directory = directory.clone();
        let index = index.clone();
        async move {
            let page = directory.keys.list(&index, &cursor, limit).await?;
            Ok(page.filter_map(|(holder, book)| {
                Some(KeyRecord { key_hash: Some(holder.key().hash), ..holder.record(&book, now) })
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
    /// The line on which it starts, if the file is CSV.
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

/// CSV is recognized by its content, since curl and Windows both mislabel it.
pub fn to_json(body: Bytes) -> ApiResult<Bytes> {
    let text = text::decode(&body).map_err(ApiError::bad_request)?;
    if text.trim().is_empty() || text.trim_start().starts_with(['{', '[']) {
        return Ok(body);
    }
    let rows = csv::read(&text, &["key", "keyHash"], &[&["key"], COLUMNS].concat())
        .map_err(ApiError::bad_request)?;
    let key = |csv::CsvRow { line, cells }| {
        let mut key = cells.map_or_else(|fault| json!({"_fault": fault}), KeyRecord::typed);
        key["_line"] = line.into();
        key
    };
    Ok(json!({"keys": rows.into_iter().map(key).collect::<Vec<_>>()}).to_string().into())
}

pub async fn import(ctx: Context, body: Import) -> ApiResult<Json<ImportReport>> {
    if !(1..=MAX_IMPORTED).contains(&body.keys.len()) {
        return Err(ApiError::bad_request(format_args!(
            "keys: give 1 to {MAX_IMPORTED} at a time"
        )));
    }
    let mode = body.mode.or(parse_query::<ModeInQuery>(&ctx.query)?.mode).unwrap_or_default();
    let idempotency = ctx.idempotency().await?;
    let rows: Vec<_> = body.keys.iter().map(read_row).collect();
    let readable: Vec<_> = rows.iter().flatten().cloned().collect();
    let outcomes = ctx.app.directory.importer.import(&readable, mode, idempotency).await?;

    let report = ImportReport::new(mode, row_reports(&body.keys, rows, outcomes));
    let ImportReport { imported, overwritten, skipped, errors, .. } = report;
    let action = AuditAction::KeysImported { imported, overwritten, skipped, errors };
    ctx.audit(action, format!("Imported {imported} keys and overwrote {overwritten}")).await;
    Ok(Json(report))
}

impl ImportReport {
    fn new(mode: ImportMode, results: Vec<RowReport>) -> Self {
        let count = |status| results.iter().filter(|row| row.status == status).count();
        Self {
            total: results.len(),
            imported: count(ImportStatus::Imported),
            overwritten: count(ImportStatus::Overwritten),
            skipped: count(ImportStatus::Skipped),
            errors: count(ImportStatus::Error),
            mode,
            results,
        }
    }
}

/// There is an outcome only for each row that could be read.
fn row_reports(
    sent: &[Value],
    rows: Vec<Result<KeyRecord, String>>,
    outcomes: Vec<ImportOutcome>,
) -> Vec<RowReport> {
    let mut outcomes = outcomes.into_iter();
    let failed = |remark| ImportOutcome { status: ImportStatus::Error, remark };
    let mut reports = Vec::new();
    for (index, (row, sent)) in rows.into_iter().zip(sent).enumerate() {
        let outcome = match row {
            Ok(_) => outcomes.next().unwrap_or(failed(None)),
            Err(why) => failed(Some(why)),
        };
        reports.push(RowReport::new(index, sent, outcome));
    }
    reports
}

impl RowReport {
    fn new(index: usize, sent: &Value, ImportOutcome { status, remark }: ImportOutcome) -> Self {
        let text = |field: &str| sent[field].as_str().map(str::to_owned);
        let prefix = text("key").map(|key| Secret::from(key).prefix() + "...");
        let is_error = status == ImportStatus::Error;
        Self {
            index,
            line: sent["_line"].as_u64(),
            key: prefix.or(text("keyPrefix")).unwrap_or_default(),
            name: text("name"),
            status,
            error: remark.clone().filter(|_| is_error),
            warning: remark.filter(|_| !is_error),
        }
    }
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
