//! A Redis server of the test's own. The library's unit tests use this file too.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

/// Ends the server when the test's process does, however that happens.
const SUPERVISE: &str = r#""$@" & server=$!; exec >/dev/null; read -r _; kill -9 $server; wait"#;

pub struct RedisServer {
    pub port: u16,
    pub dir: TempDir,
    /// The program and its options.
    pub command: Vec<String>,
    supervisor: Child,
}

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

impl RedisServer {
    pub fn start() -> Self {
        Self::start_as(|_| "redis-server".into())
    }

    /// `command` is given the port. Another process may take a port first, so it tries again.
    pub fn start_as(command: impl Fn(u16) -> String) -> Self {
        let attempt = |_| {
            let port = free_port();
            let dir = TempDir::new().unwrap();
            let command = shell_words::split(&command(port)).unwrap();
            Some(Self { supervisor: spawn(&command, port, &dir)?, port, dir, command })
        };
        (0..5).find_map(attempt).expect("the server did not start; run scripts/test to install it")
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// A snapshot of all that it holds, uncompressed.
    pub fn dump(&self) -> Vec<u8> {
        self.cli(&["save"]);
        std::fs::read(self.dir.path().join("dump.rdb")).unwrap()
    }

    pub fn cli(&self, command: &[&str]) -> String {
        let output =
            Command::new("redis-cli").args(["-p", &self.port.to_string()]).args(command).output();
        String::from_utf8_lossy(&output.unwrap().stdout).trim().to_owned()
    }

    /// Closes the supervisor's input, at which it kills the server with SIGKILL.
    pub fn kill(&mut self) {
        self.supervisor.wait().unwrap();
    }

    /// Starts it again after a kill, with whatever it had saved.
    pub fn revive(&mut self) {
        self.supervisor = (0..50).find_map(|_| spawn(&self.command, self.port, &self.dir)).unwrap();
    }
}

fn spawn(command: &[String], port: u16, dir: &TempDir) -> Option<Child> {
    let options = ["--bind", "127.0.0.1", "--port", &port.to_string()];
    let is_sentinel = command.iter().any(|word| word == "--sentinel");
    let mut process = Command::new("sh")
        .args(["-c", SUPERVISE, "sh"])
        .args(command)
        .args(options)
        .args(["--save", "", "--rdbcompression", "no"].iter().filter(|_| !is_sentinel))
        .current_dir(dir)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(process.stdout.take().unwrap()).lines().map_while(Result::ok);
    if lines.any(|line| line.contains("Ready to accept connections") || line.contains("+monitor")) {
        std::thread::spawn(move || lines.count());
        return Some(process);
    }
    process.wait().unwrap();
    None
}

impl Drop for RedisServer {
    fn drop(&mut self) {
        self.kill();
    }
}
