//! Metrics and health of real nodes, and a real Prometheus that watches them.
#![allow(clippy::unwrap_used)]

use std::fs;
use std::net::SocketAddr;
use std::process::{Command, Stdio};

use fhs_testkit::{
    Clock, Cluster, Node, PATIENCE, Ports, Value, http_get, json, wait_until, wait_within,
};

const FHS: &str = env!("CARGO_BIN_EXE_fhs");

/// What Prometheus answers to an instant query, as `[{metric, value}]`.
fn query(prometheus: SocketAddr, expression: &str) -> Vec<Value> {
    let escaped: String = expression.bytes().map(|byte| format!("%{byte:02X}")).collect();
    match http_get(prometheus, &format!("/api/v1/query?query={escaped}")) {
        Ok((200, body)) => {
            let answer: Value = serde_json::from_str(&body).unwrap();
            answer["data"]["result"].as_array().unwrap().clone()
        }
        Ok((503, _)) | Err(_) => Vec::new(),
        Ok((status, body)) => panic!("{expression}: {status} {body}"),
    }
}

/// Every panel's queries, with the variables filled in as Grafana would.
fn panel_queries(cluster: &Cluster) -> Vec<String> {
    let mut queries = Vec::new();
    for file in fs::read_dir(cluster.dir().join("monitoring/grafana/dashboards")).unwrap() {
        let dashboard: Value =
            serde_json::from_slice(&fs::read(file.unwrap().path()).unwrap()).unwrap();
        let panels = dashboard["panels"].as_array().unwrap();
        for target in panels.iter().filter_map(|panel| panel["targets"].as_array()).flatten() {
            let expression = target["expr"].as_str().unwrap();
            let expression =
                expression.replace("$__rate_interval", "5m").replace("$__range", "15m");
            queries.push(
                expression.replace("$chain", &cluster.genesis().chain_id).replace("$node", ".*"),
            );
        }
    }
    queries
}

#[test]
fn prometheus_has_data_for_every_panel() {
    let cluster = Cluster::builder(FHS).start();
    let dir = cluster.dir().join("monitoring");
    let config = fs::read_to_string(dir.join("prometheus.yml")).unwrap();
    fs::write(dir.join("prometheus.yml"), config.replace(": 5s", ": 1s")).unwrap();
    let ports = Ports::reserve(2);
    let mut start = Command::new(dir.join("start.sh"));
    start.env("PROMETHEUS_PORT", ports.address(0).port().to_string());
    start.env("GRAFANA_PORT", ports.address(1).port().to_string());
    let mut script = cluster.fhs().reaper().spawn(start.stdout(Stdio::null())).unwrap();
    let prometheus = ports.address(0);

    let load = cluster.load(&[0, 1, 2, 3], 20);
    wait_until("Prometheus to see four ready nodes", || {
        assert!(script.try_wait().unwrap().is_none(), "start.sh has ended");
        query(prometheus, "fhs_ready == 1").len() == 4
    });
    let mut empty = panel_queries(&cluster);
    assert!(empty.len() > 50, "the dashboards have only {} queries", empty.len());
    wait_within(PATIENCE, || {
        let is_number = |sample: &Value| sample["value"][1] != "NaN";
        empty.retain(|expression| !query(prometheus, expression).iter().any(is_number));
        empty.is_empty().then_some(())
    });
    assert!(empty.is_empty(), "no data for {empty:#?}");
    load.stop();

    let mut promtool = Command::new("promtool");
    promtool.args(["check", "metrics"]);
    cluster.fhs().finish(promtool, cluster.node(0).metrics().text.as_bytes(), PATIENCE).ok();

    cluster.node(3).kill();
    wait_until("the alerts to notice", || {
        let count = |alert| query(prometheus, &format!("ALERTS{{alertname='{alert}'}}")).len();
        count("FhsNodeDown") == 1 && count("FhsQuorumAtRisk") == 3
    });
}

/// Waits until each of these series, a name and perhaps one label, is above zero on `node`.
#[track_caller]
fn wait_positive(node: &Node, series: &[&str]) {
    let mut still_zero = series.to_vec();
    wait_within(PATIENCE, || {
        let metrics = node.metrics();
        still_zero.retain(|series| match series.split([' ', '=']).collect::<Vec<_>>()[..] {
            [name, label, value] => metrics.labelled(name, &[(label, value)]) <= 0.0,
            _ => metrics.get(series) <= 0.0,
        });
        still_zero.is_empty().then_some(())
    });
    assert!(still_zero.is_empty(), "on {} these stay at zero: {still_zero:#?}", node.name());
}

#[test]
fn metrics_follow_what_happens() {
    let cluster =
        Cluster::builder(FHS).param("timeout_ms", 300).param("suspension_views", 10_000).start();
    let (node, rpc) = (cluster.node(0), cluster.rpc(0));
    let load = cluster.load(&[0, 1], 50);
    rpc.refusal("fhs_sendTransaction", json!(["AAAA"]));
    rpc.refusal("fhs_nothing", json!([]));
    let wallet = cluster.wallet(0);
    rpc.send(&wallet.transfer_at(5, wallet.address(), 1)).unwrap();
    wait_positive(
        node,
        &[
            "fhs_build_info",
            "fhs_height",
            "fhs_executed_height",
            "fhs_view",
            "fhs_views_total path=qc",
            "fhs_committed_transactions_total",
            "fhs_executed_transactions_total outcome=success",
            "fhs_block_size_bytes_sum",
            "fhs_transaction_latency_seconds_sum",
            "fhs_commit_latency_seconds_sum",
            "fhs_commit_stage_duration_seconds_sum stage=assemble",
            "fhs_commit_stage_duration_seconds_sum stage=persist",
            "fhs_commit_stage_duration_seconds_sum stage=certify",
            "fhs_commit_stage_duration_seconds_sum stage=finalize",
            "fhs_commit_stage_duration_seconds_sum stage=execute",
            "fhs_commit_stage_duration_seconds_sum stage=write",
            "fhs_validator_proposed_blocks_total validator=node3",
            "fhs_validator_votes_total validator=node1",
            "fhs_validator_reachable validator=node3",
            "fhs_own_weight",
            "fhs_mempool_transactions",
            "fhs_mempool_bytes",
            "fhs_mempool_capacity_bytes",
            "fhs_mempool_admitted_total",
            "fhs_mempool_refused_total reason=invalid",
            "fhs_peers",
            "fhs_network_sent_bytes_total channel=proposals",
            "fhs_network_sent_bytes_total channel=consensus",
            "fhs_network_sent_bytes_total channel=transactions",
            "fhs_network_received_bytes_total channel=proposals",
            "fhs_network_received_bytes_total channel=consensus",
            "fhs_network_received_bytes_total channel=transactions",
            "fhs_rpc_request_duration_seconds_count method=fhs_sendTransaction",
            "fhs_rpc_errors_total method=unknown",
            "fhs_rocksdb_memtable_bytes",
            "fhs_rocksdb_cache_bytes",
            "fhs_disk_free_bytes",
            "process_resident_memory_bytes",
        ],
    );

    cluster.node(3).kill();
    wait_positive(
        node,
        &[
            "fhs_timeouts_total",
            "fhs_views_total path=aggqc",
            "fhs_validator_missed_views_total validator=node3",
            "fhs_validator_missed_votes_total validator=node3",
            "fhs_validator_blacklisted kind=suspended",
            "fhs_network_dial_failures_total",
        ],
    );
    assert_eq!(node.metrics().labelled("fhs_validator_reachable", &[("validator", "node3")]), 0.0);

    node.wait_height(rpc.height() + 50);
    load.stop();
    cluster.node(3).start();
    let caught_up = [
        "fhs_sync_blocks_total",
        "fhs_sync_target_height",
        "fhs_network_received_bytes_total channel=sync",
        "fhs_rocksdb_file_bytes",
    ];
    wait_positive(cluster.node(3), &caught_up);
}

#[test]
fn the_basic_variant_has_stages_and_successful_views_too() {
    let cluster = Cluster::builder(FHS).validators(2).protocol("basic").app("log").start();
    let _load = cluster.load(&[0], 20);
    let series = [
        "fhs_views_total path=qc",
        "fhs_commit_stage_duration_seconds_sum stage=certify",
        "fhs_commit_stage_duration_seconds_sum stage=finalize",
    ];
    wait_positive(cluster.node(1), &series);
}

#[test]
fn expiry_and_pruning_show() {
    let cluster = Cluster::builder(FHS)
        .validators(1)
        .configure("mempool.ttl_seconds", 1)
        .configure("storage.keep_blocks", 10)
        .param("heartbeat_ms", 5)
        .start();
    let wallet = cluster.wallet(0);
    cluster.rpc(0).send(&wallet.transfer_at(5, wallet.address(), 1)).unwrap();
    wait_positive(cluster.node(0), &["fhs_mempool_dropped_total", "fhs_earliest_height"]);
}

#[test]
fn a_node_without_a_quorum_is_live_but_not_ready() {
    let cluster = Cluster::builder(FHS).start();
    let node = cluster.node(0);
    node.wait_ready();
    cluster.node(2).kill();
    cluster.node(3).kill();
    node.wait_reason("no_quorum");
    assert_eq!(http_get(node.monitoring_address(), "/health/live").unwrap().0, 200);
    cluster.node(2).start();
    node.wait_ready();
}

#[test]
fn a_connected_chain_that_cannot_commit_is_not_ready() {
    let builder = Cluster::builder(FHS).validators(2).param("timeout_ms", 300);
    let cluster = builder.param("max_timeout_ms", 1000).init();
    let clock = Clock::attach(cluster.node(1), 0);
    cluster.start_all();
    cluster.commit(0);
    // One node's blocks now get no vote from the other, so no two views in a row succeed.
    clock.set(3600);
    cluster.node(1).wait_reason("clock_skewed");
    let (node, load) = (cluster.node(0), cluster.load(&[0], 5));
    node.wait_reason("stalled");
    wait_positive(node, &["fhs_commit_overdue", "fhs_work_waiting"]);
    let (_, verdict) = cluster.node(1).health().unwrap();
    assert!(!verdict.to_string().contains("link_too_slow"), "the clock is to blame: {verdict}");

    clock.set(0);
    cluster.rpc(0).wait_committed(&load.stop());
    node.wait_ready();
}
