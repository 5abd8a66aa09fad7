//! The pages, and the files that they load.

use http::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;

use super::http::context::Context;
use super::http::error::{ApiError, ApiResult};
use super::http::extract::NoInput;
use super::http::output::RawResponse;
use crate::web;

#[derive(Deserialize, JsonSchema)]
pub struct Asset {
    file: String,
}

pub async fn asset(_: Context, Asset { file }: Asset) -> ApiResult<RawResponse<String>> {
    web::asset(&file)
        .map(RawResponse::from)
        .ok_or_else(|| ApiError::new(StatusCode::NOT_FOUND, "Not found"))
}

pub async fn dashboard(ctx: Context, _: NoInput) -> ApiResult<RawResponse<String>> {
    asset(ctx, Asset { file: "dashboard.html".into() }).await
}

pub async fn portal(ctx: Context, _: NoInput) -> ApiResult<RawResponse<String>> {
    asset(ctx, Asset { file: "portal.html".into() }).await
}

pub async fn docs(ctx: Context, _: NoInput) -> ApiResult<RawResponse<String>> {
    asset(ctx, Asset { file: "docs.html".into() }).await
}
