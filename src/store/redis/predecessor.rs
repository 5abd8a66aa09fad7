//! Reads what paygate-mcp left in a Redis.

use std::collections::HashMap;

use fred::prelude::{Client, ClientLike, HashesInterface, KeysInterface, SetsInterface};

use super::{connection, layout};
use crate::config::RedisSettings;
use crate::store::Result;

pub type Fields = HashMap<String, String>;

pub struct PredecessorData {
    /// Whether the same Redis also holds a store of ours.
    pub is_beside_ours: bool,
    pub keys: Vec<Fields>,
    pub groups: Vec<Fields>,
    /// From a key to its group.
    pub assignments: Fields,
}

pub async fn read_predecessor(settings: &RedisSettings) -> Result<PredecessorData> {
    let client = connection::connect(settings).await?;
    let data = PredecessorData {
        is_beside_ours: client.exists(layout::META).await?,
        keys: members(&client, "pg:keys", "pg:key:", "key").await?,
        groups: members(&client, "pg:groups", "pg:group:", "id").await?,
        assignments: client.hgetall("pg:group_assignments").await?,
    };
    let _ = client.quit().await;
    Ok(data)
}

/// Only a hash that the set names is real: a top-up to an unknown key left a stray one.
async fn members(client: &Client, set: &str, prefix: &str, id_field: &str) -> Result<Vec<Fields>> {
    let mut all = Vec::new();
    for id in client.smembers::<Vec<String>, _>(set).await? {
        let mut fields: Fields = client.hgetall(format!("{prefix}{id}")).await?;
        if !fields.is_empty() {
            fields.insert(id_field.into(), id);
            all.push(fields);
        }
    }
    Ok(all)
}
