//! Exit codes, by which a script can tell failures apart.

use std::io::{self, Write};
use std::path::Path;
use std::{env, fmt};

use fhs_rpc::{ClientError, RpcError};
use serde::Serialize;
use serde_json::json;

use crate::output::Output;

pub(crate) const HELP: &str = "\
Exit codes:
  0  done
  1  any other error, such as a bad file
  2  usage: the command line is wrong
  3  refused: the node or the rules turned the request down
  4  failed: the transaction ran and failed, or was dropped
  5  unreachable: no node answered
  6  unverified: a proof does not hold
  7  pending: the wait ended before the transaction committed";

/// How the program ends. An error that names none is [`Exit::Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Exit {
    Done = 0,
    Error = 1,
    Usage = 2,
    Refused = 3,
    Failed = 4,
    Unreachable = 5,
    Unverified = 6,
    Pending = 7,
}

impl Exit {
    /// An error that ends the program with this code. More context may be added to it.
    pub(crate) fn error(self, message: impl fmt::Display) -> anyhow::Error {
        Classified { exit: self, message: format!("{message:#}") }.into()
    }

    /// Ends the process without running C++ destructors, which would abort it if another thread
    /// were still inside RocksDB.
    pub(crate) fn now(self) -> ! {
        let _ = io::stdout().flush();
        self.without_flushing()
    }

    /// [`Exit::now`], for when standard output may be blocked.
    #[allow(unsafe_code)]
    pub(crate) fn without_flushing(self) -> ! {
        // SAFETY: this is the C library's declaration, and any status is allowed.
        unsafe extern "C" {
            safe fn _exit(status: std::ffi::c_int) -> !;
        }
        _exit(self as _)
    }

    fn of(error: &anyhow::Error) -> Self {
        if let Some(classified) = error.downcast_ref::<Classified>() {
            return classified.exit;
        }
        match error.downcast_ref() {
            Some(ClientError::Invalid { .. }) => Self::Usage,
            Some(ClientError::Refused(_)) => Self::Refused,
            Some(_) => Self::Unreachable,
            None if error.is::<RpcError>() => Self::Refused,
            None => Self::Error,
        }
    }
}

/// Turns down the file at `path`, for this reason.
pub(crate) fn refuse(path: &Path, error: anyhow::Error) -> anyhow::Error {
    Exit::Refused.error(error).context(path.display().to_string())
}

#[derive(Debug)]
struct Classified {
    exit: Exit,
    message: String,
}

impl fmt::Display for Classified {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Classified {}

/// Shows `error`, and gives its exit code. With `--json` it is also the command's one value, unless
/// the command has printed another.
pub(crate) fn report(error: &anyhow::Error, out: &Output) -> Exit {
    let (exit, message) = (Exit::of(error), describe(error));
    out.note(format_args!("error: {message}"));
    finish(exit, &message, out)
}

/// Shows what the parser has to say: a mistake, or the help or version that was asked for.
pub(crate) fn report_usage(error: &clap::Error) -> Exit {
    let _ = error.print();
    if !error.use_stderr() {
        return Exit::Done;
    }
    let (text, is_json) = (error.to_string(), env::args_os().any(|word| word == "--json"));
    let message = text.trim_start_matches("error: ").split("\n\n").next().unwrap_or_default();
    finish(Exit::Usage, message, &Output::new(is_json))
}

fn finish(exit: Exit, message: &str, out: &Output) -> Exit {
    if out.is_json() && !out.has_printed() {
        // Standard output may be the very thing that failed.
        let _ = out.print(&json!({ "error": { "kind": exit, "message": message } }), "");
    }
    exit
}

/// The chain of causes, each once, though some errors already quote their source.
pub(crate) fn describe(error: &anyhow::Error) -> String {
    error.chain().skip(1).map(ToString::to_string).fold(error.to_string(), |message, cause| {
        if message.contains(&cause) { message } else { format!("{message}: {cause}") }
    })
}
