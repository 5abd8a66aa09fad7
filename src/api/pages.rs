//! The pages, and the files that they load.

use http::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;

use super::http::context::Ctx;
use super::http::error::{ApiError, ApiResult};
use super::http::extract::Nothing;
use super::http::output::RawResponse;
use crate::web;

#[derive(Deserialize, JsonSchema)]
pub struct Asset {
    file: String,
}

pub async fn asset(_: Ctx, Asset { file }: Asset) -> ApiResult<RawResponse<String>> {
    web::asset(&file)
        .map(RawResponse::from)
        .ok_or_else(|| ApiError::new(StatusCode::NOT_FOUND, "Not found"))
}

pub async fn dashboard(ctx: Ctx, _: Nothing) -> ApiResult<RawResponse<String>> {
    asset(ctx, Asset { file: "dashboard.html".into() }).await
}

pub async fn portal(ctx: Ctx, _: Nothing) -> ApiResult<RawResponse<String>> {
    asset(ctx, Asset { file: "portal.html".into() }).await
}

pub async fn docs(ctx: Ctx, _: Nothing) -> ApiResult<RawResponse<String>> {
    asset(ctx, Asset { file: "docs.html".into() }).await
}
