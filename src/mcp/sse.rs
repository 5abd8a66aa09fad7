//! Server-sent events.

use bytes::Bytes;

use super::lines::{Line, LineSplitter};
use super::message::Message;

pub const KEEP_ALIVE: &str = ": keep-alive\n\n";

/// One event of a stream. With no message, it only sets the point to resume from.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Event {
    pub message: Option<Message>,
    pub id: Option<String>,
    /// Milliseconds to wait before reconnecting.
    pub retry: Option<u64>,
}

impl Event {
    pub fn of(message: impl Into<Message>) -> Self {
        Self { message: Some(message.into()), ..Self::default() }
    }

    pub fn write(&self, out: &mut String) {
        if let Some(id) = &self.id {
            out.extend(["id: ", id, "\n"]);
        }
        if let Some(retry) = self.retry {
            out.extend(["retry: ", &retry.to_string(), "\n"]);
        }
        match &self.message {
            Some(message) => out.extend(["event: message\ndata: ", &one_line(message), "\n\n"]),
            None => out.push_str("data: \n\n"),
        }
    }
}

/// In valid JSON a raw line end can only be white space between tokens.
pub fn one_line(message: &Message) -> String {
    let text = message.to_text();
    match memchr::memchr2(b'\n', b'\r', text.as_bytes()) {
        Some(_) => text.replace(['\n', '\r'], " "),
        None => text,
    }
}

#[derive(Debug, PartialEq)]
pub struct TooLarge;

pub struct Parser {
    lines: LineSplitter,
    limit: usize,
    at_start: bool,
    event: Event,
    is_message: bool,
    data: Vec<u8>,
}

impl Parser {
    pub fn new(limit: usize) -> Self {
        let lines = LineSplitter::new(limit.saturating_add("\u{feff}data: ".len()));
        Self {
            lines,
            limit,
            at_start: true,
            event: Event::default(),
            is_message: true,
            data: Vec::new(),
        }
    }

    pub fn push(&mut self, chunk: &[u8]) {
        self.lines.buffer().extend_from_slice(chunk);
    }

    /// The next complete event. Data that is not JSON-RPC is skipped.
    pub fn next_event(&mut self) -> Result<Option<Event>, TooLarge> {
        while let Some(line) = self.lines.next_line() {
            let Line::Whole(line) = line else { return Err(TooLarge) };
            let after_bom = line.strip_prefix("\u{feff}".as_bytes()).filter(|_| self.at_start);
            let line = after_bom.unwrap_or(&line);
            self.at_start = false;
            if !line.is_empty() {
                self.read_field(line)?;
                continue;
            }
            let mut event = std::mem::take(&mut self.event);
            let data = std::mem::take(&mut self.data);
            if std::mem::replace(&mut self.is_message, true) {
                event.message = Message::parse(Bytes::from(data));
            }
            if event != Event::default() {
                return Ok(Some(event));
            }
        }
        if self.lines.is_overlong() { Err(TooLarge) } else { Ok(None) }
    }

    fn read_field(&mut self, line: &[u8]) -> Result<(), TooLarge> {
        let (name, rest) = line.split_at(memchr::memchr(b':', line).unwrap_or(line.len()));
        let value = rest.strip_prefix(b": ").or(rest.strip_prefix(b":")).unwrap_or_default();
        match name {
            b"data" if self.data.len() + value.len() > self.limit => return Err(TooLarge),
            b"data" => {
                self.data.reserve(value.len() + 1);
                self.data.extend_from_slice(value);
                self.data.push(b'\n');
            }
            b"event" => self.is_message = matches!(value, b"" | b"message"),
            b"id" if !value.contains(&0) => {
                self.event.id = Some(String::from_utf8_lossy(value).into())
            }
            b"retry" => {
                self.event.retry = str::from_utf8(value).ok().and_then(|text| text.parse().ok())
            }
            _ => {}
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::mcp::json::Json;
    use crate::mcp::lines::tests::{chunks, seeded};
    use crate::mcp::message::Response;

    fn parse(stream: &str, sizes: &[usize]) -> Result<Vec<Event>, TooLarge> {
        let mut parser = Parser::new(1000);
        let mut events = Vec::new();
        for chunk in chunks(stream.as_bytes(), sizes) {
            parser.push(chunk);
            while let Some(event) = parser.next_event()? {
                events.push(event);
            }
        }
        Ok(events)
    }

    fn event() -> impl Strategy<Value = Event> {
        let message = ".{0,40}".prop_map(|text| Response::result(Json::from(1), &*text).into());
        (prop::option::of(message), "[!-~]{1,8}", any::<Option<u64>>())
            .prop_map(|(message, id, retry)| Event { message, id: Some(id), retry })
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn events_survive_any_chunking_and_line_end(
            events in prop::collection::vec(event(), 0..6),
            end in prop::sample::select(vec!["\n", "\r\n", "\r"]),
            opening in prop::sample::select(vec!["", "\u{feff}", KEEP_ALIVE, "event: ping\ndata: {}\n\n"]),
            split_data in any::<bool>(),
            sizes in prop::collection::vec(1..50usize, 1..6),
        ) {
            let mut stream = opening.to_owned();
            for event in &events {
                event.write(&mut stream);
            }
            if split_data {
                stream = stream.replace("data: {\"jsonrpc\":", "data:{\n: between\ndata\ndata: \"jsonrpc\":");
            }
            prop_assert_eq!(parse(&stream.replace('\n', end), &sizes), Ok(events));
        }
    }

    #[test]
    fn an_event_over_the_limit_is_an_error_in_one_line_or_many() {
        assert_eq!(parse(&format!("data: {}", "x".repeat(2000)), &[64]), Err(TooLarge));
        assert_eq!(parse(&"data: xxxxxxxxx\n".repeat(200), &[64]), Err(TooLarge));
    }
}
