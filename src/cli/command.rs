//! What the commands share.

pub type CommandResult<T = ()> = Result<T, Box<dyn std::error::Error>>;

pub fn block_on<T>(work: impl Future<Output = T>) -> std::io::Result<T> {
    Ok(tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work))
}
