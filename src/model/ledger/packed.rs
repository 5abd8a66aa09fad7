//! Integers as the stores keep them: little-endian doubles, which Lua reads without conversion.

use bytes::Buf;

use crate::model::credits::Credits;

/// Returns `None` if the bytes run out, or the value is too large for a double to hold exactly.
pub fn get_integer(bytes: &mut &[u8]) -> Option<i64> {
    let value = bytes.try_get_f64_le().ok()?;
    (value.abs() <= Credits::MAX.get() as f64).then_some(value as i64)
}
