//! The ledger's vocabulary and arithmetic.
//!
//! `lua/ledger.lua` does the same sums inside Redis, on the same packed bytes. A property test
//! holds the two equal, so change them together.

mod batch;
mod book;
mod funds;
mod op;
mod window;

pub use batch::{Applied, Batch, Progress, Purpose};
pub use book::{Book, Receipt};
pub use funds::{Funds, Payment};
pub use op::{
    Caps, Charge, Counter, Credit, CreditKind, Op, Outcome, Reference, Spend, Verdict, WindowName,
    WindowStatus, WindowUse,
};
