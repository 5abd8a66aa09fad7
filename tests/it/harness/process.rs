//! A process whose output is collected, and which ends with the test.

use std::io::{BufRead, BufReader, Read};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use rustix::process::{
    Pid, Resource, Rlimit, Signal, getrlimit, kill_process, kill_process_group, setrlimit,
};

use super::eventually;

pub struct Process {
    child: Mutex<Child>,
    pub id: u32,
    output: Arc<Mutex<String>>,
    readers: [JoinHandle<()>; 2],
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let command = command
            .process_group(0)
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut child =
            command.spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        let output = Arc::<Mutex<String>>::default();
        let collect = |pipe: Box<dyn Read + Send>| {
            let output = output.clone();
            let lines = BufReader::new(pipe).lines().map_while(Result::ok);
            std::thread::spawn(move || {
                lines.for_each(|line| output.lock().unwrap().push_str(&(line + "\n")))
            })
        };
        let readers = [
            collect(Box::new(child.stdout.take().unwrap())),
            collect(Box::new(child.stderr.take().unwrap())),
        ];
        Self { id: child.id(), child: Mutex::new(child), output, readers }
    }

    /// Runs it to its end, and returns whether it succeeded and all that it printed.
    pub async fn run(command: &mut Command) -> (bool, String) {
        let process = Self::spawn(command);
        (process.wait().await.success(), process.output())
    }

    pub fn output(&self) -> String {
        self.output.lock().unwrap().clone()
    }

    /// The rest of the first line that holds `text`.
    pub async fn line_after(&self, text: &str) -> String {
        eventually(text, async || self.output().contains(text) || self.is_output_closed()).await;
        let output = self.output();
        let (_, rest) = output
            .split_once(text)
            .unwrap_or_else(|| panic!("it ended without {text:?}:\n{output}"));
        rest.lines().next().unwrap().trim().to_owned()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    pub async fn wait(&self) -> ExitStatus {
        let started = std::time::Instant::now();
        loop {
            assert!(
                started.elapsed() < 8 * super::WAIT_TIMEOUT,
                "process {} is still running",
                self.id
            );
            let status = self.child.lock().unwrap().try_wait().unwrap();
            if let Some(status) = status {
                eventually("its output ends", async || self.is_output_closed()).await;
                return status;
            }
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        }
    }

    pub async fn kill(&self) {
        self.signal(Signal::KILL);
        self.wait().await;
    }

    fn is_output_closed(&self) -> bool {
        self.readers.iter().all(JoinHandle::is_finished)
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.id.cast_signed()).unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let output = self.output();
            let last = &output[output.floor_char_boundary(output.len().saturating_sub(2000))..];
            eprintln!("--- the last that process {} printed ---\n{last}", self.id);
        }
        let pid = self.pid();
        let child = self.child.get_mut().unwrap();
        if child.try_wait().unwrap().is_none() {
            let _ = kill_process_group(pid, Signal::KILL);
            let _ = child.wait();
        }
    }
}

/// A process that has ended but has not been reaped is not running.
pub fn is_running(pid: u64) -> bool {
    let state =
        Command::new("ps").args(["-o", "stat=", "-p", &pid.to_string()]).output().unwrap().stdout;
    state.trim_ascii().first().is_some_and(|state| *state != b'Z')
}

/// Raises this process's limit on open files, which is often 1,024.
pub fn allow_many_files() {
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum.or(Some(65_536)), ..files })
        .unwrap();
}
