//! Which scopes a client gets, and which tools they let it call.

use super::error::{OAuthError, Result};

/// The scopes that are asked for, or all that are `allowed` if none is. `tools:*` covers the other
/// tool scopes that the server offers, and refresh tokens need no asking for.
pub fn select(offered: &[String], asked: Option<&str>, allowed: &str) -> Result<String> {
    let is_allowed = |scope: &str| {
        let is_offered_tool = scope.starts_with("tools:") && offered.iter().any(|own| own == scope);
        allowed.split(' ').any(|own| own == scope || own == "tools:*" && is_offered_tool)
    };
    let asked = asked.unwrap_or_default().split_whitespace();
    let mut scopes: Vec<_> = asked.filter(|scope| *scope != "offline_access").collect();
    scopes.sort_unstable();
    scopes.dedup();
    if !scopes.iter().all(|scope| is_allowed(scope)) {
        let why = format!("The scopes to choose from are: {allowed}");
        return Err(OAuthError::new("invalid_scope", why));
    }
    Ok(if scopes.is_empty() { allowed.into() } else { scopes.join(" ") })
}

pub(super) struct ToolAccess {
    pub may_call: bool,
    /// If it is empty, `may_call` holds for every tool.
    pub allowed_tools: Vec<String>,
}

impl ToolAccess {
    pub fn of(offered: &[String], scope: &str) -> Self {
        let named =
            Vec::from_iter(scope.split(' ').filter_map(|scope| scope.strip_prefix("tools:")));
        let offers_tool_scopes = offered.iter().any(|scope| scope.starts_with("tools:"));
        let has_wildcard = named.iter().any(|name| ["*", "write", "call"].contains(name));
        if has_wildcard || named.is_empty() && !offers_tool_scopes {
            return Self { may_call: true, allowed_tools: Vec::new() };
        }
        let tools = named.into_iter().filter(|name| *name != "read");
        let allowed_tools: Vec<_> = tools.map(String::from).collect();
        Self { may_call: !allowed_tools.is_empty(), allowed_tools }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn offered() -> Vec<String> {
        ["tools:*", "tools:read", "tools:echo"].map(String::from).into()
    }

    #[test]
    fn the_wildcard_covers_only_the_scopes_that_are_offered() {
        let select = |asked| select(&offered(), Some(asked), "tools:*").ok();

        assert_eq!(select("tools:echo tools:echo").as_deref(), Some("tools:echo"));
        assert_eq!(select("offline_access").as_deref(), Some("tools:*"));
        assert_eq!(select("tools:other"), None);
    }

    #[test]
    fn a_scope_lets_a_client_call_all_tools_some_or_none() {
        let all = ToolAccess::of(&offered(), "tools:* tools:echo");
        assert!(all.may_call && all.allowed_tools.is_empty());
        assert_eq!(ToolAccess::of(&offered(), "tools:read tools:echo").allowed_tools, ["echo"]);
        assert!(!ToolAccess::of(&offered(), "tools:read").may_call);
        assert!(ToolAccess::of(&["profile".into()], "profile").may_call);
    }
}
