//! A network namespace for each node, with a capped uplink to a bridge in our own.

use std::net::IpAddr;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::namespace;

/// Our own address on the bridge.
pub(super) const HUB: [u8; 4] = [198, 51, 100, 254];

pub(super) fn address(index: usize) -> IpAddr {
    [HUB[0], HUB[1], HUB[2], index as u8 + 1].into()
}

/// The words that run a command on the host at `index`.
pub(super) fn on_host(index: usize) -> [String; 4] {
    ["ip".into(), "netns".into(), "exec".into(), format!("host{index}")]
}

/// Makes `count` hosts. It refuses to touch a network that anything else uses.
pub(super) fn wire(count: usize) -> Result<()> {
    namespace::require_own()?;
    run("mount -t tmpfs none /run")?;
    run("ip link add hub up type bridge")?;
    run(&format!("ip address add {}/24 dev hub", IpAddr::from(HUB)))?;
    for index in 0..count {
        run(&format!("ip netns add host{index}"))?;
        run(&format!(
            "ip link add v{index} up master hub type veth peer name eth0 netns host{index}"
        ))?;
        run(&format!("ip -n host{index} address add {}/24 dev eth0", address(index)))?;
        run(&format!("ip -n host{index} link set eth0 up"))?;
        run(&format!("ip -n host{index} link set lo up"))?;
    }
    Ok(())
}

pub(super) fn cap(index: usize, megabits: u64) -> Result<()> {
    let limit = format!("tbf rate {megabits}mbit burst 128k latency 50ms");
    run(&format!("tc -n host{index} qdisc replace dev eth0 root {limit}"))
}

fn run(line: &str) -> Result<()> {
    let words: Vec<_> = line.split(' ').collect();
    let output = Command::new(words[0]).args(&words[1..]).output();
    let output = output.with_context(|| format!("cannot run {}", words[0]))?;
    ensure!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(())
}
