//! Steady traffic in the background.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use fhs_consensus::{Hash, Transaction};
use serde_json::json;

use crate::{CallError, Rpc, base64};

const TICK: Duration = Duration::from_millis(20);
const LARGEST_BATCH: usize = 256;
/// A frozen node must not hold up the traffic to the others for long.
const CALL_TIMEOUT: Duration = Duration::from_secs(10);

/// A client that submits transactions at a fixed rate, to its nodes in turn.
///
/// It offers each one until a node accepts it, and then never again, so a test can tell whether the
/// chain loses any. A node that is killed may lose what only it held: send to the others.
#[derive(Debug)]
pub struct Load {
    is_stopping: Arc<AtomicBool>,
    thread: Option<JoinHandle<Vec<Hash>>>,
}

impl Load {
    /// Starts sending `per_second` transactions, each from `make`.
    pub fn start(
        nodes: Vec<Rpc>,
        per_second: u32,
        mut make: impl FnMut() -> Transaction + Send + 'static,
    ) -> Self {
        let is_stopping = Arc::new(AtomicBool::new(false));
        let should_stop = is_stopping.clone();
        let thread = thread::spawn(move || {
            let (started, mut accepted, mut waiting) = (Instant::now(), Vec::new(), Vec::new());
            let mut turns_since_stop = 0;
            for node in nodes.iter().cycle() {
                if should_stop.load(Ordering::Relaxed) {
                    // A signed transaction that is never sent would leave a gap in the nonces.
                    turns_since_stop += 1;
                    if waiting.is_empty() || turns_since_stop > nodes.len() {
                        break;
                    }
                } else {
                    let due = (started.elapsed().as_secs_f64() * f64::from(per_second)) as usize;
                    let wanted = (due + 1).saturating_sub(accepted.len()).min(LARGEST_BATCH);
                    waiting.resize_with(wanted.max(waiting.len()), &mut make);
                }
                offer(node, &mut waiting, &mut accepted);
                thread::sleep(TICK.max(Duration::from_secs(1) / per_second));
            }
            accepted
        });
        Self { is_stopping, thread: Some(thread) }
    }

    /// Stops, and gives the hashes of all that was accepted, for [`Rpc::wait_committed`].
    pub fn stop(mut self) -> Vec<Hash> {
        self.is_stopping.store(true, Ordering::Relaxed);
        let thread = self.thread.take().expect("a load stops once");
        thread.join().expect("the load was refused")
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.is_stopping.store(true, Ordering::Relaxed);
    }
}

/// Moves what `node` accepts from `waiting` to `accepted`.
fn offer(node: &Rpc, waiting: &mut Vec<Transaction>, accepted: &mut Vec<Hash>) {
    if waiting.is_empty() {
        return;
    }
    let batch: Vec<_> = waiting.iter().map(|transaction| base64(transaction.bytes())).collect();
    let reply = node.with_timeout(CALL_TIMEOUT).try_call("fhs_sendTransactions", json!([batch]));
    let answers = match reply {
        Ok(answers) => answers,
        Err(error) => return assert!(error.is_retryable(), "{error}"),
    };
    let mut answers = answers.as_array().expect("a list of answers").iter();
    waiting.retain(|transaction| {
        let answer = answers.next().expect("an answer for each transaction");
        if answer.get("status").is_some() {
            accepted.push(transaction.hash());
            return false;
        }
        let error = CallError::Refused(answer.get("error").unwrap_or(answer).clone());
        assert!(error.is_retryable(), "{transaction:?} was {error}");
        true
    });
}
