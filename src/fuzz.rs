//! What the fuzzers in `tests/fuzz` run. Each takes any bytes, and panics only if a parser is
//! wrong.

#![allow(clippy::unwrap_used, reason = "a panic is how a fuzzer is told of a fault")]

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bytes::Bytes;
use serde_json::Value;

use crate::auth::Sealer;
use crate::mcp::message::Message;
use crate::mcp::{sse, strict};
use crate::model::ledger::{Book, Funds};
use crate::model::time::Time;
use crate::model::token::Claims;
use crate::model::usage::UsageEvent;

/// The time is fixed, so that an input which fails does so again. It is early in 2027.
const NOW_MILLIS: i64 = 1_800_000_000_000;

/// A request that is accepted names the same method and tool to another parser, and after a
/// rewrite.
pub fn envelope(input: &[u8]) {
    Message::parse(Bytes::copy_from_slice(input));
    let Ok(Message::Request(request)) = strict::parse(Bytes::copy_from_slice(input), 64) else {
        return;
    };
    let written = request.to_text();
    for text in [input, written.as_bytes()] {
        // The other parser rejects some valid JSON, such as a number too large for a double.
        if let Ok(other) = serde_json::from_slice::<Value>(text) {
            assert_eq!(other["method"], *request.method);
            assert_eq!(other["params"]["name"].as_str(), request.params.str("name").as_deref());
        }
    }
    strict::parse(written.into(), 65).unwrap();
}

/// A stream gives the same events however it is cut up.
pub fn events(input: &[u8]) {
    let read = |size: usize| {
        let mut parser = sse::Parser::new(1 << 20);
        let mut events = Vec::new();
        for chunk in input.chunks(size) {
            parser.push(chunk);
            events.extend(std::iter::from_fn(|| parser.next_event().ok()?));
        }
        events
    };
    assert_eq!(read(usize::MAX), read(1 + input.len() % 7));
}

/// Only what was sealed or signed with the secret can be read, and it comes back unchanged.
pub fn tokens(input: &[u8]) {
    let sealer = Sealer::new([7; 32]);
    assert!(sealer.read_token(input).is_none() && sealer.open::<Value>("", input).is_none());
    assert!(sealer.open::<Value>("", URL_SAFE_NO_PAD.encode(input).as_bytes()).is_none());
    assert_eq!(
        sealer.open::<Vec<u8>>("a", sealer.seal("a", &input).unwrap().as_bytes()).unwrap(),
        input
    );
    if let Ok(claims) = serde_json::from_slice::<Claims>(input) {
        assert_eq!(
            sealer.read_token(sealer.sign_token(&claims).as_bytes()).unwrap().claims.label,
            claims.label
        );
    }
}

/// Whatever unpacks is packed to bytes that unpack to the same.
pub fn packed(input: &[u8]) {
    if let Some(mut book) = Book::unpack(input) {
        assert_eq!(Book::unpack(&book.clone().pack()).as_ref(), Some(&book));
        book.inconsistency();
        book.advance(Time::from_millis(NOW_MILLIS));
    }
    if let Some(holds) = Funds::unpack_all(input) {
        assert_eq!(Funds::unpack_all(&Funds::pack_all(&holds)), Some(holds));
    }
    let events = Vec::from_iter(UsageEvent::unpack_all(input));
    let mut log = Vec::new();
    for event in &events {
        event.pack(&mut log);
    }
    assert_eq!(Vec::from_iter(UsageEvent::unpack_all(&log)), events);
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::{Index, select};

    use crate::mcp::seeded;

    fn corpus() -> Vec<Vec<u8>> {
        let files =
            std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fuzz/seeds")).unwrap();
        let mut seeds: Vec<_> =
            files.map(|file| std::fs::read(file.unwrap().path()).unwrap()).collect();
        seeds.sort();
        seeds
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn every_target_takes_the_seeds_with_a_few_bytes_changed(
            mut input in select(corpus()),
            changes in vec(any::<(Index, u8)>(), 0..3),
        ) {
            for (at, byte) in changes {
                *at.get_mut(&mut input) = byte;
            }
            for target in [super::envelope, super::events, super::tokens, super::packed] {
                target(&input);
            }
        }
    }
}
