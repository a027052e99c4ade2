//! Which build this is, and which formats it speaks.

use std::sync::LazyLock;

use serde_json::{Map, json};

use crate::output::Output;

const RELEASE: &str = env!("CARGO_PKG_VERSION");
const COMMIT: &str = env!("FHS_BUILD_COMMIT");

const FORMATS: &[(&str, u64)] = &[
    ("genesis", fhs_genesis::GENESIS_VERSION),
    ("keys", fhs_genesis::KEY_FILE_VERSION),
    ("consensus", fhs_consensus::limits::PROTOCOL_VERSION as u64),
    ("wire", fhs_node::WIRE_VERSION as u64),
    ("database", fhs_ledger::store::FORMAT_VERSION as u64),
    ("transaction", fhs_ledger::accounts::VERSION as u64),
    ("proof", fhs_ledger::proof::Proof::VERSION as u64),
    ("change", crate::validators::PROPOSAL_VERSION),
];

/// What follows the name in `fhs --version`.
pub(crate) fn line() -> &'static str {
    static LINE: LazyLock<String> = LazyLock::new(|| {
        let formats: Vec<_> = FORMATS.iter().map(|(name, n)| format!("{name} {n}")).collect();
        format!("{RELEASE} (commit {COMMIT}; formats: {})", formats.join(", "))
    });
    &LINE
}

pub(crate) fn print(out: &Output) -> anyhow::Result<()> {
    let formats: Map<_, _> = FORMATS.iter().map(|&(name, n)| (name.into(), n.into())).collect();
    let value = json!({ "version": RELEASE, "commit": COMMIT, "formats": formats });
    out.print(&value, format_args!("fhs {}", line()))
}
