//! Judges the observations of a run.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt;
use std::time::Duration;

use fhs_genesis::Address;
use fhs_ledger::Account;

use super::{Database, Entry, Observations};

/// What a run must keep to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rule {
    /// All nodes hold one chain, with the same receipts.
    OneChain,
    /// Every commit that a client saw is in that chain exactly once, at the height it was told.
    CommitsKept,
    /// Every block and balance that a client read is one that the chain went through.
    TrueReads,
    /// Balances plus burned fees equal the genesis supply.
    Supply,
    /// Each balance is what a replay of the node's transfers gives.
    Balances,
    /// No key signed two different things of one kind in one view.
    SignedOnce,
    /// Nobody is banned, and nobody holds evidence.
    NoAccusation,
    /// Commits resume in time once a quorum is back.
    Recovery,
    /// No node ends, panics, hangs, stays behind or refuses a valid transfer.
    NodesWork,
}

/// One breach of a rule.
#[derive(Clone, Debug)]
pub struct Violation {
    /// The rule.
    pub rule: Rule,
    /// Who, where and what.
    pub detail: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.rule, self.detail)
    }
}

/// Every breach of a [`Rule`] that `seen` shows.
pub fn check(seen: &Observations, recovery_limit: Duration) -> Vec<Violation> {
    let longest = seen.databases.iter().max_by_key(|database| database.chain.len());
    let longest = longest.expect("a cluster has nodes");
    let findings = [
        (Rule::OneChain, one_chain(seen, longest)),
        (Rule::CommitsKept, commits_kept(seen, &longest.chain)),
        (Rule::TrueReads, true_reads(seen, &longest.chain)),
        (Rule::Supply, supply(seen)),
        (Rule::Balances, balances(seen)),
        (Rule::SignedOnce, signed_once(seen)),
        (Rule::NoAccusation, accusations(seen)),
        (Rule::Recovery, recoveries(seen, recovery_limit)),
        (Rule::NodesWork, seen.history.failures.clone()),
    ];
    let violations = findings.into_iter().flat_map(|(rule, details)| {
        details.into_iter().map(move |detail| Violation { rule, detail })
    });
    violations.collect()
}

fn one_chain(seen: &Observations, longest: &Database) -> Vec<String> {
    let mut found = Vec::new();
    for Database { node, chain, .. } in &seen.databases {
        if let Some(index) = chain.iter().zip(&longest.chain).position(|(a, b)| a != b) {
            found.push(format!("{node} and {} differ at height {}", longest.node, index + 1));
        }
        let parents = [seen.genesis_hash].into_iter().chain(chain.iter().map(|entry| entry.hash));
        if let Some(index) = chain.iter().zip(parents).position(|(a, parent)| a.parent != parent) {
            found.push(format!("{node}'s block {} is no child of the one before", index + 1));
        }
    }
    found
}

fn commits_kept(seen: &Observations, chain: &[Entry]) -> Vec<String> {
    let mut places = HashMap::<_, Vec<_>>::new();
    for (height, entry) in (1..).zip(chain) {
        for included in &entry.transactions {
            places.entry(included.hash).or_default().push((height, included.receipt.is_success()));
        }
    }
    let broken = seen.history.commits.iter().filter_map(|commit| {
        let places = places.get(&commit.hash).map_or(&[][..], Vec::as_slice);
        (places != [(commit.height, true)])
            .then(|| format!("{commit:?}, but the chain has it at (height, success) {places:?}"))
    });
    broken.collect()
}

fn true_reads(seen: &Observations, chain: &[Entry]) -> Vec<String> {
    let hash_at = |height: u64| match height.checked_sub(1) {
        None => Some(seen.genesis_hash),
        Some(index) => chain.get(index as usize).map(|entry| entry.hash),
    };
    let mut states = BTreeSet::new();
    replay(seen, chain, |address, account| {
        states.insert((address, account.balance, account.nonce));
    });
    let history = &seen.history;
    let blocks = history.block_reads.iter().filter(|read| hash_at(read.height) != Some(read.hash));
    let accounts = history.account_reads.iter();
    let accounts =
        accounts.filter(|read| !states.contains(&(read.address, read.balance, read.nonce)));
    let blocks = blocks.map(|read| format!("{read:?} is not in the chain"));
    blocks.chain(accounts.map(|read| format!("{read:?} was never so"))).collect()
}

fn supply(seen: &Observations) -> Vec<String> {
    let supply: u128 = seen.allocations.iter().map(|allocation| allocation.balance).sum();
    let broken = seen.databases.iter().filter_map(|Database { node, accounts, burned, .. }| {
        let held: u128 = accounts.values().map(|account| account.balance).sum();
        (held + burned != supply)
            .then(|| format!("{node}: {held} + {burned} burned is not {supply}"))
    });
    broken.collect()
}

fn balances(seen: &Observations) -> Vec<String> {
    let broken = seen.databases.iter().filter_map(|Database { node, chain, accounts, .. }| {
        let model = replay(seen, chain, |_, _| {});
        let mut addresses = model.keys().chain(accounts.keys());
        let address = addresses.find(|&address| model.get(address) != accounts.get(address))?;
        let (stored, replayed) = (accounts.get(address), model.get(address));
        Some(format!("{node} has {stored:?} for {address}, and its chain gives {replayed:?}"))
    });
    broken.collect()
}

/// A model of transfers that shares no code with the application. `visit` sees each account at
/// genesis, and after each block that changes it.
fn replay(
    seen: &Observations,
    chain: &[Entry],
    mut visit: impl FnMut(Address, Account),
) -> BTreeMap<Address, Account> {
    const EMPTY: Account = Account { balance: 0, nonce: 0 };
    let opening = seen.allocations.iter();
    let mut accounts: BTreeMap<_, _> =
        opening.map(|one| (one.address, Account { balance: one.balance, ..EMPTY })).collect();
    accounts.iter().for_each(|(&address, &account)| visit(address, account));
    for entry in chain {
        let mut changed = Vec::new();
        for included in entry.transactions.iter().filter(|one| one.receipt.had_effect()) {
            let Some((from, to, amount)) = included.transfer else { continue };
            let moved = if included.receipt.is_success() { amount } else { 0 };
            let sender = accounts.entry(from).or_insert(EMPTY);
            sender.balance = sender.balance.saturating_sub(moved + included.receipt.fee());
            sender.nonce += 1;
            changed.push(from);
            if included.receipt.is_success() {
                accounts.entry(to).or_insert(EMPTY).balance += moved;
                changed.push(to);
            }
        }
        changed.into_iter().for_each(|address| visit(address, accounts[&address]));
    }
    accounts
}

fn signed_once(seen: &Observations) -> Vec<String> {
    let (mut firsts, mut found) = (HashMap::new(), BTreeMap::new());
    for signature in &seen.signatures {
        let slot = (signature.epoch, signature.view, &signature.signer, signature.kind);
        let first = *firsts.entry(slot).or_insert(signature);
        if first.subject != signature.subject {
            found.entry(slot).or_insert_with(|| format!("{first:?} and {signature:?}"));
        }
    }
    // A change of the log's format must not blind this rule in silence.
    let is_blind = !seen.signatures.iter().any(|signature| signature.source == "log");
    let blindness = is_blind.then(|| "no log shows a signature".to_owned());
    found.into_values().chain(blindness).collect()
}

fn accusations(seen: &Observations) -> Vec<String> {
    let held = seen.databases.iter().flat_map(|Database { node, accusations, .. }| {
        accusations.iter().map(move |accusation| format!("{node} holds {accusation}"))
    });
    held.collect()
}

fn recoveries(seen: &Observations, limit: Duration) -> Vec<String> {
    let slow = seen.history.recoveries.iter().filter(|recovery| recovery.took > limit);
    slow.map(|recovery| format!("{recovery:.1?} is over {limit:?}")).collect()
}
