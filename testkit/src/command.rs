//! Runs `fhs` commands to their end.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::sync::Arc;
use std::time::Duration;
use std::{env, fmt};

use serde_json::Value;

use crate::{PATIENCE, Reaper, wait_within};

/// The `fhs` binary, and the directory that its commands run in.
#[derive(Clone, Debug)]
pub struct Fhs {
    binary: PathBuf,
    directory: PathBuf,
    reaper: Arc<Reaper>,
}

impl Fhs {
    /// Commands will run in `directory`, and end at the latest when the last clone is dropped.
    pub fn new(binary: impl AsRef<Path>, directory: impl AsRef<Path>) -> Self {
        let binary = binary.as_ref();
        let binary = binary.canonicalize().unwrap_or_else(|e| panic!("{}: {e}", binary.display()));
        Self { binary, directory: directory.as_ref().into(), reaper: Arc::new(Reaper::start()) }
    }

    /// Starts other programs that must not outlive the test.
    pub fn reaper(&self) -> &Reaper {
        &self.reaper
    }

    /// `fhs ARGUMENTS`, untouched by the `FHS_…` settings of whoever runs the tests.
    pub fn command(&self, arguments: &[&str]) -> Command {
        self.wrapped(&[], arguments)
    }

    /// `WRAPPER… fhs ARGUMENTS`.
    pub fn wrapped(&self, wrapper: &[String], arguments: &[&str]) -> Command {
        let mut words = wrapper.iter().map(OsStr::new).chain([self.binary.as_os_str()]);
        let mut command = Command::new(words.next().expect("the binary is always there"));
        command.args(words).args(arguments).current_dir(&self.directory).env_remove("RUST_LOG");
        for (name, _) in env::vars_os() {
            if name.as_encoded_bytes().starts_with(b"FHS_") {
                command.env_remove(name);
            }
        }
        command
    }

    /// Runs `fhs ARGUMENTS` with empty input.
    #[track_caller]
    pub fn run(&self, arguments: &[&str]) -> Output {
        self.finish(self.command(arguments), b"", PATIENCE)
    }

    /// Runs `command` on `input`. It is killed if it takes longer than `limit`.
    #[track_caller]
    pub fn finish(&self, mut command: Command, input: &[u8], limit: Duration) -> Output {
        // Files, unlike pipes, need no thread to drain them.
        let [mut stdin, stdout, stderr] =
            [(); 3].map(|()| tempfile::tempfile().expect("cannot make a temporary file"));
        stdin.write_all(input).and_then(|()| stdin.rewind()).expect("cannot write the input");
        let share = |file: &File| file.try_clone().expect("cannot share a temporary file");
        command.stdin(stdin).stdout(share(&stdout)).stderr(share(&stderr));
        let words = [command.get_program()].into_iter().chain(command.get_args());
        let line = words.map(OsStr::to_string_lossy).collect::<Vec<_>>().join(" ");
        let mut child = self.reaper.spawn(&mut command).unwrap_or_else(|e| panic!("{line}: {e}"));
        let is_on_time = wait_within(limit, || child.try_wait().ok().flatten()).is_some();
        let status = child.kill().and_then(|()| child.wait()).expect("cannot end a child");
        let output = Output { status, stdout: text(stdout), stderr: text(stderr), line };
        assert!(is_on_time, "still running after {limit:?}: {output}");
        output
    }
}

fn text(mut file: File) -> String {
    let mut bytes = Vec::new();
    file.rewind().and_then(|()| file.read_to_end(&mut bytes)).expect("cannot read the output");
    String::from_utf8_lossy(&bytes).into_owned()
}

/// What a command did.
#[derive(Clone, Debug)]
pub struct Output {
    /// How it ended.
    pub status: ExitStatus,
    /// Its standard output.
    pub stdout: String,
    /// Its standard error.
    pub stderr: String,
    line: String,
}

impl Output {
    /// Requires success, and gives the standard output.
    #[track_caller]
    pub fn ok(&self) -> &str {
        assert!(self.status.success(), "{self}");
        &self.stdout
    }

    /// Requires success, and exactly one JSON value on standard output.
    #[track_caller]
    pub fn json(&self) -> Value {
        match serde_json::from_str(self.ok()) {
            Ok(value) => value,
            Err(error) => panic!("the output is not one JSON value ({error}): {self}"),
        }
    }

    /// Requires a failure, not a panic or a signal, whose output holds `cause`. Gives the exit code.
    #[track_caller]
    pub fn fails_with(&self, cause: &str) -> i32 {
        let code = self.status.code().unwrap_or(0);
        let names_cause = self.stderr.contains(cause) || self.stdout.contains(cause);
        let is_clean = code != 0 && !self.stderr.contains("panicked at");
        assert!(is_clean && names_cause, "expected a failure that says {cause:?}: {self}");
        code
    }
}

impl fmt::Display for Output {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { status, stdout, stderr, line } = self;
        write!(f, "{line}\n{status}\n--- stdout\n{stdout}--- stderr\n{stderr}")
    }
}
