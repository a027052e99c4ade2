//! What `fhs signer` tells its operator. Its verdict has the form and the metric names of a node's,
//! so the same probes and alerts serve both.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fhs_consensus::NetworkKey;
use parking_lot::Mutex;
use prometheus::{Histogram, IntCounter, IntGauge};

use crate::health::VerdictGauges;
use crate::metrics::{Registrar, SECONDS};
use crate::{Code, Findings, Monitored, Verdict};

/// A signer whose findings are older is stuck, most likely on its disk.
const STALE: Duration = Duration::from_secs(5);

/// A signer's metrics, and what is wrong with it.
pub struct SignerHealth {
    /// Signatures given.
    pub signatures: IntCounter,
    /// Requests refused.
    pub refusals: IntCounter,
    /// Connections turned away.
    pub rejections: IntCounter,
    /// Changes of the active node.
    pub promotions: IntCounter,
    /// Seconds that a write of the record takes.
    pub sync: Histogram,
    /// Nodes that are connected.
    pub nodes: IntGauge,
    /// The last view signed in.
    pub view: IntGauge,
    key: NetworkKey,
    findings: Mutex<(Instant, BTreeMap<Code, String>)>,
    gauges: VerdictGauges,
    registrar: Registrar,
}

impl SignerHealth {
    /// For the signer with this key.
    pub fn new(key: NetworkKey) -> Self {
        let it = Registrar::default();
        let starting = [(Code::Starting, "the signer is starting".into())];
        Self {
            signatures: it.counter("fhs_signer_signatures_total", "Signatures given."),
            refusals: it.counter("fhs_signer_refusals_total", "Requests that the signer refused."),
            rejections: it.counter("fhs_signer_rejections_total", "Connections turned away."),
            promotions: it.counter("fhs_signer_promotions_total", "Changes of the active node."),
            sync: it.histogram("fhs_signer_sync_seconds", "Time to sync the record.", SECONDS),
            nodes: it.gauge("fhs_signer_nodes", "Nodes that are connected to the signer."),
            view: it.gauge("fhs_signer_view", "The last view that the signer has signed in."),
            key,
            findings: Mutex::new((Instant::now(), starting.into())),
            gauges: VerdictGauges::new(
                &it,
                "1 if /health says that the signer is ready.",
                "1 if the signer makes progress.",
            ),
            registrar: it,
        }
    }

    /// Replaces what is wrong. Call it every second at least.
    pub fn report(&self, findings: BTreeMap<Code, String>) {
        *self.findings.lock() = (Instant::now(), findings);
    }
}

impl Monitored for SignerHealth {
    fn verdict(&self) -> Verdict {
        let (mut findings, (at, reported)) = (Findings::default(), self.findings.lock().clone());
        reported.into_iter().for_each(|(code, message)| findings.add(code, message));
        if at.elapsed() > STALE {
            let seconds = at.elapsed().as_secs();
            findings.add(Code::TaskStuck, format!("the signer has been stuck for {seconds} s"));
        }
        if let Some(trouble) = crate::log::trouble(Instant::now()) {
            findings.add(Code::LogStuck, trouble);
        }
        findings.into_verdict(0, Some(self.key), Vec::new())
    }

    fn render_metrics(&self) -> String {
        self.gauges.set(&self.verdict());
        self.registrar.render()
    }
}
