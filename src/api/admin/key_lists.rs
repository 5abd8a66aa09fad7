//! Listing and searching keys.

use std::num::NonZeroU32;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::accounts::{KeyHolder, KeyIndex, input};
use crate::api::http::context::Context;
use crate::api::http::error::ApiResult;
use crate::api::http::output::RawResponse;
use crate::api::http::paging::{self, list_of};
use crate::config::ScannerSettings;
use crate::model::account::{KeyState, Namespace, Tags};
use crate::model::key_record::KeyRecord;
use crate::model::time::Time;
use crate::store::cursor_at;

#[derive(Deserialize, JsonSchema)]
pub struct ListKeys {
    pub namespace: Option<String>,
    pub limit: Option<NonZeroU32>,
    pub cursor: Option<String>,
}

async fn stream_keys<T: Serialize + Send + 'static>(
    ctx: &Context,
    index: KeyIndex,
    limit: Option<NonZeroU32>,
    cursor: Option<String>,
    show: impl Fn(KeyRecord) -> Option<T> + Clone + Send + Sync + 'static,
) -> ApiResult<
    paging::PageStream<
        impl futures_util::Stream<Item = crate::store::Result<Vec<T>>> + Send + 'static,
    >,
> {
    let directory = ctx.app.directory.clone();
    let now = ctx.app.now();
    let read = move |cursor: String, limit| {
        let directory = directory.clone();
        let index = index.clone();
        let show = show.clone();
        async move {
            let page = directory.keys.list(&index, &cursor, limit).await?;
            Ok(page.filter_map(|(holder, book)| show(holder.record(&book, now))))
        }
    };
    Ok(paging::items(limit, cursor, read).await?)
}

#[derive(Deserialize, JsonSchema)]
pub struct FindKeys {
    namespace: Option<String>,
    /// Part of a name, an alias, an id or a prefix, in any letter case.
    search: Option<String>,
    limit: Option<NonZeroU32>,
    cursor: Option<String>,
}

pub async fn list(ctx: Context, query: FindKeys) -> ApiResult<RawResponse<Vec<KeyRecord>>> {
    let index = KeyIndex::All(input::namespace(query.namespace.as_deref())?);
    let wanted = query.search.unwrap_or_default().trim().to_lowercase();
    let matching =
        move |key: KeyRecord| (wanted.is_empty() || mentions(&key, &wanted)).then_some(key);
    let keys = stream_keys(&ctx, index, query.limit, query.cursor, matching).await?;
    Ok(RawResponse::from(keys.into_array()))
}

/// `wanted` must be in lower case.
fn mentions(key: &KeyRecord, wanted: &str) -> bool {
    let ids = [key.id.map(|id| id.to_string()), key.account_id.map(|id| id.to_string())];
    let texts = [&key.name, &key.alias, &key.key_prefix].into_iter().chain(&ids);
    texts.flatten().any(|text| text.to_lowercase().contains(wanted))
}

#[derive(Deserialize, JsonSchema)]
pub struct Search {
    tags: Tags,
    #[serde(flatten)]
    list: ListKeys,
}

list_of!(FoundKeys { keys: KeyRecord });

pub async fn search(
    ctx: Context,
    Search { tags: Tags(wanted), list }: Search,
) -> ApiResult<RawResponse<FoundKeys>> {
    let namespace = input::namespace(list.namespace.as_deref())?;
    let index = wanted
        .first_key_value()
        .map_or(KeyIndex::All(None), |(name, value)| KeyIndex::Tagged(name.clone(), value.clone()));
    let matching = move |key: KeyRecord| {
        let has =
            |(name, value)| key.tags.as_ref().is_some_and(|tags| tags.0.get(name) == Some(value));
        (wanted.iter().all(has) && (namespace.is_none() || namespace == key.namespace))
            .then_some(key)
    };
    let keys = stream_keys(&ctx, index, list.limit, list.cursor, matching).await?;
    Ok(RawResponse::from(keys.into_object(json!({}), "keys")))
}

#[derive(Deserialize, JsonSchema)]
pub struct Expiring {
    /// Seconds; a day by default.
    within: Option<NonZeroU32>,
    limit: Option<NonZeroU32>,
    cursor: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ExpiringKey {
    key_prefix: String,
    name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    alias: Option<String>,
    namespace: Namespace,
    expires_at: Time,
    remaining_seconds: u64,
    remaining_human: String,
    suspended: bool,
}

list_of!(ExpiringKeys { keys: ExpiringKey, within: u32, scanner: serde_json::Value });

pub async fn expiring(ctx: Context, query: Expiring) -> ApiResult<RawResponse<ExpiringKeys>> {
    let directory = &ctx.app.directory;
    let within = query.within.map_or(86_400, NonZeroU32::get);
    let now = ctx.app.now();
    let last = now.after(Duration::from_secs(within.into()));
    let show = |(holder, _): (KeyHolder, _)| {
        let key = holder.key();
        let expires_at = key.expires_at.filter(|expiry| *expiry <= last)?;
        let seconds = expires_at.since(now).as_secs();
        Some(ExpiringKey {
            key_prefix: key.shown_prefix(),
            name: key.name.clone(),
            alias: key.alias.clone(),
            namespace: holder.account().namespace.clone(),
            expires_at,
            remaining_seconds: seconds,
            remaining_human: crate::notify::format_duration(seconds),
            suspended: key.state == KeyState::Suspended,
        })
    };
    let read = |cursor: String, limit| async move {
        let mut page =
            directory.keys.list(&KeyIndex::Expiring, &cursor, limit).await?.filter_map(show);
        page.cursor.take_if(|cursor| *cursor > cursor_at(last.after(Duration::from_millis(1))));
        Ok(page)
    };
    let keys = paging::collect(query.limit, query.cursor.or(Some(cursor_at(now))), read).await?;
    let ScannerSettings { enabled, interval_seconds, thresholds } = &ctx.app.settings.scanner;
    let notified = ctx.app.notify.scanner.notified().await?;
    let scanner = json!({
        "enabled": enabled,
        "intervalSeconds": interval_seconds,
        "thresholds": thresholds,
        "notifiedCount": notified,
    });
    let head = json!({"within": within, "scanner": scanner});
    Ok(RawResponse::from(paging::listed(keys).into_object(head, "keys")))
}
