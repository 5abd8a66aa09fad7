//! Additive totals, which the store keeps for rollups without knowing what they count.

use std::time::Duration;

/// Rows in one table. Whatever else is added goes to [`OVERFLOW_ROW`].
pub const MAX_ROWS: usize = 2000;
pub const OVERFLOW_ROW: &str = "other";

pub type Row = [i64; 3];

#[derive(Clone, Debug, PartialEq)]
pub struct Table {
    pub name: String,
    /// A ranking has any number of rows, ordered by their first figure, and keeps no other.
    pub is_ranking: bool,
    pub lifetime: Option<Duration>,
    pub rows: Vec<(String, Row)>,
}

/// Applied whole, and only if the partition's cursor is still `from`. So nothing is added twice.
#[derive(Clone, Debug)]
pub struct Addition {
    pub from: String,
    pub to: String,
    pub tables: Vec<Table>,
}

/// The best rows of a ranking.
#[derive(Clone, Debug, Default)]
pub struct Leaders {
    pub names: Vec<String>,
    pub out_of: u64,
}
