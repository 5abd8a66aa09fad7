//! Names of tools and prompts when several servers sit behind one gate.

use std::borrow::Cow;

/// Both are always understood, whichever is listed.
pub const SEPARATORS: [&str; 2] = ["__", ":"];

/// With no prefixes there is one server, and names are left alone.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Naming {
    pub prefixes: Vec<String>,
    pub separator: String,
}

impl Naming {
    /// Such a prefix splits any name in at most one way.
    pub fn is_valid_prefix(prefix: &str) -> bool {
        prefix.starts_with(|first: char| first.is_ascii_alphabetic())
            && prefix.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
            && !prefix.contains("__")
            && !prefix.ends_with('_')
    }

    pub fn is_prefixed(&self) -> bool {
        !self.prefixes.is_empty()
    }

    /// The server's index and its own name for the tool.
    pub fn split<'a>(&self, name: &'a str) -> Option<(usize, &'a str)> {
        if !self.is_prefixed() {
            return Some((0, name));
        }
        self.prefixes.iter().enumerate().find_map(|(server, prefix)| {
            let rest = name.strip_prefix(prefix)?;
            Some((server, SEPARATORS.iter().find_map(|separator| rest.strip_prefix(separator))?))
        })
    }

    /// The name that clients see.
    pub fn join<'a>(&self, server: usize, name: &'a str) -> Cow<'a, str> {
        match self.prefixes.get(server) {
            Some(prefix) => format!("{prefix}{}{name}", self.separator).into(),
            None => name.into(),
        }
    }

    /// The one spelling that prices and ACLs are compared in.
    pub fn canonical<'a>(&self, name: &'a str) -> Cow<'a, str> {
        self.split(name).map_or(name.into(), |(server, own)| self.join(server, own))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn either_separator_names_the_same_tool() {
        let naming = Naming { prefixes: vec!["fs".into(), "fs_2".into()], separator: "__".into() };
        assert_eq!(naming.canonical("fs:read"), "fs__read");
        assert_eq!(naming.split("fs_2__a__b:c"), Some((1, "a__b:c")));
        assert_eq!(naming.split("git__log"), None);
    }
}
