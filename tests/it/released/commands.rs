//! The commands, their flags, and the variables that stand for the flags.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use tempfile::TempDir;

use super::snapshot::{Entries, Snapshot};
use crate::harness::*;

/// The help does not list it, but the chart runs it.
const HIDDEN_COMMAND: &str = "demo-server";

/// These end at once when given nothing. `serve` and `demo`, which have `wrap`'s flags, would run.
const COMMANDS_THAT_END: [&str; 5] = ["wrap", "validate", "migrate", "verify", "replay"];

/// A command, argument or flag in the help.
struct HelpItem {
    heading: String,
    /// Such as `-h, --help` or `--port <N>`.
    usage: String,
    description: String,
}

impl HelpItem {
    fn flags(&self) -> impl Iterator<Item = &str> {
        self.usage.split([' ', ',', '[']).filter(|word| word.starts_with('-'))
    }

    /// The text of a note such as `[default: 1]`.
    fn note(&self, label: &str) -> Option<&str> {
        let (_, rest) = self.description.split_once(&format!("[{label}: "))?;
        Some(rest.split_once(']')?.0)
    }
}

/// Empty if there is no such command.
fn help(command: &[&str]) -> Vec<HelpItem> {
    let output = paygate().args(command).arg("-h").env("COLUMNS", "100").output().unwrap();
    let mut heading = "";
    let mut items = Vec::<HelpItem>::new();
    for line in str::from_utf8(&output.stdout).unwrap().lines() {
        let text = line.trim_start();
        match line.len() - text.len() {
            0 => heading = text,
            2 | 6 => {
                let (usage, description) = text.split_once("  ").unwrap_or((text, ""));
                items.push(HelpItem {
                    heading: heading.into(),
                    usage: usage.into(),
                    description: description.into(),
                });
            }
            _ => items.last_mut().unwrap().description += &format!(" {text}"),
        }
    }
    items
}

fn add_command(entries: &mut Entries, command: &[&str]) {
    let prefix = [&["paygate"], command].concat().join(" ");
    for item in help(command) {
        let mut names = Vec::from_iter(item.flags());
        if item.heading == "Arguments:" {
            names.push(&item.usage);
        }
        for name in names {
            let entry = format!("{prefix} {name}");
            if item.usage.contains("[=") {
                entries.insert(format!("{entry} may take a value"));
            } else if item.usage.contains(" <") {
                entries.insert(format!("{entry} takes a value"));
            } else {
                entries.insert(entry.clone());
            }
            let default = item.note("default");
            entries.extend(default.map(|value| format!("{entry} defaults to {value}")));
            let values = item.note("possible values").into_iter().flat_map(|all| all.split(", "));
            entries.extend(values.map(|value| format!("{entry} may be {value}")));
        }
    }
}

#[test]
fn every_command_keeps_its_flags_and_their_defaults() {
    let mut entries = Entries::new();

    add_command(&mut entries, &[]);
    add_command(&mut entries, &[HIDDEN_COMMAND]);
    for command in help(&[]).iter().filter(|item| item.heading == "Commands:") {
        entries.insert(format!("paygate {}", command.usage));
        add_command(&mut entries, &[&command.usage]);
    }

    Snapshot::read("commands.txt").assert_kept_in(&entries);
}

/// A command that reads the variable refuses a value that is not text.
fn reads_variable(command: &str, variable: &str) -> bool {
    let dir = TempDir::new().unwrap();
    let not_text = OsStr::from_bytes(b"\xff");
    let output = paygate().arg(command).env(variable, not_text).current_dir(&dir).output().unwrap();
    output.stderr.starts_with(b"error: invalid")
}

#[test]
fn every_variable_is_still_read() {
    let mut entries = Entries::new();

    for command in COMMANDS_THAT_END {
        assert!(!reads_variable(command, "PAYGATE_NO_SUCH_FLAG"));
        let items = help(&[command]);
        for flag in
            items.iter().flat_map(HelpItem::flags).filter_map(|flag| flag.strip_prefix("--"))
        {
            let variable = format!("PAYGATE_{}", flag.to_uppercase().replace('-', "_"));
            if reads_variable(command, &variable) {
                entries.insert(format!("{variable} is read by {command}"));
            }
        }
    }

    Snapshot::read("variables.txt").assert_kept_in(&entries);
}
