//! Lists and exports. A failure in mid-stream breaks the connection, so that a short result can
//! never pass for a whole one.

use std::num::NonZeroU32;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::csv;
use crate::store;
use crate::store::Page;

const PAGE_SIZE: usize = 500;
const MAX_LIMIT: usize = 10_000;

#[derive(Deserialize, JsonSchema)]
pub struct Paging {
    pub limit: Option<NonZeroU32>,
    pub cursor: Option<String>,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    #[default]
    Json,
    Csv,
}

/// Reads pages until `limit` items have come, or all of them.
pub async fn collect<T, F>(
    limit: Option<NonZeroU32>,
    cursor: Option<String>,
    read: impl Fn(String, usize) -> F,
) -> store::Result<Page<T>>
where
    F: Future<Output = store::Result<Page<T>>>,
{
    let limit = limit.map_or(usize::MAX, |limit| MAX_LIMIT.min(limit.get() as usize));
    let mut all = Page { items: Vec::new(), cursor: Some(cursor.unwrap_or_default()) };
    while let Some(cursor) = all.cursor.take_if(|_| all.items.len() < limit) {
        let page = read(cursor, PAGE_SIZE.min(limit - all.items.len())).await?;
        all.items.extend(page.items);
        all.cursor = page.cursor;
    }
    Ok(all)
}

/// The items to send and the cursor after them. With no limit they are read as they are sent.
pub async fn items<T, F>(
    limit: Option<NonZeroU32>,
    cursor: Option<String>,
    read: impl Fn(String, usize) -> F + Send + Sync + 'static,
) -> store::Result<PageStream<impl Stream<Item = store::Result<Vec<T>>> + Send + 'static>>
where
    T: Send + 'static,
    F: Future<Output = store::Result<Page<T>>> + Send + 'static,
{
    let first = collect(limit.or(NonZeroU32::new(PAGE_SIZE as u32)), cursor, &read).await?;
    let mut cursor = first.cursor;
    // With no limit, the cursor is followed here and not given to the client.
    let unread = cursor.take_if(|_| limit.is_none());
    let rest = stream::try_unfold(unread, move |cursor| {
        let page = cursor.map(|cursor| read(cursor, PAGE_SIZE));
        async move {
            let Some(page) = page else { return Ok(None) };
            page.await.map(|page| Some((page.items, page.cursor)))
        }
    });
    Ok(PageStream { pages: stream::iter([Ok(first.items)]).chain(rest), cursor })
}

pub struct PageStream<S> {
    pub pages: S,
    pub cursor: Option<String>,
}

impl<T: Serialize + Send + 'static, S: Stream<Item = store::Result<Vec<T>>> + Send + 'static>
    PageStream<S>
{
    pub fn into_array(self) -> Response {
        self.into_json("[".into(), |_| "]".into())
    }

    /// The fields of `head`, then the items under `name`, then `count` and any `nextCursor`.
    pub fn into_object(self, head: serde_json::Value, name: &str) -> Response {
        let head = head.to_string();
        let fields = head.strip_suffix('}').unwrap_or("{");
        let next = self.cursor.as_ref().map_or(String::new(), |cursor| {
            format!(r#","nextCursor":{}"#, serde_json::json!(cursor))
        });
        let opening = format!(r#"{fields}{}"{name}":["#, if fields == "{" { "" } else { "," });
        self.into_json(opening, move |count| format!(r#"],"count":{count}{next}}}"#))
    }

    pub fn into_csv(self, file_name: &str, columns: &'static [&'static str]) -> Response {
        let rows = self.pages.map_ok(|page| {
            page.iter().map(|item| format!("\n{}", csv::row(item, columns))).collect::<String>()
        });
        let headers = [
            (CONTENT_TYPE, "text/csv; charset=utf-8".into()),
            (CONTENT_DISPOSITION, format!("attachment; filename=\"{file_name}\"")),
        ];
        let body = Body::from_stream(stream::iter([Ok(columns.join(","))]).chain(rows));
        with_cursor((headers, body), self.cursor)
    }

    fn into_json(
        self,
        opening: String,
        closing: impl Fn(usize) -> String + Send + 'static,
    ) -> Response {
        let mut count = 0;
        let text = self.pages.map(Some).chain(stream::iter([None])).map(move |page| {
            let Some(page) = page else { return Ok(closing(count)) };
            let mut text = String::new();
            for item in page? {
                if count > 0 {
                    text.push(',');
                }
                text.push_str(&serde_json::to_string(&item).unwrap_or_default());
                count += 1;
            }
            store::Result::Ok(text)
        });
        let body = Body::from_stream(stream::iter([Ok(opening)]).chain(text));
        with_cursor(([(CONTENT_TYPE, "application/json")], body), self.cursor)
    }
}

/// Wraps items that have all been read already.
pub fn listed<T: Send + 'static>(
    page: Page<T>,
) -> PageStream<impl Stream<Item = store::Result<Vec<T>>> + Send + 'static> {
    PageStream { pages: stream::iter([Ok(page.items)]), cursor: page.cursor }
}

fn with_cursor(response: impl IntoResponse, cursor: Option<String>) -> Response {
    (cursor.map(|cursor| [("x-next-cursor", cursor)]), response).into_response()
}

/// Declares the shape that [`PageStream::into_object`] gives, for the OpenAPI document.
macro_rules! list_of {
    ($name:ident { $field:ident: $item:ty $(, $head:ident: $kind:ty)* }) => {
        #[derive(schemars::JsonSchema)]
        #[schemars(rename_all = "camelCase")]
        #[expect(dead_code, reason = "only its schema is used")]
        pub struct $name {
            $($head: $kind,)*
            $field: Vec<$item>,
            count: usize,
            next_cursor: Option<String>,
        }
    };
}
pub(crate) use list_of;
