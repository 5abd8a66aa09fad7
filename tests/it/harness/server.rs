//! The server of `tests/fixtures/server.mjs`, and what it has seen.

use std::process::Command;

use tempfile::NamedTempFile;

use super::{Process, Value, eventually, json, project};

pub struct Server {
    journal: NamedTempFile,
    args: Vec<String>,
    /// The port and the process, if it serves HTTP.
    http: Option<(u16, Process)>,
}

impl Server {
    /// A server on stdio, which each node starts for itself.
    pub fn stdio(options: &[&str]) -> Self {
        let journal = NamedTempFile::new().unwrap();
        let mut args = vec![
            project("tests/fixtures/server.mjs"),
            format!("--journal={}", journal.path().display()),
        ];
        args.extend(options.iter().map(|option| (*option).to_owned()));
        Self { journal, args, http: None }
    }

    pub async fn http(options: &[&str]) -> Self {
        let mut server = Self::stdio(options);
        server.listen(0).await;
        server
    }

    /// One server on stdio and one on HTTP.
    pub async fn both(options: &[&str]) -> [Self; 2] {
        [Self::stdio(options), Self::http(options).await]
    }

    pub async fn stop(&self) {
        self.http.as_ref().unwrap().1.kill().await;
    }

    /// Starts again on the same port, with no memory of its sessions.
    pub async fn restart(&mut self) {
        let (port, process) = self.http.take().unwrap();
        drop(process);
        self.listen(port).await;
    }

    pub async fn restart_with(&mut self, option: &str) {
        self.args.push(option.into());
        self.restart().await;
    }

    async fn listen(&mut self, port: u16) {
        let process =
            Process::spawn(Command::new("node").args(&self.args).arg(format!("--http={port}")));
        let port = process.line_after("listening on").await.parse().unwrap();
        self.http = Some((port, process));
    }

    pub fn port(&self) -> u16 {
        self.http.as_ref().unwrap().0
    }

    pub fn command(&self) -> String {
        format!("node {}", shell_words::join(&self.args))
    }

    /// The config fields that put this server behind a gate.
    pub fn config(&self) -> Value {
        match self.http {
            Some((port, _)) => json!({"remoteUrl": format!("http://127.0.0.1:{port}/mcp")}),
            None => json!({"serverCommand": "node", "serverArgs": self.args}),
        }
    }

    pub fn journal(&self) -> Vec<Value> {
        let text = std::fs::read_to_string(&self.journal).unwrap();
        text.lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
    }

    /// The journal's entries for one method, each with its parsed `message`.
    pub fn received(&self, method: &str) -> Vec<Value> {
        let with_message = |mut entry: Value| {
            entry["message"] = serde_json::from_str(entry["raw"].as_str()?).ok()?;
            (entry["message"]["method"] == method).then_some(entry)
        };
        self.journal().into_iter().filter_map(with_message).collect()
    }

    pub fn calls(&self) -> usize {
        self.received("tools/call").len()
    }

    pub async fn has_received(&self, method: &str, times: usize) {
        eventually(method, async || self.received(method).len() >= times).await;
    }

    pub fn pids(&self) -> Vec<u64> {
        self.journal()
            .iter()
            .filter(|entry| entry["started"] == true)
            .map(|entry| entry["pid"].as_u64().unwrap())
            .collect()
    }
}
