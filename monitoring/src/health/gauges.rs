//! A verdict as metrics, which a node and a signer have alike.

use prometheus::{IntGauge, IntGaugeVec};

use super::{Code, Verdict};
use crate::metrics::Registrar;

pub(crate) struct VerdictGauges {
    ready: IntGauge,
    live: IntGauge,
    reasons: IntGaugeVec,
}

impl VerdictGauges {
    pub(crate) fn new(registrar: &Registrar, ready_help: &str, live_help: &str) -> Self {
        Self {
            ready: registrar.gauge("fhs_ready", ready_help),
            live: registrar.gauge("fhs_live", live_help),
            reasons: registrar.gauges(
                "fhs_health_reason",
                "1 while /health lists this reason or warning.",
                &["code", "level"],
            ),
        }
    }

    pub(crate) fn set(&self, verdict: &Verdict) {
        self.ready.set(verdict.ready.into());
        self.live.set(verdict.live.into());
        for &code in Code::ALL {
            let labels = [code.name(), code.severity().name()];
            self.reasons.with_label_values(&labels).set(verdict.has(code).into());
        }
    }
}
