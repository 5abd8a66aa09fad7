//! The Lua plugins that the config file names.

use std::path::PathBuf;

use super::fields::Fields;
use super::flags::Flags;
use super::text::expand_home;
use crate::mcp::json::Json;

#[derive(Clone, Debug, PartialEq)]
pub struct PluginFile {
    pub path: PathBuf,
    pub is_required: bool,
}

/// Each is a path, or an object that has one. A relative path starts at the config file's folder.
pub(super) fn read(file: &mut Fields<'_>, flags: &Flags) -> Vec<PluginFile> {
    let config_path = flags.config.as_deref().map(expand_home);
    let folder = config_path.and_then(|path| Some(path.parent()?.to_owned())).unwrap_or_default();
    let entries: Vec<Json> = file.take("plugins").unwrap_or_default();
    let resolve = |path: &str| folder.join(expand_home(path));
    let mut plugins = Vec::new();
    for (index, entry) in entries.iter().enumerate() {
        if let Some(path) = entry.as_str() {
            plugins.push(PluginFile { path: resolve(&path), is_required: false });
            continue;
        }
        let mut fields = file.nested_at(&format!("plugins[{index}]"), entry);
        let path = fields.take::<String>("path");
        let is_required = fields.take("required").unwrap_or(false);
        if let Some(path) = fields.required("path", path) {
            plugins.push(PluginFile { path: resolve(&path), is_required });
        }
    }
    plugins
}
