//! Counts and latencies, and the report made of them.

use std::fmt;
use std::time::Duration;

use serde::Serialize;

use crate::output::fields;

/// Latencies are counted in buckets that each span a 500th more than the last.
const BUCKETS_PER_E: f64 = 500.0;

#[derive(Default)]
pub(super) struct Tally {
    pub(super) accepted: u64,
    pub(super) refused: u64,
    pub(super) failed: u64,
    committed: u64,
    total_latency: Duration,
    buckets: Vec<u64>,
}

impl Tally {
    pub(super) fn commit(&mut self, latency: Duration) {
        let bucket = ((latency.as_secs_f64() * 1e6).ln() * BUCKETS_PER_E) as usize;
        self.buckets.resize(self.buckets.len().max(bucket + 1), 0);
        self.buckets[bucket] += 1;
        self.committed += 1;
        self.total_latency += latency;
    }

    pub(super) fn merge(mut self, other: Self) -> Self {
        self.buckets.resize(self.buckets.len().max(other.buckets.len()), 0);
        self.buckets.iter_mut().zip(other.buckets).for_each(|(sum, count)| *sum += count);
        self.accepted += other.accepted;
        self.refused += other.refused;
        self.failed += other.failed;
        self.committed += other.committed;
        self.total_latency += other.total_latency;
        self
    }

    fn percentile_ms(&self, percent: u64) -> Option<f64> {
        let (rank, mut seen) = ((self.committed * percent).div_ceil(100), 0);
        let bucket = self.buckets.iter().position(|count| {
            seen += count;
            seen >= rank
        })?;
        Some(rounded(((bucket as f64 + 0.5) / BUCKETS_PER_E).exp() / 1000.0))
    }

    pub(super) fn report(&self, offered: u64, elapsed: Duration, nodes: usize) -> Measurement {
        let mean_ms = self.total_latency.as_secs_f64() * 1000.0 / self.committed as f64;
        Measurement {
            tps: rounded(self.committed as f64 / elapsed.as_secs_f64()),
            p50_ms: self.percentile_ms(50),
            p99_ms: self.percentile_ms(99),
            mean_ms: (self.committed > 0).then(|| rounded(mean_ms)),
            offered,
            accepted: self.accepted,
            committed: self.committed,
            failed: self.failed,
            refused: self.refused,
            seconds: rounded(elapsed.as_secs_f64()),
            nodes,
        }
    }
}

fn rounded(value: f64) -> f64 {
    (value * 100.0).round() / 100.0
}

#[derive(Serialize)]
pub(super) struct Measurement {
    /// `committed` over `seconds`.
    tps: f64,
    p50_ms: Option<f64>,
    p99_ms: Option<f64>,
    mean_ms: Option<f64>,
    /// The rate times the time asked for.
    offered: u64,
    pub(super) accepted: u64,
    pub(super) committed: u64,
    /// In a block, but with no success.
    pub(super) failed: u64,
    /// How often a transaction was turned away, to be sent again.
    refused: u64,
    /// From the first transaction's due time to the end of the wait for commits.
    seconds: f64,
    nodes: usize,
}

impl fmt::Display for Measurement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { tps, seconds, offered, accepted, committed, failed, refused, .. } = self;
        let [p50, p99, mean] = [self.p50_ms, self.p99_ms, self.mean_ms]
            .map(|latency| latency.map_or("-".into(), |ms| format!("{ms:.1} ms")));
        f.write_str(&fields(&[
            ("throughput", &format!("{tps:.0} tx/s over {seconds:.2} s")),
            ("latency", &format!("{p50} median, {mean} mean, {p99} at the 99th percentile")),
            ("offered", offered),
            ("accepted", accepted),
            ("committed", committed),
            ("failed", failed),
            ("refusals", refused),
        ]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_close_and_survive_a_merge() {
        let (mut odd, mut even) = (Tally::default(), Tally::default());
        for ms in 1..=1000 {
            if ms % 2 == 1 { &mut odd } else { &mut even }.commit(Duration::from_millis(ms));
        }
        let report = odd.merge(even).report(1000, Duration::from_secs(4), 2);
        assert!((report.p50_ms.unwrap() - 500.0).abs() <= 0.5);
        assert!((report.p99_ms.unwrap() - 990.0).abs() <= 1.0);
        assert_eq!((report.mean_ms, report.tps), (Some(500.5), 250.0));
    }

    #[test]
    fn no_commit_gives_no_latency() {
        let report = Tally::default().report(10, Duration::from_secs(1), 1);
        assert_eq!((report.p50_ms, report.mean_ms, report.tps), (None, None, 0.0));
    }
}
