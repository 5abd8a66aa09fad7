//! The settings for Redis, and what its URL says.

use std::fmt;
use std::path::PathBuf;

use percent_encoding::percent_decode_str;
use url::Url;

use super::text::{expand_home, url_origin};
use crate::model::secret::Secret;

const DEFAULT_PREFIX: &str = "pg:";

const BAD_SCHEME: &str = "Expected \"redis://\" or \"rediss://\" and a host; add -cluster or -sentinel to the scheme for those";

#[derive(Clone, Debug, PartialEq)]
pub struct RedisSettings {
    pub url: Secret,
    pub partitions: Option<usize>,
    /// Every key and channel starts with it.
    pub prefix: String,
    /// Its certificate authorities are trusted in place of the system's.
    pub ca_file: Option<PathBuf>,
}

pub struct RedisAddress {
    pub kind: RedisKind,
    pub hosts: Vec<(String, u16)>,
    pub is_tls: bool,
    pub login: RedisLogin,
    pub database: Option<u8>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum RedisKind {
    Single,
    Cluster,
    Sentinel { service: String, login: RedisLogin },
}

#[derive(Clone, Debug, PartialEq)]
pub struct RedisLogin {
    pub user: Option<String>,
    pub password: Option<Secret>,
}

impl RedisSettings {
    /// The URL may carry the prefix and the authority too, for a command that takes two stores.
    pub fn new(url: &str) -> Self {
        let option = |name| query(&Url::parse(url).ok()?, name);
        Self {
            url: url.to_owned().into(),
            partitions: None,
            prefix: option("prefix").unwrap_or(DEFAULT_PREFIX.into()),
            ca_file: option("caFile").as_deref().map(expand_home),
        }
    }

    /// No error quotes the URL, which may hold a password.
    pub fn address(&self) -> Result<RedisAddress, String> {
        let url = Url::parse(self.url.expose()).map_err(|error| error.to_string())?;
        let (base, suffix) = url.scheme().split_once('-').unwrap_or((url.scheme(), ""));
        let (kind, default_port) = match suffix {
            _ if !["redis", "rediss"].contains(&base) => return Err(BAD_SCHEME.into()),
            "" => (RedisKind::Single, 6379),
            "cluster" => (RedisKind::Cluster, 6379),
            "sentinel" => (read_sentinel(&url)?, 26379),
            _ => return Err(BAD_SCHEME.into()),
        };
        let hosts = read_hosts(&url, default_port)?;
        let database = match url.path().trim_matches('/') {
            "" | "0" => None,
            _ if kind == RedisKind::Cluster => return Err("A Cluster has only database 0".into()),
            number => {
                Some(number.parse().map_err(|_| "The database must be a number from 0 to 255")?)
            }
        };
        if kind == RedisKind::Single && hosts.len() > 1 {
            return Err("Only redis-cluster:// and redis-sentinel:// take more nodes".into());
        }
        let is_tls = base == "rediss";
        if self.ca_file.is_some() && !is_tls {
            return Err(
                "A certificate authority is set, so the scheme must start with rediss".into()
            );
        }
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"_:.-".contains(&byte);
        if !(1..=64).contains(&self.prefix.len()) || !self.prefix.bytes().all(is_plain) {
            return Err("The prefix must be 1 to 64 letters, digits or any of _:.-".into());
        }
        let decoded = |text: &str| {
            Some(percent_decode_str(text).decode_utf8_lossy().into_owned())
                .filter(|text| !text.is_empty())
        };
        let password = url.password().and_then(decoded).map(Into::into);
        Ok(RedisAddress {
            kind,
            hosts,
            is_tls,
            database,
            login: RedisLogin { user: decoded(url.username()), password },
        })
    }

    /// The URL, and each password in it.
    pub fn secrets(&self) -> Vec<Secret> {
        let mut secrets = vec![self.url.clone()];
        if let Ok(address) = self.address() {
            secrets.extend(address.login.password);
            if let RedisKind::Sentinel { login, .. } = address.kind {
                secrets.extend(login.password);
            }
        }
        secrets
    }
}

/// The URL's own host, and one more for each `node` in its query.
fn read_hosts(url: &Url, default_port: u16) -> Result<Vec<(String, u16)>, &'static str> {
    let host_of = |url: &Url| {
        let host = url.host_str().filter(|host| !host.is_empty())?.trim_matches(['[', ']']);
        Some((host.to_owned(), url.port().unwrap_or(default_port)))
    };
    let mut hosts = vec![host_of(url).ok_or(BAD_SCHEME)?];
    for (_, node) in url.query_pairs().filter(|(name, _)| name == "node") {
        let host = Url::parse(&format!("redis://{node}")).ok().as_ref().and_then(host_of);
        hosts.push(host.ok_or("Each node must be HOST:PORT")?);
    }
    Ok(hosts)
}

fn read_sentinel(url: &Url) -> Result<RedisKind, &'static str> {
    Ok(RedisKind::Sentinel {
        service: query(url, "sentinelServiceName")
            .ok_or("Sentinel needs ?sentinelServiceName=NAME")?,
        login: RedisLogin {
            user: query(url, "sentinelUsername"),
            password: query(url, "sentinelPassword").map(Into::into),
        },
    })
}

fn query(url: &Url, wanted: &str) -> Option<String> {
    url.query_pairs().find(|(name, _)| name == wanted).map(|(_, value)| value.into_owned())
}

impl fmt::Display for RedisSettings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Url::parse(self.url.expose()) {
            Ok(url) => write!(f, "{}{}", url_origin(&url), url.path()),
            Err(_) => f.write_str("Redis"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_names_its_servers_and_logins() {
        let url = "rediss-sentinel://app:p%40ss@one/2?sentinelServiceName=main&node=[::1]:7&sentinelPassword=s&prefix=x:";
        let settings = RedisSettings::new(url);
        let secret = |text: &str| Some(text.to_owned().into());
        let address = settings.address().unwrap();

        assert_eq!(address.hosts, [("one".into(), 26379), ("::1".into(), 7)]);
        assert_eq!(
            address.login,
            RedisLogin { user: Some("app".into()), password: secret("p@ss") }
        );
        let login = RedisLogin { user: None, password: secret("s") };
        assert_eq!(address.kind, RedisKind::Sentinel { service: "main".into(), login });
        assert_eq!((address.is_tls, address.database, &*settings.prefix), (true, Some(2), "x:"));
        assert_eq!(settings.to_string(), "rediss-sentinel://one/2");
    }

    #[test]
    fn a_url_that_cannot_mean_what_it_says_is_refused() {
        for (url, why) in [
            ("redis-clustre://h", "Expected"),
            ("redis:///0", "Expected"),
            ("redis-sentinel://h", "sentinelServiceName"),
            ("redis-cluster://h/1", "only database 0"),
            ("redis://h/x", "number"),
            ("redis://h?node=i:1", "more nodes"),
            ("redis-cluster://h?node=i:x", "HOST:PORT"),
            ("redis://h?caFile=ca.pem", "rediss"),
            ("redis://h?prefix={a}", "prefix"),
        ] {
            assert!(RedisSettings::new(url).address().err().unwrap().contains(why), "{url}");
        }
    }
}
