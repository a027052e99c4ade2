//! Ends a test's processes, however the test itself ends.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

/// Waits for its input to close, which happens even if we are killed, then kills its own group.
const WATCHDOG: &str = "trap '' HUP INT TERM; read -r _; kill -s KILL 0";

/// A process group whose members are killed when this is dropped, or when our process dies.
#[derive(Debug)]
pub struct Reaper {
    watchdog: Child,
}

impl Reaper {
    /// Starts an empty group.
    pub fn start() -> Self {
        let mut command = Command::new("sh");
        command.args(["-c", WATCHDOG]).process_group(0);
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        Self { watchdog: command.spawn().expect("cannot start sh") }
    }

    /// Starts `command` in the group. Its own children join the group too.
    pub fn spawn(&self, command: &mut Command) -> io::Result<Child> {
        command.process_group(self.watchdog.id().cast_signed()).spawn()
    }
}

impl Drop for Reaper {
    fn drop(&mut self) {
        // Waiting closes the watchdog's input first.
        let _ = self.watchdog.wait();
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;

    use super::*;

    #[test]
    fn dropping_it_kills_its_processes() {
        let reaper = Reaper::start();
        let mut child = reaper.spawn(Command::new("sleep").arg("600")).unwrap();
        drop(reaper);
        assert_eq!(child.wait().unwrap().signal(), Some(9));
    }
}
