//! `migrate`.

use super::command::{CommandResult, block_on};
use super::logging;
use super::output::print;
use crate::config::text::expand_home;
use crate::config::{LogFormat, LogLevel, LogSettings, RedisSettings, StoreLocation, is_json};
use crate::migrate::{MigrationSource, migrate};

#[derive(clap::Args)]
pub struct Migrate {
    /// A SQLite file, a Redis URL, or a paygate-mcp state file
    #[arg(long, value_name = "STORE")]
    from: String,
    /// A SQLite file or a Redis URL
    #[arg(long, value_name = "STORE")]
    to: String,
    /// For a Redis that is new
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    redis_partitions: Option<u16>,
}

pub fn run(args: &Migrate) -> CommandResult {
    logging::start(LogSettings { level: LogLevel::Warn, format: LogFormat::Text });
    let partitions = args.redis_partitions.map(usize::from);
    let from = locate(&args.from, partitions.filter(|_| args.from == args.to));
    let to = locate(&args.to, partitions);
    if matches!(&to, StoreLocation::File(path) if is_json(path)) {
        return Err("--to must be a SQLite file or a Redis URL, not a JSON file".into());
    }
    let source = match &from {
        StoreLocation::File(path) if is_json(path) => MigrationSource::StateFile(path),
        store => MigrationSource::Store(store),
    };
    print(block_on(migrate(source, &to))?? + "\n");
    Ok(())
}

fn locate(text: &str, partitions: Option<usize>) -> StoreLocation {
    if text.contains("://") {
        StoreLocation::Redis(RedisSettings { partitions, ..RedisSettings::new(text) })
    } else {
        StoreLocation::File(expand_home(text))
    }
}
