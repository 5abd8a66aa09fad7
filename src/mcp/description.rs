//! What a server says of itself: the result of `initialize` or of `server/discover`.

use super::json::{Json, Object};
use super::{Era, ListKind, meta, version};

#[derive(Clone, Debug)]
pub struct ServerDescription {
    pub era: Era,
    /// It is kept as the server wrote it, so that unknown fields pass through.
    result: Object,
}

/// How this program names itself to clients and servers.
pub fn implementation_info(name: &str) -> Object {
    Object::default().with("name", name).with("version", env!("CARGO_PKG_VERSION"))
}

impl ServerDescription {
    /// Returns `None` if the result is not one that a server of that era would give.
    pub fn read(era: Era, result: Object) -> Option<Self> {
        let valid = match era {
            Era::Legacy => result.str("protocolVersion").is_some(),
            Era::Modern => {
                let versions: Vec<String> = result.get("supportedVersions")?.parse().ok()?;
                versions.iter().any(|version| version == version::MODERN)
            }
        };
        valid.then_some(Self { era, result })
    }

    /// A description in the gate's own name.
    pub fn of_gate(name: &str, capabilities: Object, instructions: Option<&str>) -> Self {
        let mut result = Object::default()
            .with("protocolVersion", version::LATEST_LEGACY)
            .with("capabilities", capabilities)
            .with("serverInfo", implementation_info(name));
        if let Some(instructions) = instructions {
            result.set("instructions", instructions);
        }
        Self { era: Era::Legacy, result }
    }

    /// Describes several servers as one. It offers what any of them does, if the gate can route it.
    pub fn merged(name: &str, servers: &[Self]) -> Self {
        let mut capabilities = Object::default();
        for offered in servers.iter().map(Self::capabilities) {
            for name in ["tools", "prompts", "resources", "completions", "logging"] {
                let Some(features) = offered.object(name) else { continue };
                let mut merged = capabilities.object(name).unwrap_or_default();
                if features.get("listChanged").is_some_and(Json::is_true) {
                    merged.set("listChanged", true);
                }
                capabilities.set(name, merged);
            }
        }
        let instructions: Vec<_> =
            servers.iter().filter_map(|server| server.result.str("instructions")).collect();
        let instructions = instructions.join("\n\n");
        Self::of_gate(name, capabilities, (!instructions.is_empty()).then_some(&*instructions))
    }

    pub fn version(&self) -> String {
        match self.era {
            Era::Legacy => self.result.str("protocolVersion").unwrap_or_default().into_owned(),
            Era::Modern => version::MODERN.into(),
        }
    }

    pub fn capabilities(&self) -> Object {
        self.result.object("capabilities").unwrap_or_default()
    }

    /// Whether it may have anything to list. A server that declares nothing is still asked.
    pub fn offers(&self, list: ListKind) -> bool {
        let capabilities = self.capabilities();
        capabilities.is_empty() || capabilities.get(list.capability()).is_some()
    }

    pub fn has_feature(&self, capability: &str, feature: &str) -> bool {
        self.capabilities()
            .get(capability)
            .and_then(|all| all.at(&[feature]))
            .is_some_and(|on| on.is_true())
    }

    pub fn server_info(&self) -> Option<Json> {
        match self.era {
            Era::Legacy => self.result.get("serverInfo").cloned(),
            Era::Modern => self.result.get("_meta")?.at(&[meta::SERVER_INFO]),
        }
    }

    pub fn without_capability(mut self, name: &str) -> Self {
        let mut capabilities = self.capabilities();
        capabilities.remove(name);
        self.result.set("capabilities", capabilities);
        self
    }

    /// Gives it as the result of `initialize`, for a client that asked for version `wanted`.
    pub fn to_legacy(&self, wanted: &str) -> Object {
        let (mut result, newest) = match self.era {
            Era::Legacy => (self.result.clone(), self.version()),
            Era::Modern => (self.bridged(), version::LATEST_LEGACY.into()),
        };
        let agreed = if version::LEGACY.contains(&wanted) { wanted.min(&newest) } else { &newest };
        result.set("protocolVersion", agreed);
        result.with(
            "serverInfo",
            self.server_info().unwrap_or_else(|| implementation_info("paygate").into()),
        )
    }

    /// Gives it as the result of `server/discover`.
    pub fn to_modern(&self) -> Object {
        if self.era == Era::Modern {
            return self.result.clone();
        }
        let server_info =
            self.server_info().unwrap_or_else(|| implementation_info("paygate").into());
        self.bridged()
            .with("resultType", "complete")
            .with("supportedVersions", Json::of(&[version::MODERN]))
            .with("ttlMs", 0)
            .with("cacheScope", "private")
            .with("_meta", Object::default().with(meta::SERVER_INFO, server_info))
    }

    /// The instructions, and the capabilities that can cross between the eras.
    fn bridged(&self) -> Object {
        let mut capabilities = Object::default();
        for name in ["tools", "prompts", "resources", "completions"] {
            if let Some(mut features) = self.capabilities().object(name) {
                features.remove("subscribe");
                capabilities.set(name, features);
            }
        }
        let mut result = Object::default().with("capabilities", capabilities);
        if let Some(instructions) = self.result.get("instructions") {
            result.set("instructions", instructions.clone());
        }
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn legacy(result: &'static str) -> ServerDescription {
        ServerDescription::read(Era::Legacy, Json::literal(result).as_object().unwrap()).unwrap()
    }

    #[test]
    fn the_older_of_two_known_versions_is_agreed() {
        let server = legacy(r#"{"protocolVersion":"2025-06-18"}"#);
        let agreed = |wanted| server.to_legacy(wanted).str("protocolVersion").unwrap().into_owned();
        assert_eq!(agreed("2025-03-26"), "2025-03-26");
        assert_eq!(agreed("2025-11-25"), "2025-06-18");
        assert_eq!(agreed("1999-01-01"), "2025-06-18");
    }

    #[test]
    fn merged_servers_offer_what_any_of_them_does_but_no_subscriptions() {
        let servers = [
            legacy(
                r#"{"protocolVersion":"2025-06-18","capabilities":{"tools":{"listChanged":true}}}"#,
            ),
            legacy(
                r#"{"protocolVersion":"2025-06-18","capabilities":{"resources":{"subscribe":true}}}"#,
            ),
        ];
        let merged = ServerDescription::merged("gate", &servers);
        assert!(merged.has_feature("tools", "listChanged"));
        assert!(merged.offers(ListKind::Resources));
        assert!(!merged.has_feature("resources", "subscribe"));
        assert!(!merged.offers(ListKind::Prompts));
    }
}
