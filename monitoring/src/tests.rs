//! Metrics and health, on a chain of hand-made blocks.

mod verdicts;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use fhs_consensus::crypto::{SecretKeys, Signer};
use fhs_consensus::limits::PROTOCOL_VERSION;
use fhs_consensus::{
    Action, Ballot, Block, Body, ChainState, Commit, Committed, Epoch, FinalityProof, Hash, Header,
    Invalid, NetworkKey, Notice, Params, Phase, Protocol, Qc, Rotation, SafetyRecord, Signers,
    Spec, Transaction, Transition, Validator, ValidatorIndex, View, VoteSignature,
};

use crate::{Health, Metrics, NodeInfo};

fn key(index: u8) -> NetworkKey {
    NetworkKey(SecretKeys::from_seed(&[!index; 32]).proposal_key().0)
}

pub(crate) fn genesis(members: &[u8]) -> ChainState {
    let validator = |&index: &u8| {
        let keys = SecretKeys::from_seed(&[index; 32]);
        Validator {
            name: format!("node{index}"),
            weight: 1,
            address: format!("localhost:{}", 7600 + u16::from(index)),
            network_key: key(index),
            proposal_key: keys.proposal_key(),
            vote_key: keys.vote_key(),
            proof_of_possession: keys.proof_of_possession(),
        }
    };
    let spec = Spec::new(Hash::of(b"test"), Protocol::Pipelined, Rotation::RoundRobin);
    let epoch = Epoch::first(spec, members.iter().map(validator).collect(), Params::default());
    ChainState::genesis(Arc::new(epoch.unwrap()), 0)
}

/// One node's view of a chain of four equal validators, where view v is led by validator v % 4.
struct Node {
    metrics: Arc<Metrics>,
    health: Arc<Health>,
    state: ChainState,
}

impl Node {
    fn new(index: u8) -> Self {
        let (metrics, state) = (Metrics::new(), genesis(&[0, 1, 2, 3]));
        let data_dir = Path::new(env!("CARGO_MANIFEST_DIR"));
        metrics.describe(&NodeInfo { version: "1", chain_id: "c", identity: key(index), data_dir });
        metrics.follow(&state);
        Self { health: Health::new(metrics.clone()), metrics, state }
    }

    fn connected() -> Self {
        let node = Self::new(0);
        (1..4).for_each(|peer| node.metrics.set_reachable(key(peer), true));
        node
    }

    /// Shows the metrics a block of `view` as it arrives, is certified and commits.
    fn commit(&mut self, view: u64, voters: &[ValidatorIndex], transactions: u8) {
        self.commit_at(self.state.summary().time_us + 1_000_000, view, voters, transactions);
    }

    fn commit_at(&mut self, time_us: u64, view: u64, voters: &[ValidatorIndex], transactions: u8) {
        let (epoch, parent, view) = (self.state.epoch(), self.state.summary(), View(view));
        let transactions = (0..transactions).map(|byte| Transaction::new(vec![byte])).collect();
        let body = Body { system: Vec::new(), transactions };
        let qc = Qc {
            ballot: Ballot {
                epoch: 0,
                view: parent.view,
                phase: Phase::Prepare,
                block: parent.block,
            },
            signers: Signers::new(epoch, voters.iter().copied()),
            signature: VoteSignature::default(),
        };
        let header = Header {
            version: PROTOCOL_VERSION,
            epoch: 0,
            view,
            height: parent.height + 1,
            time_us,
            author: self.state.primary(view),
            parent: qc.clone(),
            agg_qc: None,
            system_root: body.system_root(),
            transactions_root: body.transactions_root(),
            transition: Transition::None,
            executed: parent.executed,
        };
        let block =
            Arc::new(Block::new(header.sign(epoch, &SecretKeys::from_seed(&[0; 32])), body));
        self.state = self.state.commit(&block).unwrap();
        let blocks = vec![Committed { block: block.clone(), state: self.state.clone() }];
        let actions = [
            Action::Store(block),
            Action::Notice(Notice::Entered { view: view + 1, by_agg_qc: false }),
            Action::Commit(Commit { blocks, proof: FinalityProof { headers: Vec::new(), qc } }),
        ];
        actions.iter().for_each(|action| self.metrics.observe(action));
    }

    #[track_caller]
    fn shows(&self, samples: &[&str]) {
        let text = self.health.render_metrics();
        for sample in samples {
            assert!(text.lines().any(|line| line == *sample), "no `{sample}` in\n{text}");
        }
    }

    fn reasons_in(&self, seconds: u64) -> Vec<String> {
        let verdict = self.health.verdict_in(Duration::from_secs(seconds));
        assert_eq!(verdict.ready, verdict.reasons.is_empty());
        verdict.reasons.into_iter().map(|reason| reason.code).collect()
    }
}

#[test]
fn commits_credit_authors_and_voters_and_blame_absent_primaries() {
    let mut node = Node::connected();
    node.commit(1, &[], 3);
    node.commit(2, &[0, 1, 2], 0);
    node.commit(4, &[0, 1, 2], 2);
    node.shows(&[
        "fhs_height 3",
        "fhs_view 5",
        "fhs_last_block_timestamp_seconds 3",
        "fhs_committed_blocks_total 3",
        "fhs_committed_transactions_total 5",
        "fhs_commit_latency_seconds_count 2",
        r#"fhs_commit_stage_duration_seconds_count{stage="finalize"} 2"#,
        r#"fhs_validator_proposed_blocks_total{validator="node0"} 1"#,
        r#"fhs_validator_proposed_blocks_total{validator="node3"} 0"#,
        r#"fhs_validator_missed_views_total{validator="node2"} 0"#,
        r#"fhs_validator_missed_views_total{validator="node3"} 1"#,
        r#"fhs_validator_votes_total{validator="node2"} 2"#,
        r#"fhs_validator_missed_votes_total{validator="node2"} 0"#,
        r#"fhs_validator_missed_votes_total{validator="node3"} 2"#,
    ]);
}

#[test]
fn an_aggqc_counts_only_after_a_view_without_a_qc() {
    let node = Node::connected();
    let mut qc = Qc::anchor(node.state.epoch());
    qc.ballot.view = View(1);
    let record = SafetyRecord { high_qc: Some(qc), ..SafetyRecord::default() };
    node.metrics.observe(&Action::Persist(Box::new(record)));
    for view in [2, 3, 4].map(View) {
        node.metrics.observe(&Action::Notice(Notice::Entered { view, by_agg_qc: true }));
    }
    node.shows(&[r#"fhs_views_total{path="qc"} 1"#, r#"fhs_views_total{path="aggqc"} 2"#]);
}

#[test]
fn objections_are_counted_by_reason() {
    let (node, view) = (Node::connected(), View(1));
    let notices = [
        (Notice::Refused { view, reason: Invalid::NotFinal }, "invalid"),
        (Notice::AheadOfClock { view, ahead_us: 1 }, "ahead_of_clock"),
        (Notice::ResultDiffers { view }, "result_differs"),
    ];
    for (notice, reason) in notices {
        node.metrics.observe(&Action::Notice(notice));
        node.shows(&[&format!("fhs_objections_total{{reason=\"{reason}\"}} 1")]);
    }
}

#[test]
fn a_suspension_shows_until_it_ends() {
    let mut node = Node::connected();
    let listed = r#"fhs_validator_blacklisted{kind="suspended",validator="node3"}"#;
    for view in (1..=12).filter(|view| view % 4 != 3) {
        node.commit(view, &[0, 1, 2], 0);
    }
    node.shows(&[&format!("{listed} 1")]);
    node.commit(1000, &[0, 1, 2], 0);
    node.shows(&[
        &format!("{listed} 0"),
        r#"fhs_validator_missed_views_total{validator="node3"} 3"#,
    ]);
}

#[test]
fn series_follow_the_validator_set() {
    let mut node = Node::connected();
    node.commit(1, &[], 0);
    node.shows(&["fhs_reachable_weight 4", r#"fhs_validator_weight{validator="node3"} 1"#]);
    node.metrics.follow(&genesis(&[0, 1, 2, 9]));
    node.shows(&[
        "fhs_reachable_weight 3",
        r#"fhs_validator_votes_total{validator="node9"} 0"#,
        r#"fhs_validator_proposed_blocks_total{validator="node1"} 1"#,
    ]);
    assert!(!node.metrics.render().contains("node3"));
}

#[test]
fn only_the_node_with_the_bad_clock_looks_skewed() {
    let node = Node::connected();
    node.metrics.observe_clock(key(1), 0);
    node.metrics.observe_clock(key(2), -300_000_000);
    node.metrics.observe_clock(key(77), i64::MIN);
    node.shows(&[
        "fhs_clock_skew_seconds 0",
        r#"fhs_validator_clock_offset_seconds{validator="node2"} -300"#,
    ]);
    node.metrics.observe_clock(key(3), -301_000_000);
    node.shows(&["fhs_clock_skew_seconds 300"]);
}

#[test]
fn hooks_run_only_for_a_scrape() {
    let node = Node::connected();
    node.metrics.on_scrape(|metrics| metrics.sync.target_height.add(7));
    assert_eq!(node.metrics.sync.target_height.get(), 0);
    node.shows(&["fhs_sync_lag_blocks 7"]);
}

#[test]
fn the_manual_lists_exactly_the_metrics_that_exist() {
    let node = Node::connected();
    node.metrics.rpc.method("fhs_status");
    let text = node.health.render_metrics();
    let names = text.lines().filter_map(|line| line.strip_prefix("# TYPE fhs_")?.split(' ').next());
    let manual = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/monitoring.md");
    let manual = std::fs::read_to_string(manual).unwrap();
    let first_cells = manual.lines().filter_map(|line| line.strip_prefix('|')?.split('|').next());
    let mut listed: Vec<_> = first_cells
        .flat_map(|cell| cell.split('`'))
        .filter_map(|name| name.strip_prefix("fhs_"))
        .collect();
    listed.sort_unstable();
    assert_eq!(listed, names.collect::<Vec<_>>());
}
