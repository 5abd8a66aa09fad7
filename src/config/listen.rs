//! The settings that say where the node listens, and whom it trusts there.

use std::net::{IpAddr, Ipv4Addr};

use url::Url;

use super::fields::Fields;
use super::flags::Flags;
use crate::model::policy::AddressRange;

#[derive(Clone, Debug)]
pub struct ListenSettings {
    pub host: IpAddr,
    pub port: u16,
    /// Where `/metrics` is served, if not on the main port.
    pub metrics_port: Option<u16>,
    pub public_url: Option<Url>,
    /// Origins such as `https://app.example`, or `*`.
    pub cors_origins: Vec<String>,
    pub trusted_proxies: Vec<AddressRange>,
}

pub(super) fn read(file: &mut Fields<'_>, flags: &Flags) -> ListenSettings {
    let loopback = IpAddr::V4(Ipv4Addr::LOCALHOST);
    let host = match flags.host.clone().or(file.take("host")).as_deref() {
        None | Some("localhost") => loopback,
        Some(host) => host.trim_matches(['[', ']']).parse().unwrap_or_else(|_| {
            file.error("host", "Must be an IP address, such as 127.0.0.1, 0.0.0.0 or ::.");
            loopback
        }),
    };
    let public_url = flags.public_url.clone().or(file.take("publicUrl"));
    let public_url = public_url.and_then(|url| web_url(file, "publicUrl", &url));

    let mut list = |name, flag: &Vec<String>| {
        let written = file.list(name).unwrap_or_default();
        if flag.is_empty() { written } else { flag.clone() }
    };
    let origins = list("corsOrigin", &flags.cors_origin);
    let proxies = list("trustedProxies", &flags.trusted_proxies);
    let origin = |text: &String| match text.trim() {
        "*" => Some("*".into()),
        text => web_url(file, "corsOrigin", text).map(|url| url.origin().ascii_serialization()),
    };
    let range = |text| {
        AddressRange::try_from(text)
            .inspect_err(|_| {
                file.error("trustedProxies", "Each must be an IP address or a CIDR range.")
            })
            .ok()
    };
    ListenSettings {
        host,
        public_url,
        cors_origins: origins.iter().filter_map(origin).collect(),
        trusted_proxies: proxies.into_iter().filter_map(range).collect(),
        port: file.number("port", flags.port, 0..=65535, 3402) as u16,
        metrics_port: file
            .optional_number("metricsPort", flags.metrics_port, 0..=65535)
            .map(|port| port as u16),
    }
}

fn web_url(file: &Fields<'_>, name: &str, text: &str) -> Option<Url> {
    let url = Url::parse(text).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
    if url.is_none() {
        file.error(name, "Must start with http:// or https://.");
    }
    url
}
