//! `fhs-sim` as its users run it. These are also the seeded campaigns that every test run includes.

#![allow(clippy::unwrap_used)]

use std::fs;
use std::process::{Command, Output};

use serde_json::Value;

fn run(arguments: &str) -> Output {
    Command::new(env!("CARGO_BIN_EXE_fhs-sim")).args(arguments.split(' ')).output().unwrap()
}

fn report(arguments: &str, exit_code: i32) -> Value {
    let output = run(&format!("{arguments} --json"));
    assert_eq!(
        output.status.code(),
        Some(exit_code),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    serde_json::from_slice(&output.stdout).unwrap()
}

#[test]
fn one_twin_of_four_never_forks_or_stalls_the_chain() {
    let report = report("twins --scenarios 3000 --seed 1", 0);
    assert_eq!((&report["scenarios"], &report["violations"]), (&3000.into(), &0.into()));
    assert!(report["commits"].as_u64().unwrap() > 3000);
}

#[test]
fn two_twins_of_four_fork_it_and_the_printed_command_replays_the_fork() {
    for protocol in ["pipelined", "basic"] {
        let found = report(&format!("twins --scenarios 500 --twins 2 --protocol {protocol}"), 1);
        let failure = &found["failures"][0];
        assert!(failure["violation"].as_str().unwrap().starts_with("fork"));
        let replay = failure["replay"].as_str().unwrap().strip_prefix("fhs-sim ").unwrap();
        assert_eq!(&report(replay, 1)["failures"][0], failure);
    }
}

#[test]
fn random_faults_never_fork_or_stall_the_chain() {
    let report = report("faults --scenarios 1000 --seed 1", 0);
    for count in ["commits", "bans", "epoch_changes"] {
        assert!(report[count].as_u64().unwrap() > 50, "too few {count}: {report}");
    }
}

#[test]
fn the_hunt_finds_no_fork() {
    assert!(report("hunt --scenarios 300 --seed 1", 0)["commits"].as_u64().unwrap() > 300);
}

#[test]
fn attacks_on_a_timely_network_slow_nothing_frame_nobody_and_earn_bans() {
    assert!(report("attacks --scenarios 100 --seed 1", 0)["bans"].as_u64().unwrap() > 10);
}

#[test]
fn the_campaigns_run_on_real_signatures() {
    report("hunt --scenarios 2 --signatures bls", 0);
    report("twins --scenarios 4 --signatures bls", 0);
    report("faults --scenarios 2 --validators 4 --signatures bls", 0);
}

#[test]
fn one_seed_gives_one_trace() {
    let trace = |seed| run(&format!("faults --scenarios 2 --seed {seed} --trace")).stderr;
    assert!(trace(7) == trace(7) && trace(7) != trace(8));
    let on = |jobs| report(&format!("faults --scenarios 20 --jobs {jobs}"), 0);
    assert_eq!(on(1), on(3));
}

#[test]
fn impossible_requests_are_refused_with_the_reason() {
    let cases = [
        ("twins --twins 4", "leaves none of 4 honest"),
        ("faults --validators 0", "--validators"),
        ("evaluate --page missing.md", "cannot read missing.md"),
    ];
    for (arguments, reason) in cases {
        let output = run(arguments);
        assert_eq!(output.status.code(), Some(2));
        assert!(String::from_utf8_lossy(&output.stderr).contains(reason), "{output:?}");
    }
}

#[test]
fn the_evaluation_rewrites_the_tables_of_its_page_and_nothing_else() {
    let original = include_str!("../../docs/evaluation.md");
    let directory = tempfile::tempdir().unwrap();
    let page = directory.path().join("evaluation.md");
    fs::write(&page, original).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_fhs-sim"));
    let output = command.args(["evaluate", "--sizes", "7", "--page"]).arg(&page).output().unwrap();
    assert!(output.status.success(), "{output:?}");

    let rewritten = fs::read_to_string(&page).unwrap();
    let prose = |page: &str| page.lines().filter(|l| !l.starts_with('|')).collect::<String>();
    assert_eq!(prose(&rewritten), prose(original));
    assert!(rewritten.contains("| 2 MB | 7 |") && !rewritten.contains("NaN"));
    for plot in ["lan", "wan", "forking", "signatures"] {
        assert!(original.contains(&format!("evaluation/{plot}.svg")));
        let svg = fs::read_to_string(directory.path().join(format!("evaluation/{plot}.svg")));
        assert!(svg.unwrap().contains("<polyline"));
    }
}
