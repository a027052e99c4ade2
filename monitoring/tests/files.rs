//! The files that set up Prometheus and Grafana. These tests need `promtool`.
#![allow(clippy::unwrap_used)]

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use fhs_monitoring::{Target, write_config};
use tempfile::TempDir;

fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn promtool(command: [&str; 2], file: &Path) {
    let output = Command::new("promtool").args(command).arg(file).output();
    let output = output.expect("promtool, from the prometheus package, must be installed");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

fn target(name: &str) -> Target {
    Target { name: name.to_owned(), address: "127.0.0.1:7602".parse().unwrap() }
}

#[test]
fn alerts_fire_when_they_should() {
    promtool(["test", "rules"], &source("tests/alerts.test.yml"));
}

#[test]
fn every_alert_has_a_firing_test_and_a_runbook_entry() {
    let [rules, tests, runbook] = ["alerts.yml", "tests/alerts.test.yml", "../docs/runbook.md"]
        .map(|path| fs::read_to_string(source(path)).unwrap());
    let alerts: Vec<_> = rules.lines().filter_map(|l| l.trim().strip_prefix("- alert: ")).collect();
    let headings = runbook.lines().filter_map(|line| line.strip_prefix("## "));
    let entries: Vec<_> = headings.filter(|heading| heading.starts_with("Fhs")).collect();
    assert_eq!(alerts, entries);
    for alert in alerts {
        let link = format!("runbook: docs/runbook.md#{}\n", alert.to_lowercase());
        assert!(rules.contains(&link) && tests.contains(&link), "{alert}");
    }
}

#[test]
fn rewriting_replaces_the_targets_and_keeps_edits() {
    let dir = TempDir::new().unwrap();
    let awkward = "\"chain\": # $(x)\n";
    write_config(dir.path(), awkward, &[target("old")]).unwrap();
    promtool(["check", "config"], &dir.path().join("prometheus.yml"));
    fs::write(dir.path().join("alerts.yml"), "groups: []").unwrap();

    write_config(dir.path(), awkward, &[target("new")]).unwrap();
    let read = |name| fs::read_to_string(dir.path().join(name)).unwrap();
    assert_eq!(read("alerts.yml"), "groups: []");
    assert_eq!(
        serde_json::from_str::<serde_json::Value>(&read("targets.json")).unwrap(),
        serde_json::json!([
            { "targets": ["127.0.0.1:7602"], "labels": { "chain": awkward, "node": "new" } }
        ])
    );
}

/// Runs the script with stand-ins for the programs that it starts. Each prints its arguments and
/// environment, and exits once two have done so.
fn start_with_stand_ins(arguments: &[&str]) -> (PathBuf, String, Output) {
    const STAND_IN: &str = r#"#!/bin/sh
        printf '%s\n' "$@" "$(env)"
        echo >>"$STARTED"
        until [ "$(wc -l <"$STARTED")" -ge 2 ]; do sleep 0.05; done"#;
    let root = TempDir::new().unwrap();
    let dir = root.path().join("my devnet");
    let script = write_config(&dir, "test", &[target("node0")]).unwrap();
    for program in ["prometheus", "grafana", "docker"].map(|name| root.path().join(name)) {
        fs::write(&program, STAND_IN).unwrap();
        fs::set_permissions(&program, fs::Permissions::from_mode(0o755)).unwrap();
    }
    let output = Command::new("bash")
        .arg(script)
        .args(arguments)
        .env_clear()
        .env("PATH", format!("{}:/usr/bin:/bin", root.path().display()))
        .env("STARTED", root.path().join("started"))
        .env("PROMETHEUS_PORT", "9191")
        .output()
        .unwrap();
    (dir, String::from_utf8_lossy(&output.stdout).into_owned(), output)
}

#[test]
fn the_script_points_grafana_at_prometheus_and_the_dashboards() {
    for (arguments, prefix) in [(&[][..], ""), (&["--docker"][..], "--env=")] {
        let (dir, printed, output) = start_with_stand_ins(arguments);
        let dir = dir.display();
        for line in [
            format!("--config.file={dir}/prometheus.yml"),
            "--web.listen-address=127.0.0.1:9191".to_owned(),
            format!("{prefix}FHS_PROMETHEUS_URL=http://127.0.0.1:9191"),
            format!("{prefix}FHS_DASHBOARDS={dir}/grafana/dashboards"),
            format!("{prefix}GF_PATHS_PROVISIONING={dir}/grafana/provisioning"),
            format!("{prefix}GF_SERVER_HTTP_ADDR=127.0.0.1"),
        ] {
            assert!(printed.lines().any(|found| found == line), "no {line} in {printed}");
        }
        assert_eq!(output.status.code(), Some(1), "a server that stops is a failure");
    }
}
