//! A sliding window of one-second buckets, so its size does not grow with the limit.

use bytes::{Buf, BufMut};

use super::op::{WindowName, WindowStanding};

/// A bucket counts for this long after its own second ends.
const SPAN: i64 = 60;

#[derive(Clone, Debug, PartialEq)]
pub struct Window {
    pub name: WindowName,
    /// Second and count, oldest first.
    buckets: Vec<(i64, u32)>,
}

impl Window {
    pub fn new(name: WindowName) -> Self {
        Self { name, buckets: Vec::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.buckets.is_empty()
    }

    pub fn total(&self) -> u32 {
        self.buckets.iter().map(|(_, count)| count).sum()
    }

    pub fn expire(&mut self, second: i64) {
        self.buckets.retain(|(start, _)| start + SPAN >= second);
    }

    pub fn add(&mut self, second: i64, take: u32) {
        match self.buckets.last_mut() {
            Some((start, count)) if *start == second => *count += take,
            _ => self.buckets.push((second, take)),
        }
    }

    /// The standing, with the wait until `places` more have been freed.
    pub fn standing(&self, second: i64, limit: u32, places: i64) -> WindowStanding {
        let (mut freed, mut reset) = (0, 0);
        for (start, count) in &self.buckets {
            reset = start + SPAN + 1 - second;
            freed += i64::from(*count);
            if freed >= places {
                break;
            }
        }
        WindowStanding { limit, remaining: limit.saturating_sub(self.total()), reset: reset as u8 }
    }

    /// Name, total, bucket count, then each bucket's second modulo 256 and its count.
    pub fn pack(&self, out: &mut Vec<u8>) {
        out.put_slice(&self.name.0);
        out.put_u32_le(self.total());
        out.put_u8(self.buckets.len() as u8);
        for (start, count) in &self.buckets {
            out.put_u8(*start as u8);
            out.put_u32_le(*count);
        }
    }

    /// `latest` is the second of the account's last charge: no bucket is after it.
    pub fn unpack(bytes: &mut &[u8], latest: i64) -> Option<Self> {
        let mut name = [0; 8];
        bytes.try_copy_to_slice(&mut name).ok()?;
        let _total = bytes.try_get_u32_le().ok()?;
        let mut total = 0u32;
        let buckets = (0..bytes.try_get_u8().ok()?).map(|_| {
            let age = (latest - i64::from(bytes.try_get_u8().ok()?)).rem_euclid(256);
            let count = bytes.try_get_u32_le().ok()?;
            total = total.checked_add(count)?;
            Some((latest - age, count))
        });
        Some(Self { name: WindowName(name), buckets: buckets.collect::<Option<_>>()? })
    }
}
