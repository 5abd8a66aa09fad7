//! A sliding window of one-second buckets, so its size does not grow with the limit.

use bytes::{Buf, BufMut};

use super::funds::get_figure;
use super::op::{WindowName, WindowStatus};

/// A bucket counts for this long after its own second ends.
const SPAN: i64 = 60;

/// A packed bucket is its second and four digits of its count, each in base 128 with the top bit
/// set. With no zero byte among them, Lua reads all of a window's buckets as one C string.
const BASE: i64 = 128;
const BUCKET_BYTES: usize = 5;

#[derive(Clone, Debug, PartialEq)]
pub struct Window {
    pub name: WindowName,
    pub total: i64,
    /// The count for the second of the book's last charge.
    open: i64,
    /// Second and count of the earlier buckets, oldest first.
    closed: Vec<(i64, i64)>,
}

impl Window {
    pub fn new(name: WindowName) -> Self {
        Self { name, total: 0, open: 0, closed: Vec::new() }
    }

    /// Moves on from `latest`, the second of the book's last charge, to a later one.
    pub fn roll(&mut self, latest: i64, second: i64) {
        if self.open > 0 {
            self.closed.push((latest, std::mem::take(&mut self.open)));
        }
        self.closed.retain(|(start, _)| start + SPAN >= second);
        self.total = self.closed.iter().map(|(_, count)| count).sum();
    }

    pub fn add(&mut self, take: u32) {
        self.open += i64::from(take);
        self.total += i64::from(take);
    }

    /// The standing, with the wait until `places` more have been freed.
    pub fn standing(&self, second: i64, limit: u32, mut places: i64) -> WindowStatus {
        let mut reset = 0;
        for (start, count) in
            self.closed.iter().chain(&Some((second, self.open)).filter(|_| self.open > 0))
        {
            (reset, places) = (start + SPAN + 1 - second, places - count);
            if places <= 0 {
                break;
            }
        }
        WindowStatus::new(limit, self.total, reset as u8)
    }

    pub fn pack(&self, out: &mut Vec<u8>) {
        out.put_slice(&self.name.0);
        out.put_f64_le(self.total as f64);
        out.put_f64_le(self.open as f64);
        for (start, count) in &self.closed {
            let digits = [*start, count / BASE.pow(3), count / BASE.pow(2), count / BASE, *count];
            out.extend(digits.map(|digit| (BASE + digit.rem_euclid(BASE)) as u8));
        }
        out.put_u8(0);
    }

    /// No bucket is later than `latest`, or more than a minute before it.
    pub fn unpack(bytes: &mut &[u8], latest: i64) -> Option<Self> {
        let mut name = [0; 8];
        bytes.try_copy_to_slice(&mut name).ok()?;
        let (total, open) = (get_figure(bytes)?, get_figure(bytes)?);
        let packed = bytes.split_off(..=memchr::memchr(0, bytes)?)?;
        let closed = packed.as_chunks::<BUCKET_BYTES>().0.iter().map(|bucket| {
            let [start, digits @ ..] = bucket.map(|digit| i64::from(digit) % BASE);
            (
                latest - (latest - start).rem_euclid(BASE),
                digits.iter().fold(0, |count, digit| count * BASE + digit),
            )
        });
        Some(Self { name: WindowName(name), total, open, closed: closed.collect() })
    }
}
