//! A Redis server of the test's own. The library's unit tests use this file too.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

pub struct RedisServer {
    pub port: u16,
    dir: TempDir,
    process: Child,
}

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

impl RedisServer {
    /// Another process may take the port first, so it tries again.
    pub fn start() -> Self {
        let dir = TempDir::new().unwrap();
        let attempt = |_| {
            let port = free_port();
            Some((port, spawn(port, &dir)?))
        };
        let (port, process) = (0..5).find_map(attempt).expect("redis-server did not start");
        Self { port, dir, process }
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
}

fn spawn(port: u16, dir: &TempDir) -> Option<Child> {
    let mut process = Command::new("redis-server")
        .args([
            "--bind",
            "127.0.0.1",
            "--save",
            "",
            "--rdbcompression",
            "no",
            "--port",
            &port.to_string(),
        ])
        .current_dir(dir)
        .stdout(Stdio::piped())
        .spawn()
        .expect("redis-server is not installed; run scripts/test");
    let mut lines = BufReader::new(process.stdout.take().unwrap()).lines().map_while(Result::ok);
    if lines.any(|line| line.contains("Ready to accept connections")) {
        std::thread::spawn(move || lines.count());
        return Some(process);
    }
    process.wait().unwrap();
    None
}

impl Drop for RedisServer {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
