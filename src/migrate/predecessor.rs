//! What paygate-mcp stored, in its JSON files or in Redis. The originals are only read.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::error::{MigrateError, Result};
use super::old_oauth::OldOAuth;
use crate::accounts::{Directory, Idempotency, ImportMode, ImportOutcome, ImportStatus};
use crate::auth::{AdminKey, Admins, Role};
use crate::config::text;
use crate::model::key_record::KeyRecord;
use crate::model::secret::Secret;
use crate::model::sharing::{Group, Template};
use crate::model::time::Time;
use crate::store::{Document, Documents, PredecessorData};

pub struct Predecessor {
    keys: Vec<KeyRecord>,
    groups: Vec<Group>,
    templates: Vec<Template>,
    admins: Vec<OldAdminKey>,
    oauth: OldOAuth,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct OldAdminKey {
    key: Secret,
    name: String,
    role: Role,
    created_at: Time,
    created_by: String,
    active: bool,
}

#[derive(Default, Deserialize)]
struct GroupsFile {
    groups: Vec<(String, Group)>,
    assignments: Vec<(String, String)>,
}

/// Marks a store that has taken in its state file, or the old keys in its own Redis.
#[derive(Serialize, Deserialize)]
pub(super) struct ImportedAt(pub Time);

impl Document for ImportedAt {
    const KIND: &'static str = "imported";
    type Id = str;
}

impl Predecessor {
    /// `path` and the files beside it that share its name.
    pub fn read_files(path: &Path) -> Result<Self> {
        let beside = |name| {
            path.with_file_name(format!(
                "{}-{name}.json",
                path.file_stem().unwrap_or_default().to_string_lossy()
            ))
        };
        let missing = || MigrateError::Invalid(format!("{} does not exist", path.display()));
        let keys: Vec<(String, Value)> = read_json(path)?.ok_or_else(missing)?;
        let groups: Option<GroupsFile> = read_json(&beside("groups"))?;
        let templates: Vec<(String, Template)> =
            read_json(&beside("templates"))?.unwrap_or_default();
        let GroupsFile { groups, assignments } = groups.unwrap_or_default();
        Ok(Self {
            keys: read_keys(keys, &assignments.into_iter().collect())?,
            groups: groups.into_iter().map(|(_, group)| group).collect(),
            templates: templates.into_iter().map(|(_, template)| template).collect(),
            admins: read_json(&beside("admin"))?.unwrap_or_default(),
            oauth: read_json(&beside("oauth"))?.unwrap_or_default(),
        })
    }

    pub fn from_redis(found: PredecessorData) -> Result<Self> {
        let typed = |fields: HashMap<String, String>| {
            KeyRecord::typed(
                fields
                    .into_iter()
                    .filter(|(_, text)| !text.is_empty())
                    .map(|(name, text)| (name, text.into()))
                    .collect(),
            )
        };
        let keys = found
            .keys
            .into_iter()
            .map(|fields| (fields.get("key").cloned().unwrap_or_default(), typed(fields)))
            .collect();
        let group = |fields| {
            serde_json::from_value(typed(fields))
                .map_err(|error| MigrateError::Invalid(format!("a group is unreadable: {error}")))
        };
        Ok(Self {
            keys: read_keys(keys, &found.assignments)?,
            groups: found.groups.into_iter().map(group).collect::<Result<_>>()?,
            templates: Vec::new(),
            admins: Vec::new(),
            oauth: OldOAuth::default(),
        })
    }

    /// Does nothing if it has been done before, or if there is no such file.
    pub async fn import_once(
        path: &Path,
        documents: &Documents,
        directory: &Arc<Directory>,
        admins: &Admins,
    ) -> Result<()> {
        if path.exists() && documents.get::<ImportedAt>("state-file").await?.is_none() {
            let moved = Self::read_files(path)?.import(documents, directory, admins).await?;
            documents.create("state-file", &ImportedAt(documents.now())).await?;
            tracing::info!(from = %path.display(), "{moved}");
        }
        Ok(())
    }

    /// What is there already is left alone, so an import that was cut off can be run again.
    pub async fn import(
        self,
        documents: &Documents,
        directory: &Arc<Directory>,
        admins: &Admins,
    ) -> Result<String> {
        for group in self.groups.iter().filter(|group| group.active) {
            if !directory.groups.exists(group.id).await? {
                directory.groups.create(group.clone()).await?;
            }
        }
        for template in &self.templates {
            directory
                .templates
                .put(&template.name, |old| Ok(old.unwrap_or(template).clone()))
                .await?;
        }
        for old in &self.admins {
            let mut key =
                AdminKey::new(&old.key, &old.name, old.role, &old.created_by, old.created_at);
            key.active = old.active;
            key.is_bootstrap = old.created_by == "bootstrap";
            admins.add(&key).await?;
        }
        let outcomes =
            directory.importer.import(&self.keys, ImportMode::Skip, Idempotency::none()).await?;
        for (index, ImportOutcome { status, remark }) in outcomes.iter().enumerate() {
            match (status, remark) {
                (ImportStatus::Error, why) => {
                    return Err(MigrateError::Invalid(format!(
                        "key {}: {}",
                        index + 1,
                        why.clone().unwrap_or_default()
                    )));
                }
                (_, Some(remark)) => {
                    tracing::warn!(key = index + 1, remark, "a key came in less than whole")
                }
                _ => {}
            }
        }
        self.oauth.import(documents, directory).await?;
        let keys =
            outcomes.iter().filter(|outcome| outcome.status == ImportStatus::Imported).count();
        let groups = self.groups.len();
        let templates = self.templates.len();
        let admins = self.admins.len();
        Ok(format!(
            "Imported {keys} keys, {groups} groups, {templates} templates and {admins} admin keys \
             from paygate-mcp."
        ))
    }
}

/// A key's own `group` field can be out of date; the assignments decide.
fn read_keys(
    keys: Vec<(String, Value)>,
    assignments: &HashMap<String, String>,
) -> Result<Vec<KeyRecord>> {
    let read = |(index, (key, fields)): (usize, (String, Value))| {
        let record = KeyRecord::read(&fields)
            .map_err(|why| MigrateError::Invalid(format!("key {}: {why}", index + 1)))?;
        Ok(KeyRecord {
            group: assignments.get(&key).and_then(|group| group.parse().ok()),
            key: Some(key.into()),
            ..record
        })
    };
    keys.into_iter().enumerate().map(read).collect()
}

/// serde's own message could quote a key, so only the place is given.
fn read_json<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    let unreadable = |why: &dyn std::fmt::Display| {
        MigrateError::Invalid(format!("cannot import {}: {why}", path.display()))
    };
    let bytes = match std::fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        bytes => bytes.map_err(|error| unreadable(&error))?,
    };
    let parsed = serde_json::from_str(&text::decode(&bytes).map_err(|error| unreadable(&error))?);
    parsed.map(Some).map_err(|error| {
        unreadable(&format_args!("at line {}, it is not what paygate-mcp writes", error.line()))
    })
}
