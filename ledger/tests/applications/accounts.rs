//! Each rule of the two applications, one case at a time.

use std::collections::BTreeMap;

use fhs_consensus::{Hash, Height, Params, Transaction};
use fhs_genesis::{AccountKey, Address};
use fhs_ledger::accounts::{self, Accounts, Call, Signed, Unsigned};
use fhs_ledger::{Account, Application, Context, Log, Receipt, Rejection, builtin};
use rand::RngExt;

use crate::chain::{account_key, genesis};

const NOW_US: u64 = 1_000_000;
const APPLICATION: &dyn Application = &Accounts;

/// A state in which accounts 0 to 2 hold 1,000 each.
pub(crate) struct Ledger {
    pub(crate) context: Context,
    pub(crate) state: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl Ledger {
    pub(crate) fn new(flat_fee: u128, byte_fee: u128) -> Self {
        let (genesis, mut state) = (genesis(), BTreeMap::new());
        Accounts.genesis(&genesis, &mut state);
        let params = Params { flat_fee, byte_fee, ..Params::default() };
        Self { context: Context::new(genesis.hash(), Height(1), NOW_US, params), state }
    }

    fn sign(&self, key: &AccountKey, nonce: u64, call: Call<'_>) -> Transaction {
        Unsigned { nonce, expiry_us: None, call }.sign(&self.context.genesis_hash, key).unwrap()
    }

    /// Account 0 pays account 1.
    fn transfer(&self, nonce: u64, amount: u128) -> Transaction {
        self.sign(&account_key(0), nonce, Call::Transfer { to: address(1), amount })
    }

    fn authenticate(&self, transaction: &Transaction) -> Result<(), Rejection> {
        Accounts.authenticate(&self.context.genesis_hash, &[transaction]).remove(0)
    }

    fn admit(&self, transaction: &Transaction) -> Result<Option<Account>, Rejection> {
        let envelope = APPLICATION.screen(&self.context, transaction)?;
        self.authenticate(transaction)?;
        Accounts.admit(&self.state, transaction, &envelope)
    }

    pub(crate) fn execute(&mut self, transaction: &Transaction) -> (Receipt, Vec<Address>) {
        let mut touched = Vec::new();
        let receipt = match self.authenticate(transaction) {
            Ok(()) => Accounts.execute(&self.context, &mut self.state, transaction, &mut touched),
            Err(reason) => reason.into(),
        };
        (receipt, touched)
    }

    fn account(&self, number: u8) -> (u128, u64) {
        let account = accounts::account(&self.state, &address(number)).unwrap();
        (account.balance, account.nonce)
    }
}

fn address(number: u8) -> Address {
    account_key(number).address()
}

fn edited(transaction: &Transaction, edit: impl FnOnce(&mut Vec<u8>)) -> Transaction {
    let mut bytes = transaction.bytes().to_vec();
    edit(&mut bytes);
    Transaction::new(bytes)
}

#[test]
fn a_transfer_moves_the_amount_and_burns_the_fee() {
    let mut ledger = Ledger::new(5, 2);
    let transfer = ledger.transfer(0, 100);
    assert_eq!(transfer.bytes().len(), 170);
    assert_eq!(APPLICATION.screen(&ledger.context, &transfer).unwrap().max_cost, 445);
    let touched = vec![address(0), address(1)];
    assert_eq!(ledger.execute(&transfer), (Receipt::Success { fee: 345 }, touched));
    assert_eq!((ledger.account(0), ledger.account(1)), ((555, 1), (1100, 0)));
    assert_eq!(accounts::burned(&ledger.state), 345);
}

#[test]
fn a_chain_without_fees_never_writes_the_burned_total() {
    let mut ledger = Ledger::new(0, 0);
    assert_eq!(ledger.execute(&ledger.transfer(0, 1000)).0, Receipt::SUCCESS);
    assert!(!ledger.state.contains_key(accounts::BURNED_KEY));
}

#[test]
fn each_fault_has_its_own_rejection_at_admission() {
    let mut ledger = Ledger::new(0, 0);
    ledger.execute(&ledger.transfer(0, 1));
    let (good, key) = (ledger.transfer(1, 1), account_key(0));
    let call = Call::Delete { key: b"k" };
    let unsigned = Unsigned { nonce: 1, expiry_us: None, call };
    let expiring = |expiry_us| {
        let unsigned = Unsigned { expiry_us: Some(expiry_us), ..unsigned };
        unsigned.sign(&ledger.context.genesis_hash, &key).unwrap()
    };
    let limit = ledger.context.params.max_transaction_bytes;
    let put = |size| {
        let value = vec![0; size as usize - 124];
        ledger.sign(&key, 1, Call::Put { key: b"k", value: &value })
    };
    let cases = [
        (Transaction::new(&b""[..]), Rejection::Malformed),
        (Transaction::new(&b"hello"[..]), Rejection::Malformed),
        (edited(&good, |bytes| bytes.push(0)), Rejection::Malformed),
        (edited(&good, |bytes| bytes[0] = 2), Rejection::UnknownVersion { found: 2 }),
        (put(limit + 1), Rejection::Oversized { size: limit + 1, limit }),
        (unsigned.sign(&Hash::of(b"other"), &key).unwrap(), Rejection::WrongChain),
        (edited(&good, |bytes| bytes[110] ^= 1), Rejection::BadSignature),
        (expiring(NOW_US - 1), Rejection::Expired { expiry_us: NOW_US - 1 }),
        (expiring(0), Rejection::Expired { expiry_us: 1 }),
        (ledger.sign(&account_key(9), 0, call), Rejection::UnknownSender),
        (ledger.transfer(0, 2), Rejection::UsedNonce { nonce: 0, next: 1 }),
        (ledger.transfer(1, 1000), Rejection::Overdraft { cost: 1000, balance: 999 }),
    ];
    for (transaction, expected) in cases {
        assert_eq!(ledger.admit(&transaction), Err(expected));
    }
    for transaction in [good, put(limit), expiring(NOW_US), ledger.transfer(50, 999)] {
        assert_eq!(ledger.admit(&transaction), Ok(Some(Account { balance: 999, nonce: 1 })));
    }
}

#[test]
fn a_signature_covers_the_whole_genesis_hash() {
    let ledger = Ledger::new(0, 0);
    let mut lookalike = ledger.context.genesis_hash;
    lookalike.0[31] ^= 1;
    let unsigned = Unsigned { nonce: 0, expiry_us: None, call: Call::Delete { key: b"k" } };
    let transaction = unsigned.sign(&lookalike, &account_key(0)).unwrap();
    assert_eq!(ledger.admit(&transaction), Err(Rejection::BadSignature));
}

#[test]
fn nobody_can_spend_from_a_key_of_small_order() {
    let mut ledger = Ledger::new(0, 0);
    let mut identity = [0; 32];
    identity[0] = 1;
    let funding = Call::Transfer { to: Address(identity), amount: 9 };
    ledger.execute(&ledger.sign(&account_key(0), 0, funding));
    // With the identity as key and as R, and s = 0, the equation holds for every message.
    let theft = edited(&ledger.transfer(0, 9), |bytes| {
        bytes[9..41].copy_from_slice(&identity);
        bytes[106..138].copy_from_slice(&identity);
        bytes[138..].fill(0);
    });
    assert_eq!(ledger.execute(&theft).0, Rejection::WeakKey.into());
}

#[test]
fn no_byte_of_a_transaction_can_be_changed_or_cut() {
    let ledger = Ledger::new(0, 0);
    let put = ledger.sign(&account_key(0), 0, Call::Put { key: b"key", value: b"value" });
    for transaction in [ledger.transfer(0, 1), put] {
        for position in 0..transaction.bytes().len() {
            let flipped = edited(&transaction, |bytes| bytes[position] ^= 1 << (position % 8));
            assert!(ledger.authenticate(&flipped).is_err(), "byte {position}");
            let cut = edited(&transaction, |bytes| bytes.truncate(position));
            assert!(ledger.authenticate(&cut).is_err(), "length {position}");
        }
    }
}

#[test]
fn a_batch_names_exactly_its_culprits() {
    let (ledger, mut rng) = (Ledger::new(0, 0), crate::seeded());
    let good: Vec<_> = (0..2100).map(|nonce| ledger.transfer(nonce, 1)).collect();
    for (size, faulty_share) in [(0, 0.), (1, 1.), (33, 0.1), (70, 1.), (300, 0.), (2100, 0.005)] {
        let (batch, expected): (Vec<_>, Vec<_>) = good[..size]
            .iter()
            .map(|good| match (rng.random_bool(faulty_share), rng.random_range(0..4)) {
                (false, _) => (good.clone(), Ok(())),
                (true, 0) => (edited(good, |bytes| bytes.clear()), Err(Rejection::Malformed)),
                (true, part) => {
                    let position = [20, 120, 169][part - 1];
                    (edited(good, |bytes| bytes[position] ^= 0x40), Err(Rejection::BadSignature))
                }
            })
            .unzip();
        let verdicts = Accounts.authenticate(&ledger.context.genesis_hash, &Vec::from_iter(&batch));
        assert_eq!(verdicts, expected);
    }
}

#[test]
fn a_failure_in_sequence_takes_the_nonce_and_what_there_is_of_the_fee() {
    let mut ledger = Ledger::new(600, 0);
    let overdraft = |cost, balance| Rejection::Overdraft { cost, balance };
    let (receipt, touched) = ledger.execute(&ledger.transfer(0, u128::MAX));
    assert_eq!(receipt, Receipt::Failed { fee: 600, reason: overdraft(u128::MAX, 1000) });
    assert_eq!(touched, [address(0)]);
    let (receipt, _) = ledger.execute(&ledger.transfer(1, 0));
    assert_eq!(receipt, Receipt::Failed { fee: 400, reason: overdraft(600, 400) });
    assert_eq!((ledger.account(0), ledger.account(1)), ((0, 2), (1000, 0)));
}

#[test]
fn a_record_key_has_1_to_255_bytes() {
    for (length, fits) in [(0, false), (1, true), (255, true), (256, false)] {
        let key = vec![7; length];
        let unsigned = Unsigned { nonce: 0, expiry_us: None, call: Call::Delete { key: &key } };
        assert_eq!(unsigned.sign(&Hash::default(), &account_key(0)).is_ok(), fits, "{length}");
    }
}

#[test]
fn what_is_signed_parses_back() {
    let (mut rng, sender) = (crate::seeded(), account_key(0));
    for _ in 0..500 {
        let (mut key, mut value) =
            (vec![0; rng.random_range(1..256)], vec![0; rng.random_range(0..99)]);
        rng.fill(&mut key[..]);
        rng.fill(&mut value[..]);
        let call = match rng.random_range(0..3) {
            0 => Call::Transfer { to: Address(rng.random()), amount: rng.random() },
            1 => Call::Put { key: &key, value: &value },
            _ => Call::Delete { key: &key },
        };
        let expiry_us = rng.random_bool(0.5).then(|| rng.random_range(1..u64::MAX));
        let unsigned = Unsigned { nonce: rng.random(), expiry_us, call };
        let transaction = unsigned.sign(&Hash(rng.random()), &sender).unwrap();
        let signed = Signed::parse(transaction.bytes()).unwrap();
        assert_eq!((signed.sender, signed.unsigned), (sender.address(), unsigned));

        let state_key = accounts::record_key(&signed.sender, &key);
        assert_eq!(accounts::parse_record_key(&state_key), Some((signed.sender, &key[..])));
        assert_eq!(accounts::parse_account_key(&state_key), None);
    }
}

#[test]
fn log_takes_any_bytes_but_none_and_keeps_no_state() {
    let (context, mut state) = (Ledger::new(5, 5).context, BTreeMap::new());
    let mut execute = |bytes: &'static [u8]| {
        Log.execute(&context, &mut state, &Transaction::new(bytes), &mut Vec::new())
    };
    assert_eq!(execute(b"\0"), Receipt::SUCCESS);
    assert_eq!(execute(b""), Rejection::Malformed.into());
    assert!(state.is_empty());
    assert!(builtin("log").unwrap().at_most_once());
    assert!(builtin("other").is_none());
}

#[test]
fn a_rejection_code_is_the_first_byte_of_its_encoding() {
    // Zeros are a valid value for every field.
    let decode = |code: u8| {
        let bytes = [&[code][..], &[0; 32]].concat();
        <Rejection as borsh::BorshDeserialize>::deserialize(&mut &bytes[..]).ok()
    };
    let all: Vec<_> = (0..=u8::MAX).filter_map(|code| Some((code, decode(code)?))).collect();
    assert_eq!(all.len(), 15);
    assert!(all.iter().all(|(code, rejection)| rejection.code() == *code));
    let long = Rejection::custom(7, &"€".repeat(100));
    assert!(matches!(long, Rejection::Custom { message, .. } if message.len() == 255));
}
