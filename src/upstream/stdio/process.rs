//! Starts a child in a process group of its own, and ends the whole group.

use std::env;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process_group};
use tokio::process::{ChildStderr, ChildStdin, ChildStdout, Command};
use tokio::time::timeout;

use crate::model::secret::Secret;
use crate::upstream::error::{Result, UpstreamError};

/// How long a child is given after its input closes, and again after SIGTERM.
const GRACE_PERIOD: Duration = Duration::from_secs(1);

/// Waits in the child's group on a pipe from us. If we are killed, it ends the group.
const WATCHDOG_SCRIPT: &str = "trap '' TERM; read _; kill -s TERM 0; sleep 1; kill -s KILL 0";

/// A shorter secret would be found by chance inside too many unrelated values.
const MIN_EMBEDDED_SECRET_BYTES: usize = 12;

pub struct Launcher {
    pub program: String,
    pub args: Vec<String>,
}

pub struct Process {
    leader: tokio::process::Child,
    group: Option<Pid>,
    watchdog: Option<tokio::process::Child>,
}

pub struct Pipes {
    pub stdin: ChildStdin,
    pub stdout: ChildStdout,
    pub stderr: ChildStderr,
}

impl Launcher {
    /// The child's environment is ours, less our own variables and any that hold a secret.
    pub fn spawn(&self, secrets: &[Secret]) -> Result<(Process, Pipes)> {
        let mut command = Command::new(&self.program);
        for (name, value) in env::vars_os() {
            let value = value.to_string_lossy();
            let is_ours = name.as_encoded_bytes().starts_with(b"PAYGATE_");
            if is_ours || secrets.iter().any(|secret| contains_secret(&value, secret.expose())) {
                command.env_remove(name);
            }
        }
        command.args(&self.args).process_group(0);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut leader = command.spawn().map_err(|error| self.start_error(error))?;
        let group = leader.id().and_then(|id| Pid::from_raw(id.cast_signed()));
        let pipes = Pipes::take(&mut leader);
        let process = Process { leader, group, watchdog: group.and_then(spawn_watchdog) };
        let pipes = pipes.ok_or_else(|| self.start_error("it has no pipes"))?;
        Ok((process, pipes))
    }

    fn start_error(&self, cause: impl std::fmt::Display) -> UpstreamError {
        let advice =
            if self.program.contains("://") { "; for a URL, use --remote-url" } else { "" };
        UpstreamError::Unreachable(format!("its command cannot be started: {cause}{advice}"))
    }
}

impl Pipes {
    fn take(child: &mut tokio::process::Child) -> Option<Self> {
        Some(Self {
            stdin: child.stdin.take()?,
            stdout: child.stdout.take()?,
            stderr: child.stderr.take()?,
        })
    }
}

fn contains_secret(value: &str, secret: &str) -> bool {
    value == secret || secret.len() >= MIN_EMBEDDED_SECRET_BYTES && value.contains(secret)
}

fn spawn_watchdog(group: Pid) -> Option<tokio::process::Child> {
    let mut command = Command::new("/bin/sh");
    command.args(["-c", WATCHDOG_SCRIPT]).env_clear().process_group(group.as_raw_pid());
    let watchdog =
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
    watchdog.inspect_err(|error| tracing::debug!(%error, "a child has no watchdog")).ok()
}

impl Process {
    pub async fn exited(&mut self) -> Option<ExitStatus> {
        self.leader.wait().await.ok()
    }

    /// Waits for the child to exit, then signals its group. Call it once the child's input is
    /// closed.
    pub async fn end(mut self) -> Option<ExitStatus> {
        let mut status = timeout(GRACE_PERIOD, self.exited()).await;
        if status.is_err() {
            self.signal(Signal::TERM);
            status = timeout(GRACE_PERIOD, self.exited()).await;
        }
        self.signal(Signal::KILL);
        self.group = None;
        for process in [Some(&mut self.leader), self.watchdog.as_mut()].into_iter().flatten() {
            let _ = timeout(GRACE_PERIOD, process.wait()).await;
        }
        status.ok().flatten()
    }

    fn signal(&self, signal: Signal) {
        if let Some(group) = self.group {
            // It fails only if the whole group has gone already.
            let _ = kill_process_group(group, signal);
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.signal(Signal::KILL);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_long_secret_is_looked_for_inside_a_value() {
        assert!(contains_secret("short", "short"));
        assert!(!contains_secret("a shortcut", "short"));
        assert!(contains_secret("Bearer 0123456789ab", "0123456789ab"));
    }
}
