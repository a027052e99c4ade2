//! The thread that keeps the link to the signer, and makes one call at a time.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};
use std::{io, thread};

use fhs_consensus::{
    Call, DeskStatus, GuardNews, Mark, Reply, Role, SafetyRecord, SigningRequest, Witness,
};
use fhs_monitoring::Metrics;
use fhs_signer::link::{self, Dialer, MAX_REPLY_BYTES, POLL, Stream, in_time};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{sleep, timeout};

use super::{RoleFile, Sink, State};

/// However busy the link is, the status is asked for this often.
const STATUS_EVERY: Duration = Duration::from_secs(1);

/// A signature that takes longer is worth a warning.
const SLOW: Duration = Duration::from_millis(250);

pub(super) struct Client {
    pub(super) dialer: Dialer,
    /// Covers all that the signer has shown us, which may be more than has reached our disk.
    pub(super) mark: Mark,
    /// What `role_file` holds.
    pub(super) remembered: Option<bool>,
    pub(super) role_file: RoleFile,
    pub(super) state: watch::Sender<State>,
    pub(super) requests: mpsc::UnboundedReceiver<Box<SigningRequest>>,
    pub(super) sink: Arc<OnceLock<Sink>>,
    pub(super) metrics: Arc<Metrics>,
}

impl Client {
    pub(super) fn spawn(mut self, stopped: oneshot::Receiver<()>) -> io::Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let run = move || {
            runtime.block_on(async {
                tokio::select! {
                    never = self.run() => match never {},
                    _ = stopped => {}
                }
            });
            runtime.shutdown_background();
        };
        thread::Builder::new().name("signer link".into()).spawn(run).map(drop)
    }

    async fn run(&mut self) -> Infallible {
        loop {
            let Err(cause) = self.converse().await;
            let cause = match cause.kind() {
                io::ErrorKind::UnexpectedEof => "it has hung up".into(),
                _ => cause.to_string(),
            };
            if !matches!(&self.state.borrow().status, Some(Err(known)) if *known == cause) {
                tracing::warn!(address = self.dialer.address, "no link to the signer: {cause}");
            }
            self.metrics.signer.away.set(1);
            self.state.send_modify(|state| {
                state.status = Some(Err(cause));
                state.unserved_since.get_or_insert_with(Instant::now);
            });
            self.tell(GuardNews::Away);
            sleep(POLL).await;
        }
    }

    async fn converse(&mut self) -> io::Result<Infallible> {
        let mut stream = self.dialer.connect().await?;
        while self.requests.try_recv().is_ok() {}
        let mut waiting = VecDeque::new();
        loop {
            self.call(&mut stream, Call::Poll(self.witness())).await?;
            let polled = Instant::now();
            while polled.elapsed() < STATUS_EVERY {
                // Until the replica runs, it should not have to wait long for its first news.
                let pause = if self.sink.get().is_some() { POLL } else { POLL / 10 };
                if waiting.is_empty() {
                    let Ok(first) = timeout(pause, self.requests.recv()).await else { break };
                    waiting
                        .push_back(first.ok_or_else(|| io::Error::other("the node is stopping"))?);
                }
                waiting.extend(std::iter::from_fn(|| self.requests.try_recv().ok()));
                // A signer that is slower than the chain would otherwise fall ever further behind.
                let current = waiting.back().map(|request| request.round());
                waiting.retain(|request| Some(request.round()) == current);
                if let Some(request) = waiting.pop_front() {
                    self.call(&mut stream, Call::Sign(self.witness(), request)).await?;
                }
            }
        }
    }

    fn witness(&self) -> Witness {
        Witness { mark: self.mark, was_active: self.remembered != Some(false) }
    }

    async fn call(&mut self, stream: &mut Stream, call: Call) -> io::Result<()> {
        let asked = Instant::now();
        let exchange = async {
            link::send(stream, &call).await?;
            link::receive(stream, MAX_REPLY_BYTES).await
        };
        match in_time(exchange).await? {
            Reply::Status(status) => self.on_status(*status),
            Reply::Answer(view, answer) => {
                let (now, took) = (Instant::now(), asked.elapsed());
                let refusal = answer.as_ref().err().map(|reason| (now, reason.to_string()));
                answer.iter().flat_map(|it| &it.record).for_each(|record| self.note(record));
                self.tell(GuardNews::Answer(view, answer));
                self.metrics.signer.round_trip.observe(took.as_secs_f64());
                self.metrics.signer.refusals.inc_by(refusal.is_some().into());
                // Nobody waits for these, so nobody is woken.
                self.state.send_if_modified(|state| {
                    state.served_at = Some(now);
                    state.slow = (took > SLOW).then_some((now, took)).or(state.slow);
                    state.refusal = refusal.or(state.refusal.take());
                    false
                });
            }
        }
        Ok(())
    }

    fn on_status(&mut self, status: DeskStatus) {
        let (role, is_shared) = (status.role, status.nodes.len() > 1);
        self.note(&status.record.safety);
        let keys = if role == Role::Active { status.keys.clone() } else { Vec::new() };
        self.tell(GuardNews::State { keys, record: Box::new(status.record.safety.clone()) });
        if matches!(role, Role::Active | Role::Standby) {
            self.remember(is_shared.then_some(role == Role::Active));
        }
        if self.state.borrow().role() != Some(role) {
            tracing::info!(address = self.dialer.address, ?role, "linked to the signer");
        }
        self.metrics.signer.away.set(matches!(role, Role::Waiting | Role::Duplicate).into());
        self.metrics.signer.standby.set((role == Role::Standby).into());
        self.state.send_modify(|state| {
            (state.status, state.is_shared) = (Some(Ok(Arc::new(status))), is_shared);
            if role == Role::Duplicate {
                state.unserved_since.get_or_insert_with(Instant::now);
            } else {
                (state.served_at, state.unserved_since) = (Some(Instant::now()), None);
            }
        });
    }

    fn note(&mut self, record: &SafetyRecord) {
        self.mark = self.mark.furthest(record.mark());
    }

    fn remember(&mut self, is_active: Option<bool>) {
        if std::mem::replace(&mut self.remembered, is_active) != is_active
            && let Err(error) = self.role_file.write(is_active)
        {
            tracing::warn!(%error, "cannot save this node's role");
        }
    }

    fn tell(&self, news: GuardNews) {
        if let Some(sink) = self.sink.get() {
            sink(news);
        }
    }
}
