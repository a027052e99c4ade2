//! The machine: disk, open files and ports.

use std::io::ErrorKind;
use std::net::TcpListener;
use std::path::Path;

use fhs_consensus::ChainState;
use fhs_genesis::Home;
use fhs_ledger::store::MarkPlaces;
use fhs_node::Config;
use indicatif::HumanBytes;
use rustix::fs::{Access, access, statvfs};
use rustix::process::{Resource, getrlimit};

use super::findings::Findings;
use super::node::Process;

/// Less than a flush and a compaction may need.
const CRITICAL_FREE_BYTES: u64 = 256 << 20;
const LOW_FREE_BYTES: u64 = 5 << 30;
const ENOUGH_OPEN_FILES: u64 = 4096;

pub(super) fn disk(home: &Home, report: &mut Findings) {
    let data = Some(home.data_dir()).filter(|dir| dir.exists()).unwrap_or(home.path().to_owned());
    require_writable("disk", &data, report);
    let Ok(disk) = statvfs(&data) else { return };
    let [free, total] = [disk.f_bavail, disk.f_blocks].map(|it| it.saturating_mul(disk.f_frsize));
    let detail = format!("{} free of {}", HumanBytes(free), HumanBytes(total));
    let fix = "free some space, or prune with storage.keep_blocks";
    if free < CRITICAL_FREE_BYTES {
        report.problem("disk", detail, fix);
    } else if free < LOW_FREE_BYTES || free < total / 10 {
        report.warning("disk", detail, fix);
    } else {
        report.ok("disk", detail);
    }
}

/// The node makes the mark, and its folder in the home, if they are not there.
pub(super) fn mark(home: &Home, config: &Config, chain: &ChainState, report: &mut Findings) {
    let genesis_hash = chain.epoch().spec().genesis_hash();
    let found = MarkPlaces::new(home, config.storage.mark_dir.as_deref())
        .and_then(|places| Ok((places.read(genesis_hash)?, places)));
    let (mark, places) = match found {
        Ok(found) => found,
        Err(error) => return report.problem("mark", error, "see The mark in docs/storage.md"),
    };
    let path = places.written();
    if !require_writable("mark", path.ancestors().find(|it| it.exists()).unwrap_or(path), report) {
        return;
    }
    if mark.is_none() && chain.height().0 > 0 {
        report.warning(
            "mark",
            format_args!("the database has blocks, and {} is missing", path.display()),
            "if this node has ever voted, put the mark back; see The mark in docs/storage.md",
        );
    } else {
        report.ok("mark", path.display());
    }
}

fn require_writable(check: &'static str, path: &Path, report: &mut Findings) -> bool {
    let outcome = access(path, Access::WRITE_OK).inspect_err(|cause| {
        let detail = format!("cannot write to {}: {cause}", path.display());
        report.problem(check, detail, "give it to the user that runs the node");
    });
    outcome.is_ok()
}

/// The hard limit is what counts, since the node raises the soft one itself.
pub(super) fn open_files(report: &mut Findings) {
    if let Some(limit) = getrlimit(Resource::Nofile).maximum.filter(|&it| it < ENOUGH_OPEN_FILES) {
        let fix = format!("raise it to {ENOUGH_OPEN_FILES} or more (ulimit -Hn, LimitNOFILE)");
        report.warning("limits", format_args!("a process may open only {limit} files"), fix);
    }
}

pub(super) fn ports(config: &Config, process: &Process, report: &mut Findings) {
    for (setting, address) in config.listeners() {
        match TcpListener::bind(address) {
            Ok(_) => report.ok("ports", format_args!("{address} ({setting}) is free")),
            Err(cause)
                if cause.kind() == ErrorKind::AddrInUse && !matches!(process, Process::Stopped) =>
            {
                report.ok("ports", format_args!("{address} ({setting}) is in use by the node"));
            }
            Err(cause) => report.problem(
                "ports",
                format_args!("cannot listen on {address}: {cause}"),
                format_args!("stop whatever has the port, or change {setting}"),
            ),
        }
    }
}
