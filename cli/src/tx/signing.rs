//! Turns a call into a signed transaction, asking the node only for what the flags leave open.

use std::path::PathBuf;

use anyhow::Context;
use clap::Args;
use fhs_consensus::Hash;
use fhs_genesis::Genesis;
use fhs_ledger::accounts::{Call, Unsigned};
use fhs_rpc::Client;
use fhs_rpc::types::Base64;
use jiff::{SignedDuration, Timestamp};
use serde_json::json;

use super::fresh;
use super::sending::Sending;
use crate::exit::Exit;
use crate::output::Output;
use crate::passphrase::PassphraseArg;

const OFFLINE_ADVICE: &str = "to sign with no node, give --genesis and --nonce";

#[derive(Args)]
pub(super) struct Signing {
    /// The sender's key file
    #[arg(long, value_name = "FILE", env = "FHS_KEY")]
    key: PathBuf,
    #[command(flatten)]
    passphrase: PassphraseArg,
    /// The nonce [default: the sender's next, counting the node's pending transactions]
    #[arg(long, value_name = "N")]
    nonce: Option<u64>,
    /// Have it fail in any later block: a time (2030-01-31T09:00:00Z) or a span from now (10m)
    #[arg(long, value_name = "WHEN", value_parser = parse_expiry)]
    expires: Option<u64>,
    /// Print the signed transaction, for `fhs tx send`, and do not send it
    #[arg(long)]
    sign_only: bool,
    /// Sign for the chain of this genesis file [default: the node's chain]
    #[arg(long, value_name = "FILE")]
    genesis: Option<PathBuf>,
}

impl Signing {
    pub(super) async fn run(
        &self,
        call: Call<'_>,
        client: &Client,
        sending: &Sending,
        out: &Output,
    ) -> anyhow::Result<()> {
        if self.sign_only && sending.dry_run {
            return Err(Exit::Usage.error("give either --sign-only or --dry-run"));
        }
        let key = self.passphrase.account_key(&self.key)?;
        let asking = async {
            let genesis_hash = self.genesis_hash(client).await?;
            let nonce = match self.nonce {
                Some(nonce) => nonce,
                // A dry run is on committed state, where pending transactions have not happened.
                None if sending.dry_run => client.account(key.address(), None).await?.nonce,
                None => client.account(key.address(), None).await?.pending_nonce,
            };
            anyhow::Ok((genesis_hash, nonce))
        };
        let (genesis_hash, nonce) = asking.await.inspect_err(|_| {
            if self.sign_only && (self.genesis.is_none() || self.nonce.is_none()) {
                out.note(OFFLINE_ADVICE);
            }
        })?;
        let unsigned = Unsigned { nonce, expiry_us: self.expires, call };
        if self.nonce.is_none() && !(self.sign_only || sending.no_wait || sending.dry_run) {
            let status = fresh::submit(unsigned, &genesis_hash, &key, client, sending).await?;
            return sending.conclude(status, out);
        }
        let transaction = unsigned.sign(&genesis_hash, &key)?;
        if !self.sign_only {
            return sending.run(&transaction, client, out).await;
        }
        let signed =
            json!({ "hash": transaction.hash(), "transaction": Base64::from(&transaction) });
        out.print(&signed, format_args!("{signed:#}"))
    }

    async fn genesis_hash(&self, client: &Client) -> anyhow::Result<Hash> {
        let given = self.genesis.as_ref().map(Genesis::read).transpose()?;
        let given = given.map(|genesis| (genesis.hash(), genesis.application));
        let (hash, application) = match given {
            Some(given) if self.sign_only => given,
            _ => {
                let status = client.status().await?;
                if let Some((ours, _)) = given.filter(|(ours, _)| *ours != status.genesis_hash) {
                    let theirs = status.genesis_hash;
                    let cause =
                        format!("the node is on another chain: genesis {theirs}, not {ours}");
                    return Err(Exit::Refused.error(cause));
                }
                (status.genesis_hash, status.application)
            }
        };
        // A log would take the signed bytes as one more entry, and report success.
        if application == "log" {
            return Err(Exit::Refused.error("this chain has no accounts; use: fhs tx log"));
        }
        Ok(hash)
    }
}

fn parse_expiry(text: &str) -> anyhow::Result<u64> {
    let from_now = |span| Timestamp::now().checked_add::<SignedDuration>(span).ok();
    let time = text.parse().ok().or_else(|| from_now(text.parse().ok()?));
    time.and_then(|time| time.as_microsecond().try_into().ok())
        .context("expected a time such as 2030-01-31T09:00:00Z, or a span such as 90s, 10m or 48h")
}
