//! Puts the network faults that are in force onto the links between nodes.

use std::fmt::Write as _;
use std::io::Write as _;
use std::net::Ipv4Addr;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use super::plan::Fault;
use crate::{Cluster, Condition, Proxy};

/// The proxy adds delay. Packets are dropped by the kernel where we may, so that TCP backs off as
/// it would on a real network; elsewhere the proxy holds the bytes back.
pub(super) struct Links {
    proxy: Proxy,
    filter_packets: bool,
    rules: String,
}

impl Links {
    /// Makes every node dial every other through the proxy, from its next start.
    pub(super) fn start(cluster: &Cluster, filter_packets: bool) -> Result<Self> {
        let proxy =
            cluster.proxy_at(Ipv4Addr::LOCALHOST.into()).context("cannot start the proxy")?;
        Ok(Self { proxy, filter_packets, rules: String::new() })
    }

    pub(super) fn apply(&mut self, faults: &[Fault]) -> Result<()> {
        let mut rules = String::new();
        for (from, to) in self.proxy.links() {
            let mut condition = condition(faults, from, to);
            if self.filter_packets && condition.loss_percent > 0 {
                let percent = std::mem::take(&mut condition.loss_percent);
                let chance = format!("numgen random mod 100 <= {}", percent - 1);
                let (out, back) = (self.proxy.address(from, to), self.proxy.address(to, from));
                writeln!(rules, "tcp dport {} {chance} drop", out.port())?;
                writeln!(rules, "tcp sport {} {chance} drop", back.port())?;
            }
            self.proxy.set(from, to, condition);
        }
        if rules != self.rules {
            load_rules(&rules)?;
            self.rules = rules;
        }
        Ok(())
    }
}

fn condition(faults: &[Fault], from: usize, to: usize) -> Condition {
    let mut condition = Condition::default();
    for fault in faults {
        let victims = fault.victims();
        let (sends, receives) = (victims.contains(&from), victims.contains(&to));
        let loss_percent = match fault {
            Fault::Partition(_) if sends != receives => 100,
            Fault::Mute(_) if sends && !receives => 100,
            Fault::Deafen(_) if receives && !sends => 100,
            Fault::Cut(links) if links.contains(&(from, to)) => 100,
            Fault::Loss(_, percent) if sends || receives => *percent,
            Fault::Delay(_, delay) if sends || receives => {
                condition.delay += *delay;
                0
            }
            Fault::Thin(_, bytes_per_second) if sends => {
                condition.bytes_per_second = Some(*bytes_per_second);
                0
            }
            _ => 0,
        };
        condition.loss_percent = condition.loss_percent.max(loss_percent);
    }
    condition
}

/// Replaces our table in one step. Packets are dropped on arrival, so their sender cannot tell.
fn load_rules(rules: &str) -> Result<()> {
    let script = format!(
        "table ip fhs\ndelete table ip fhs\n\
         table ip fhs {{\nchain input {{\ntype filter hook input priority 0\n{rules}}}\n}}\n"
    );
    let mut nft = Command::new("nft").args(["-f", "-"]).stdin(Stdio::piped()).spawn()?;
    nft.stdin.take().context("nft has no input")?.write_all(script.as_bytes())?;
    ensure!(nft.wait()?.success(), "nft refused these rules:\n{script}");
    Ok(())
}
