//! The version of what is stored.

/// This is raised, with a migration, by a change that an older node could not safely ignore.
pub const FORMAT: u32 = 1;
