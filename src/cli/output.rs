//! Standard output.

use std::fmt::Display;
use std::io::Write;

/// Unlike `print!`, it does not panic if the output is a pipe that has been closed.
pub fn print(text: impl Display) {
    let mut out = std::io::stdout().lock();
    let _ = out.write_all(text.to_string().as_bytes()).and_then(|()| out.flush());
}
