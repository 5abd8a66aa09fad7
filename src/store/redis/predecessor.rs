//! Reads what paygate-mcp left in a Redis.

use std::collections::HashMap;

use super::router::SlotRouter;
use crate::config::RedisSettings;
use crate::store::Result;

pub type Fields = HashMap<String, String>;

pub struct PredecessorData {
    /// Whether the same Redis also holds a store of ours.
    pub is_beside_ours: bool,
    pub keys: Vec<Fields>,
    pub groups: Vec<Fields>,
    /// The group of each key.
    pub assignments: Fields,
}

pub async fn read_predecessor(settings: &RedisSettings) -> Result<PredecessorData> {
    let (router, globals) = super::connect(settings).await?;
    Ok(PredecessorData {
        is_beside_ours: router.query("EXISTS", globals.meta, []).await?,
        keys: read_hashes(&router, "pg:keys", "pg:key:", "key").await?,
        groups: read_hashes(&router, "pg:groups", "pg:group:", "id").await?,
        assignments: router.query("HGETALL", "pg:group_assignments".into(), []).await?,
    })
}

/// Only a hash that the set names is real: a top-up to an unknown key left a stray one.
async fn read_hashes(
    router: &SlotRouter,
    set: &str,
    prefix: &str,
    id_field: &str,
) -> Result<Vec<Fields>> {
    let mut all = Vec::new();
    for id in router.query::<Vec<String>>("SMEMBERS", set.into(), []).await? {
        let mut fields: Fields =
            router.query("HGETALL", format!("{prefix}{id}").into(), []).await?;
        if !fields.is_empty() {
            fields.insert(id_field.into(), id);
            all.push(fields);
        }
    }
    Ok(all)
}
