//! `fhs bench`: load at a fixed rate over JSON-RPC, and the time to each commit.
//!
//! The load is an open loop. A transaction falls due whether or not earlier ones are answered, and
//! is timed from then, so a node that stalls cannot hide it by holding the sender up.

mod lane;
mod schedule;
mod tally;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::{Args, value_parser};
use fhs_rpc::Client;
use fhs_rpc::types::Status;
use futures::future::{join_all, try_join_all};

use self::lane::Lane;
use self::schedule::Schedule;
use self::tally::Tally;
use crate::applications::Applications;
use crate::exit::Exit;
use crate::output::Output;
use crate::passphrase::PassphraseArg;
use crate::plugin::{Load, Workloads};

#[derive(Args)]
pub(crate) struct Command {
    /// The nodes to send to, in turn
    #[arg(long = "rpc", value_name = "URL,...", env = "FHS_URL", value_delimiter = ',')]
    #[arg(default_value = "http://127.0.0.1:7601")]
    urls: Vec<String>,
    /// The bearer token, if the nodes ask for one
    #[arg(long, env = "FHS_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// Transactions a second, over all nodes
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u32).range(1..))]
    rate: u32,
    /// For how long to send
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u32).range(1..))]
    seconds: u32,
    /// Bytes in each entry, on a `log` chain
    #[arg(long, default_value_t = 512, value_parser = value_parser!(u32).range(16..=8 << 20))]
    size: u32,
    /// A funded key, on a chain with accounts [default: the devnet's dev0.key]
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// How many accounts send to each other; the key funds them first, once
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u32).range(1..=50_000_000))]
    accounts: u32,
    /// For how long to send nothing to a node that says it is full; 0 keeps the load on
    #[arg(long, value_name = "MS", default_value_t = 50)]
    backoff_ms: u32,
    #[command(flatten)]
    passphrase: PassphraseArg,
}

impl Command {
    pub(crate) async fn run(self, apps: &Applications, out: &Output) -> anyhow::Result<()> {
        let (clients, status) = self.connect(out).await?;
        let load = Load {
            clients: &clients,
            status: &status,
            transactions: u64::from(self.rate) * u64::from(self.seconds),
            size: self.size,
            accounts: self.accounts.max(clients.len() as u32),
            key: self.key.as_deref(),
            passphrase: &self.passphrase,
            out,
        };
        let workloads = apps.plugin(&status.application)?.workloads(&load).await?;
        ensure!(workloads.len() == clients.len(), "the application gave a node no workload");
        let (rate, seconds, application) = (self.rate, self.seconds, &status.application);
        out.note(format_args!(
            "Sending {rate} `{application}` transactions a second for {seconds} s"
        ));

        // The nodes may share our cores, and one thread that never hands work over costs least.
        let urls: Vec<_> = clients.iter().map(|client| client.url().to_owned()).collect();
        let measuring = tokio::task::spawn_blocking(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            runtime.block_on(self.measure(&urls, workloads))
        });
        let report = measuring.await??;
        out.print(&report, &report)?;
        match report.accepted - report.committed - report.failed {
            _ if report.accepted == 0 => {
                Err(Exit::Refused.error("no node accepted any transaction"))
            }
            0 => Ok(()),
            left => {
                Err(Exit::Pending.error(format!("{left} accepted transactions did not commit")))
            }
        }
    }

    /// The nodes that answer, which must be on one chain, and the status of the first.
    async fn connect(&self, out: &Output) -> anyhow::Result<(Vec<Client>, Status)> {
        let clients = self.urls.iter().map(|url| Client::with_token(url, self.token.as_deref()));
        let clients = clients.collect::<Result<Vec<_>, _>>()?;
        let answers = join_all(clients.iter().map(Client::status)).await;
        let first = answers.iter().find(|answer| answer.is_ok()).or(answers.first());
        let first = first.context("--rpc names no node")?.clone()?;
        let mut answering = Vec::new();
        for (client, answer) in clients.into_iter().zip(answers) {
            match answer {
                Ok(status) => {
                    let url = client.url();
                    ensure!(status.genesis_hash == first.genesis_hash, "{url} is on another chain");
                    answering.push(client);
                }
                Err(error) => out.note(format_args!("warning: leaving a node out: {error}")),
            }
        }
        Ok((answering, first))
    }

    async fn measure(
        &self,
        urls: &[String],
        workloads: Workloads,
    ) -> anyhow::Result<tally::Measurement> {
        let backoff = Duration::from_millis(self.backoff_ms.into());
        let opening = urls.iter().zip(workloads).map(async |(url, workload)| {
            Lane::open(Client::with_token(url, self.token.as_deref())?, workload, backoff).await
        });
        let lanes = try_join_all(opening).await?;
        let schedule = Schedule::start(self.rate, self.seconds, lanes.len());
        let running =
            lanes.into_iter().enumerate().map(|(index, lane)| lane.run(schedule.share(index)));
        let tally = try_join_all(running).await?.into_iter().fold(Tally::default(), Tally::merge);
        Ok(tally.report(
            schedule.total(),
            schedule.elapsed().max(Duration::from_secs(self.seconds.into())),
            urls.len(),
        ))
    }
}
