//! Lines to and from a child's pipes.

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::process::{ChildStderr, ChildStdin};
use tokio::sync::mpsc;

use crate::mcp::lines::{Line, LineSplitter};
use crate::mcp::message::Message;

const MAX_LINES_PER_WRITE: usize = 64;

const READ_BUFFER_BYTES: usize = 16 * 1024;
/// A line that is not JSON-RPC is cut to this length in the log.
pub const MAX_LOGGED_BYTES: usize = 2048;

/// A message may follow noise that had no line end of its own.
pub fn parse_line(line: &Bytes) -> Option<Message> {
    let message = line.slice(memchr::memchr(b'{', line)?..);
    memchr::memmem::find(&message, b"\"jsonrpc\"").and_then(|_| Message::parse(message))
}

/// Finds the id of a message that was too long to keep. SDKs write it either straight after the
/// version or last of all.
pub fn id_at_either_end(head: &[u8], tail: &[u8]) -> Option<u64> {
    let strip = |bytes| {
        String::from_utf8_lossy(bytes).replace([' ', '\t'], "").replace(r#""jsonrpc":"2.0""#, "")
    };
    let head = strip(head);
    let tail = strip(tail);
    let first = head
        .trim_start_matches(['{', ','])
        .strip_prefix(r#""id":"#)
        .and_then(|rest| rest.split(',').next());
    let last =
        tail.strip_suffix('}').and_then(|tail| tail.trim_end_matches(',').rsplit_once(r#""id":"#));
    first.or(last.map(|(_, id)| id))?.parse().ok()
}

pub struct LineReader<R> {
    pub pipe: R,
    pub lines: LineSplitter,
}

impl<R: AsyncRead + Unpin> LineReader<R> {
    pub async fn next(&mut self) -> Option<Line> {
        loop {
            if let Some(line) = self.lines.next_line() {
                return Some(line);
            }
            self.lines.buffer().reserve(READ_BUFFER_BYTES);
            if let Ok(0) | Err(_) = self.pipe.read_buf(self.lines.buffer()).await {
                return None;
            }
        }
    }
}

pub async fn write_all(mut stdin: ChildStdin, mut queued: mpsc::Receiver<String>) {
    let mut lines = Vec::new();
    while queued.recv_many(&mut lines, MAX_LINES_PER_WRITE).await > 0 {
        // The empty item gives the last line its line end.
        lines.push(String::new());
        if stdin.write_all(lines.join("\n").as_bytes()).await.is_err() {
            return;
        }
        lines.clear();
    }
}

pub async fn log_stderr(stderr: ChildStderr, child: u64) {
    let mut reader = LineReader { pipe: stderr, lines: LineSplitter::new(MAX_LOGGED_BYTES) };
    while let Some(Line::Whole(line) | Line::TooLong { head: line, .. }) = reader.next().await {
        tracing::info!(child, line = &*String::from_utf8_lossy(&line), "the server's stderr");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_is_found_after_noise_but_other_json_is_not_one() {
        let parse = |line: &'static str| parse_line(&line.into());
        assert!(parse(r#"loading...{"jsonrpc":"2.0","id":1,"result":{}}"#).is_some());
        assert!(parse(r#"{"method":"GET","level":"info"}"#).is_none());
    }

    #[test]
    fn the_id_of_an_overlong_message_is_read_from_either_end() {
        let head = br#"{"jsonrpc": "2.0", "id": 7, "result": "aa"#;
        assert_eq!(id_at_either_end(head, br#"aa"}"#), Some(7));
        let head = br#"{"result":"aa"#;
        assert_eq!(id_at_either_end(head, br#"aa","jsonrpc":"2.0","id":8}"#), Some(8));
        assert_eq!(id_at_either_end(head, br#"aa"}"#), None);
    }
}
