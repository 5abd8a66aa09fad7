//! An append-only file of usage events, one JSON object a line, rotated by size.

use std::collections::HashSet;
use std::fs::{self, File, OpenOptions};
use std::io::{self, BufRead, BufReader, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::MeteredEvent;
use crate::config::FileSink;
use crate::model::clock::Clock;
use crate::notify::consumer::{Consumer, POLL_INTERVAL};
use crate::notify::events::calls;
use crate::store::{Result, StoreError};
use crate::usage::{UsageLog, UsagePosition};

/// Events written, and synced, before the cursor is saved.
const EVENTS_PER_WRITE: usize = 10_000;

/// This exceeds any one write, so whatever a crash makes the cursor repeat is found in the tail.
const TAIL_BYTES: u64 = 64 << 20;

const RETRY_DELAY: Duration = Duration::from_secs(5);

pub struct UsageFile {
    sink: FileSink,
    /// Ids that the file had when it was opened.
    present: HashSet<String>,
    /// The clock names rotated files.
    clock: Clock,
}

#[derive(Deserialize)]
struct LineId {
    id: String,
}

impl UsageFile {
    /// Remembers the events in the file's last `tail` bytes, and will not write those again.
    pub fn open(sink: &FileSink, tail: u64, clock: Clock) -> io::Result<Self> {
        let mut file = open_for_append(&sink.path)?;
        let length = file.metadata()?.len();
        file.seek(SeekFrom::Start(length.saturating_sub(tail)))?;
        let mut present = HashSet::new();
        for line in BufReader::new(&file).split(b'\n') {
            present.extend(serde_json::from_slice(&line?).map(|line: LineId| line.id));
        }
        // A line that a crash cut short must not swallow the next.
        let mut last = [b'\n'];
        if length > 0 && file.read_exact_at(&mut last, length - 1).is_ok() && last != [b'\n'] {
            file.write_all(b"\n")?;
        }
        Ok(Self { sink: sink.clone(), present, clock })
    }

    /// Says how many were new. The file is opened each time, so another program may move it.
    pub fn append(&mut self, events: &[MeteredEvent]) -> io::Result<usize> {
        let mut lines = Vec::new();
        let mut written = 0;
        for event in events.iter().filter(|event| !self.present.contains(&event.id)) {
            serde_json::to_writer(&mut lines, event)?;
            lines.push(b'\n');
            written += 1;
        }
        if written == events.len() {
            // All that the cursor could repeat is behind us, so the old file can go.
            self.present = HashSet::new();
            self.rotate_if_full()?;
        }
        let mut file = open_for_append(&self.sink.path)?;
        file.write_all(&lines)?;
        file.sync_data()?;
        Ok(written)
    }

    fn rotate_if_full(&self) -> io::Result<()> {
        let FileSink { path, max_bytes, keep } = &self.sink;
        if fs::metadata(path).is_ok_and(|file| file.len() >= *max_bytes) {
            let stamp = self.clock.now().to_string().replace(['-', ':', '.'], "");
            let rotated = path.with_added_extension(&stamp);
            if !rotated.exists() {
                fs::rename(path, rotated)?;
            }
            let mut old = rotated_files(path, stamp.len())?;
            old.truncate(if *keep == 0 { 0 } else { old.len().saturating_sub(*keep) });
            old.into_iter().try_for_each(fs::remove_file)?;
        }
        Ok(())
    }
}

/// Lists the files that `path` has been rotated to, oldest first.
fn rotated_files(path: &Path, stamp_length: usize) -> io::Result<Vec<PathBuf>> {
    let path = std::path::absolute(path)?;
    let is_rotated = |other: &PathBuf| {
        let stamp = other.extension().unwrap_or_default().as_encoded_bytes();
        other.with_extension("") == path && stamp.len() == stamp_length && stamp.ends_with(b"Z")
    };
    let files = fs::read_dir(path.parent().unwrap_or(&path))?.flatten().map(|entry| entry.path());
    let mut rotated: Vec<_> = files.filter(is_rotated).collect();
    rotated.sort();
    Ok(rotated)
}

fn open_for_append(path: &Path) -> io::Result<File> {
    if let Some(directory) = path.parent() {
        fs::create_dir_all(directory)?;
    }
    OpenOptions::new().read(true).append(true).create(true).mode(0o600).open(path)
}

/// Appends the calls of the usage log to the sink's file.
pub async fn run(
    sink: &FileSink,
    usage_log: &UsageLog,
    clock: &Clock,
    consumer: &mut Consumer<()>,
) -> Result<()> {
    let settings = sink.clone();
    let file_clock = clock.clone();
    let open = move || UsageFile::open(&settings, TAIL_BYTES, file_clock);
    let mut file = run_blocking(sink, consumer, open).await?;
    loop {
        let mut events = Vec::new();
        let mut is_behind = true;
        while is_behind && events.len() < EVENTS_PER_WRITE {
            let entries = consumer.read().await?;
            is_behind = !entries.is_empty();
            for event in calls(entries) {
                events.push(usage_log.describe(event, UsagePosition::default()).await?.into());
            }
        }
        if !events.is_empty() {
            file = run_blocking(sink, consumer, move || file.append(&events).map(|_| file)).await?;
        }
        consumer.acknowledge_all();
        consumer.checkpoint().await?;
        if !is_behind {
            sleep(2 * POLL_INTERVAL).await;
        }
    }
}

/// Runs file I/O on a blocking thread, and keeps the lease meanwhile.
async fn run_blocking<T: Send + 'static>(
    sink: &FileSink,
    consumer: &mut Consumer<()>,
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> Result<T> {
    let joined = consumer.with_lease(spawn_blocking(work)).await?;
    match joined.unwrap_or_else(|error| Err(error.into())) {
        Ok(value) => Ok(value),
        Err(error) => {
            tracing::error!(
                %error,
                path = %sink.path.display(),
                "cannot write the usage log; its events wait in the store"
            );
            sleep(RETRY_DELAY).await;
            Err(StoreError::Unavailable(error.to_string()))
        }
    }
}
