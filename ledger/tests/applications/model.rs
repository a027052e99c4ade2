//! Random transactions against a plain model of `accounts`.

use std::collections::BTreeMap;

use fhs_consensus::Transaction;
use fhs_genesis::Address;
use fhs_ledger::accounts::{self, Accounts, Call, Unsigned};
use fhs_ledger::{Application, Receipt};
use rand::RngExt;

use crate::accounts::Ledger;
use crate::chain::account_key;

#[derive(Debug, Default, PartialEq)]
struct Model {
    /// Balance and nonce.
    accounts: BTreeMap<Address, (u128, u64)>,
    records: BTreeMap<(Address, Vec<u8>), Vec<u8>>,
    burned: u128,
}

impl Model {
    fn of(ledger: &Ledger) -> Self {
        let mut model = Self { burned: accounts::burned(&ledger.state), ..Self::default() };
        for (key, value) in &ledger.state {
            if let Some(address) = accounts::parse_account_key(key) {
                let account = accounts::decode_account(value).unwrap();
                model.accounts.insert(address, (account.balance, account.nonce));
            } else if let Some((owner, key)) = accounts::parse_record_key(key) {
                model.records.insert((owner, key.to_vec()), value.clone());
            } else {
                assert_eq!(key, accounts::BURNED_KEY);
            }
        }
        model
    }

    /// Returns the name of the outcome.
    fn apply(
        &mut self,
        from: Address,
        sent: &Unsigned<'_>,
        fee: u128,
        now_us: u64,
    ) -> &'static str {
        let Some((balance, nonce)) = self.accounts.get_mut(&from) else { return "unknown_sender" };
        if sent.nonce != *nonce {
            return if sent.nonce < *nonce { "used_nonce" } else { "nonce_gap" };
        }
        let paid = fee.min(*balance);
        *nonce += 1;
        *balance -= paid;
        self.burned += paid;
        match sent.call {
            _ if sent.expiry_us.is_some_and(|expiry_us| expiry_us < now_us) => return "expired",
            _ if paid < fee => return "overdraft",
            Call::Transfer { amount, .. } if amount > *balance => return "overdraft",
            Call::Transfer { to, amount } => {
                *balance -= amount;
                self.accounts.entry(to).or_default().0 += amount;
            }
            Call::Put { key, value } => drop(self.records.insert((from, key.into()), value.into())),
            Call::Delete { key } => drop(self.records.remove(&(from, key.into()))),
            _ => unreachable!(),
        }
        "success"
    }
}

#[test]
fn execution_matches_the_model_and_keeps_the_supply() {
    let mut rng = crate::seeded();
    let keys: Vec<_> = (0..6).map(account_key).collect();
    let mut outcomes = BTreeMap::<&str, u32>::new();
    for (flat_fee, byte_fee) in [(0, 0), (3, 0), (0, 1), (u128::MAX, u128::MAX)] {
        let mut ledger = Ledger::new(flat_fee, byte_fee);
        let (mut model, now_us) = (Model::of(&ledger), ledger.context.time_us);
        for step in 0..1000 {
            let sender = &keys[rng.random_range(0..6)];
            let next = model.accounts.get(&sender.address()).map_or(0, |account| account.1);
            let (key, value) = ([rng.random_range(0..3)], vec![1; rng.random_range(0..3)]);
            let to = keys[rng.random_range(0..6)].address();
            let unsigned = Unsigned {
                nonce: next.saturating_add_signed([-1, 1, 0, 0, 0, 0][rng.random_range(0..6)]),
                expiry_us: rng.random_bool(0.2).then(|| now_us - 1 + rng.random_range(0..3)),
                call: match rng.random_range(0..10) {
                    0 => Call::Transfer { to, amount: u128::MAX },
                    1..6 => Call::Transfer { to, amount: rng.random_range(0..500) },
                    6..8 => Call::Put { key: &key, value: &value },
                    _ => Call::Delete { key: &key },
                },
            };
            let transaction = unsigned.sign(&ledger.context.genesis_hash, sender).unwrap();
            let size = transaction.bytes().len() as u128;
            let (fee, burned) =
                (flat_fee.saturating_add(byte_fee.saturating_mul(size)), model.burned);
            let expected = model.apply(sender.address(), &unsigned, fee, now_us);

            let (receipt, touched) = ledger.execute(&transaction);
            let outcome = receipt.reason().map_or("success", |reason| reason.name());
            assert_eq!((outcome, receipt.fee()), (expected, model.burned - burned), "step {step}");
            assert_eq!(receipt.had_effect(), touched.contains(&sender.address()), "step {step}");
            assert_eq!(Model::of(&ledger), model, "step {step}");
            let balances: u128 = model.accounts.values().map(|account| account.0).sum();
            assert_eq!(balances + model.burned, 3000);
            *outcomes.entry(outcome).or_default() += 1;
        }
    }
    assert_eq!(outcomes.len(), 6, "some outcome never came up: {outcomes:?}");
}

#[test]
fn random_bytes_never_panic_and_change_nothing() {
    let (mut rng, mut ledger) = (crate::seeded(), Ledger::new(1, 1));
    let before = ledger.state.clone();
    for _ in 0..20_000 {
        let mut bytes = vec![0; rng.random_range(0..200)];
        rng.fill(&mut bytes[..]);
        // A plausible version and kind get most of them past the first checks.
        for (position, value) in
            [(0, 1), (57, rng.random_range(0..4)), (58, rng.random_range(0..9))]
        {
            if let Some(byte) = bytes.get_mut(position) {
                *byte = value;
            }
        }
        let (transaction, context) = (Transaction::new(bytes), &ledger.context);
        assert!(Accounts.inspect(context, &transaction).is_err());
        let receipt = Accounts.execute(context, &mut ledger.state, &transaction, &mut Vec::new());
        assert!(matches!(receipt, Receipt::NoEffect { .. }));
    }
    assert_eq!(ledger.state, before);
}
