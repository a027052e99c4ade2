//! Moves this program into a network namespace of its own, where it may cut and cap links.

use std::env;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Result, ensure};

/// A command that runs its arguments in a namespace that holds nothing but a loopback.
pub(crate) fn isolated() -> Command {
    let mut command = Command::new("unshare");
    command.args(["--net", "--mount", "--map-root-user"]);
    command.args(["sh", "-c", "ip link set lo up && exec \"$@\"", "sh"]);
    command
}

/// Starts this program again in there, with `--isolated` added.
pub(crate) fn enter() -> anyhow::Error {
    let mut again = isolated();
    again.arg(env::current_exe().unwrap_or_default()).args(env::args_os().skip(1));
    anyhow::Error::new(again.arg("--isolated").exec()).context("cannot enter a network namespace")
}

/// We only ever filter packets where no other traffic can be.
pub(crate) fn require_own() -> Result<()> {
    let links = Command::new("ip").args(["-brief", "link", "show", "up"]).output()?;
    let links = String::from_utf8_lossy(&links.stdout);
    let names = links.lines().filter_map(|line| line.split_whitespace().next());
    ensure!(names.eq(["lo"]), "--isolated is for a network namespace of our own");
    Ok(())
}
