//! `verify`.

use super::command::{CommandResult, block_on};
use super::output::print;
use super::store_args::StoreArgs;
use crate::migrate::verify;

pub fn run(store: StoreArgs) -> CommandResult {
    let settings = store.settings()?;
    let findings = block_on(verify(&settings.store))??;
    print(&findings);
    match findings.faults.len() {
        0 => Ok(()),
        faults => Err(format!("the books have {faults} fault(s)").into()),
    }
}
