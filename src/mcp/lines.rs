//! Cuts a byte stream into lines, in bounded memory.

use bytes::{Buf, Bytes, BytesMut};

/// How much of each end of an overlong line is kept.
const EDGE_BYTES: usize = 128;

#[derive(Debug, PartialEq)]
pub enum Line {
    Whole(Bytes),
    /// Over the limit. Its two ends may still say whose message it was.
    TooLong {
        head: Bytes,
        tail: Bytes,
    },
}

/// Lines end in LF, CRLF or CR.
pub struct LineSplitter {
    buffer: BytesMut,
    limit: usize,
    /// Bytes at the start of the buffer known to hold no line end.
    searched: usize,
    after_cr: bool,
    overlong_head: Option<Bytes>,
}

impl LineSplitter {
    pub fn new(limit: usize) -> Self {
        Self { buffer: BytesMut::new(), limit, searched: 0, after_cr: false, overlong_head: None }
    }

    /// Where to append what was read. Call [`Self::next_line`] until `None` after each read.
    pub fn buffer(&mut self) -> &mut BytesMut {
        &mut self.buffer
    }

    pub fn is_overlong(&self) -> bool {
        self.overlong_head.is_some()
    }

    pub fn next_line(&mut self) -> Option<Line> {
        if self.after_cr && !self.buffer.is_empty() {
            self.after_cr = false;
            self.buffer.advance(usize::from(self.buffer[0] == b'\n'));
        }
        let found = memchr::memchr2(b'\n', b'\r', &self.buffer[self.searched..]);
        let length = found.map_or(self.buffer.len(), |offset| self.searched + offset);
        if length > self.limit && self.overlong_head.is_none() {
            self.overlong_head =
                Some(Bytes::copy_from_slice(&self.buffer[..EDGE_BYTES.min(length)]));
        }
        if found.is_none() {
            if self.is_overlong() {
                self.buffer = self.buffer[length.saturating_sub(EDGE_BYTES)..].into();
            }
            self.searched = self.buffer.len();
            return None;
        }

        let line = self.buffer.split_to(length).freeze();
        self.after_cr = self.buffer.get_u8() == b'\r';
        self.searched = 0;
        Some(match self.overlong_head.take() {
            Some(head) => {
                Line::TooLong { head, tail: line.slice(length.saturating_sub(EDGE_BYTES)..) }
            }
            None => Line::Whole(line),
        })
    }
}

#[cfg(test)]
pub(super) mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    pub fn seeded() -> ProptestConfig {
        ProptestConfig {
            rng_seed: RngSeed::Fixed(7),
            failure_persistence: None,
            ..Default::default()
        }
    }

    /// Cuts `bytes` into chunks of the given sizes, over and over.
    pub fn chunks<'a>(mut bytes: &'a [u8], sizes: &'a [usize]) -> impl Iterator<Item = &'a [u8]> {
        sizes
            .iter()
            .cycle()
            .map_while(move |size| bytes.split_off(..(*size).min(bytes.len().max(1))))
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn lines_survive_any_chunking_and_line_end(
            written in prop::collection::vec(("[^\r\n]{1,200}", prop::sample::select(vec!["\n", "\r\n", "\r"])), 0..12),
            sizes in prop::collection::vec(1..300usize, 1..6),
        ) {
            const LIMIT: usize = 200;
            let stream: String = written.iter().flat_map(|(line, end)| [line.as_str(), end]).collect();
            let mut lines = LineSplitter::new(LIMIT);
            let mut read = Vec::new();
            for chunk in chunks(stream.as_bytes(), &sizes) {
                lines.buffer().extend_from_slice(chunk);
                read.extend(std::iter::from_fn(|| lines.next_line()));
                prop_assert!(lines.buffer().len() <= LIMIT);
            }

            let expected = written.into_iter().map(|(line, _)| Bytes::from(line)).map(|line| match line.len() {
                0..=LIMIT => Line::Whole(line),
                length => Line::TooLong { head: line.slice(..EDGE_BYTES), tail: line.slice(length - EDGE_BYTES..) },
            });
            prop_assert_eq!(read, expected.collect::<Vec<_>>());
        }
    }
}
