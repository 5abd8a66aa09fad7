//! Connections to Redis, with the bounds that fred leaves off by default.

use std::time::Duration;

use fred::error::{Error, ErrorKind};
use fred::prelude::{Builder, Client, ClientLike, Config, ReconnectPolicy};

use crate::config::RedisSettings;
use crate::store::{Result, StoreError};

const COMMAND_TIMEOUT: Duration = Duration::from_secs(2);
const QUEUED_COMMANDS: usize = 20_000;

pub async fn connect(settings: &RedisSettings) -> Result<Client> {
    let config = Config::from_url(settings.url.expose())
        .map_err(|error| StoreError::Unusable(format!("bad Redis URL: {}", error.details())))?;
    let client = Builder::from_config(config)
        .set_policy(ReconnectPolicy::new_exponential(0, 20, 1000, 2))
        .with_performance_config(|performance| {
            performance.default_command_timeout = COMMAND_TIMEOUT;
            performance.broadcast_channel_capacity = crate::store::BUS_BACKLOG;
        })
        .with_connection_config(|connection| {
            connection.connection_timeout = COMMAND_TIMEOUT;
            connection.internal_command_timeout = COMMAND_TIMEOUT;
            connection.max_command_buffer_len = QUEUED_COMMANDS;
            connection.unresponsive.max_timeout = Some(COMMAND_TIMEOUT);
            connection.unresponsive.interval = COMMAND_TIMEOUT / 4;
            connection.tcp.nodelay = Some(true);
        })
        .build()?;
    client.init().await.map_err(|error| {
        StoreError::Unusable(format!("cannot connect to {settings}: {}", error.details()))
    })?;
    Ok(client)
}

impl From<Error> for StoreError {
    fn from(error: Error) -> Self {
        match error.kind() {
            ErrorKind::Config | ErrorKind::Url => Self::Unusable(format!("Redis: {error}")),
            _ => Self::Unavailable(format!("Redis: {error}")),
        }
    }
}
