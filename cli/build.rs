//! Finds the commit that `fhs --version` names.

use std::env;
use std::process::Command;

fn main() {
    // `make` sets FHS_COMMIT, so its builds follow HEAD. Plain cargo asks git once, because watching
    // HEAD would relink the binary and every test after each commit.
    println!("cargo::rerun-if-env-changed=FHS_COMMIT");
    let given = env::var("FHS_COMMIT").ok().filter(|commit| !commit.is_empty());
    let commit = given.or_else(ask_git).unwrap_or_else(|| "unknown".into());
    println!("cargo::rustc-env=FHS_BUILD_COMMIT={commit}");
}

fn ask_git() -> Option<String> {
    let output = Command::new("git").args(["rev-parse", "--short=12", "HEAD"]).output().ok()?;
    let commit = String::from_utf8(output.stdout).ok()?;
    output.status.success().then(|| commit.trim().to_owned())
}
